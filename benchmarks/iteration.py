"""The cost of one iteration of `primal`, against a bare hand-written loop of the same recurrence.

python benchmarks/iteration.py               # in process, on a ring of 100
mpiexec -n 2 python benchmarks/iteration.py  # on 2 ranks

Ours is timed through `solve` with its stopping test on. Peers are timed too if they are installed.
"""

from functools import partial
from importlib.util import find_spec
from time import perf_counter

import networkx as nx
import numpy as np
import peers
from common import interleaved, least_squares_data, print_table

import consensus
from consensus.functions import LeastSquares
from consensus.mpi.job import launched_world

TAU, LAM = 0.01, 0.2
#: A tolerance that is never met, so that every stopping test runs and none ends the run.
UNREACHABLE = 1e-300


def ours(graph: object, A: np.ndarray, b: np.ndarray, iterations: int, **more: object) -> float:
    options = {"tau": TAU, "lam": LAM, "tol": UNREACHABLE, "max_iter": iterations, "progress": False}
    result = consensus.solve(graph, LeastSquares(A, b), "primal", **options, **more)
    return result.seconds / result.iterations


def edgewise(compress: str | None) -> float:
    options = {"compress": compress, "tol": UNREACHABLE, "max_iter": 300, "progress": False}
    result = consensus.solve("ring:32", LeastSquares(*least_squares_data(32, 11)), "edgewise", **options)
    return result.seconds / result.iterations


def prox_factors(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse = np.linalg.inv(np.eye(A.shape[-1]) + TAU * A.swapaxes(-1, -2) @ A)
    return inverse, TAU * np.einsum("...md,...m->...d", A, b)


def bare_on_ranks(comm, A: np.ndarray, b: np.ndarray, iterations: int) -> float:
    inverse, shift = prox_factors(A[comm.rank], b[comm.rank])
    pair = comm.Create_dist_graph_adjacent([1 - comm.rank], [1 - comm.rank], reorder=False)
    x, s, theirs = np.zeros((3, A.shape[2]))
    pair.Barrier()
    began = perf_counter()
    for k in range(iterations):
        ks = k * s
        v = x + ks
        pair.Neighbor_allgather(v, theirs)
        x = inverse @ (x - LAM * (v - theirs) + shift)
        s = (x + ks) / (k + 1)
    seconds = perf_counter() - began
    pair.Free()
    return seconds / iterations


def bare_in_process(graph: nx.Graph, A: np.ndarray, b: np.ndarray, iterations: int) -> float:
    inverse, shift = prox_factors(A, b)
    laplacian = nx.laplacian_matrix(graph).astype(float)
    x, s = np.zeros((2, *shift.shape))
    began = perf_counter()
    for k in range(iterations):
        ks = k * s
        x = (inverse @ (x - LAM * (laplacian @ (x + ks)) + shift)[:, :, None])[:, :, 0]
        s = (x + ks) / (k + 1)
    return (perf_counter() - began) / iterations


def row(case: str, times: dict[str, float]) -> list[str]:
    ratio = times["ours"] / times["bare"]
    micros = [f"{1e6 * times[name]:,.1f}" for name in ("bare", "ours")]
    return [case, *micros, f"{ratio:.2f}"]


def main() -> None:
    comm, rows, others = launched_world(), [], {}
    if comm is None:
        ring, data = nx.cycle_graph(100), least_squares_data(100, 10)
        contenders = {
            "bare": partial(bare_in_process, ring, *data, 5000),
            "ours": partial(ours, ring, *data, 5000),
        }
        rows.append(row("in process, ring of 100, d = 10", interleaved(contenders, 15)))
        others = peers.time_tvopt(ring, *data) if find_spec("tvopt") else {}
        coded = interleaved({str(codec): partial(edgewise, codec) for codec in (None, "bits:2")}, 15)
        print(f"edgewise on ring:32 at bits:2, over no codec: {coded['bits:2'] / coded['None']:.1f}")
    else:
        if comm.size != 2:
            raise SystemExit("start this on exactly 2 ranks")
        for dim, iterations in ((10, 20_000), (1000, 500)):
            data = least_squares_data(2, dim)
            contenders = {
                "bare": partial(bare_on_ranks, comm, *data, iterations),
                "ours": partial(ours, "path:2", *data, iterations),
            }
            profiled = partial(ours, "path:2", *data, iterations, profile=True)
            times = interleaved(contenders | {"profiled": profiled}, 15)
            rows.append(row(f"2 ranks, d = {dim:,}", times))
            rows.append(row(f"2 ranks, d = {dim:,}, with `profile`", times | {"ours": times["profiled"]}))
        others = peers.time_disropt(comm, *least_squares_data(2, 10)) if find_spec("disropt") else {}
    if comm is None or comm.rank == 0:
        print_table(["case", "bare loop, µs", "consensus, µs", "ratio"], rows)
        if others:
            print_table(
                ["peer, at d = 10", "µs"], ([name, f"{1e6 * own:,.0f}"] for name, own in others.items())
            )


if __name__ == "__main__":
    main()
