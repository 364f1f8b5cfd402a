"""One slow node holds up all the others. The profile names its rank, and the trace shows the waiting.

mpiexec -n 4 python examples/straggler.py [PICTURE.png]
"""

import json
import sys
import time
from pathlib import Path

import consensus


class Sensor:
    """½ (x − reading)², with a prox that takes a while."""

    dim = 1

    def __init__(self, node):
        self.reading = float(node)
        self.seconds = 0.004 if node == 2 else 0.001

    def __call__(self, x):
        return ((x - self.reading) ** 2).sum() / 2

    def prox(self, x, tau):
        time.sleep(self.seconds)
        return (x + tau * self.reading) / (1 + tau)


def draw(events, path, milliseconds=40):
    """Draw a stretch from the middle of a trace, much as Perfetto shows it."""
    from matplotlib.figure import Figure

    exchanges = sorted(event["ts"] for event in events if event["name"] == "halo")
    origin = exchanges[len(exchanges) // 2]
    figure = Figure((7, 2.4), layout="constrained")
    axes = figure.add_subplot(xlim=(0, milliseconds), xlabel="ms", ylabel="rank")
    colours = {
        "local solves": "#0072b2",
        "halo": "#e69f00",
        "reductions": "#009e73",
        "stopping test": "#999999",
    }
    for phase, colour in colours.items():
        spans = [(e["tid"], e["dur"] / 1e3, (e["ts"] - origin) / 1e3) for e in events if e["name"] == phase]
        ranks, widths, lefts = zip(*spans, strict=True)
        axes.barh(ranks, widths, left=lefts, color=colour, edgecolor="white", linewidth=0.4, label=phase)
    axes.set_yticks(sorted(set(ranks)))
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


result = consensus.solve("ring:4", Sensor, "primal", tau=1, trace="trace.json")
if result.leads:
    print(result.status, result.profile, sep="\n")
    if sys.argv[1:]:
        draw(json.loads(Path("trace.json").read_text())["traceEvents"], sys.argv[1])
