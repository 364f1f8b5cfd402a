"""The geometric median of 34 points, with a function of your own: any object with `prox` and `__call__`."""

import networkx as nx
import numpy as np

import consensus


class DistanceTo:
    def __init__(self, point: np.ndarray) -> None:
        self.point = point

    def __call__(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(x - self.point))

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x + (self.point - x) * tau / max(self(x), tau)


points = np.random.default_rng(0).normal([3, 4], size=(34, 2))
points[:3] = 1000  # outliers, which would ruin a mean

result = consensus.solve(nx.karate_club_graph(), [DistanceTo(point) for point in points], dim=2)
if result.leads:
    print(result.status, "median", result.x.round(2), "mean", points.mean(axis=0).round(2))
