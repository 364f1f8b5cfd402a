import numpy as np
import pytest
from support import CONSENSUS_METHODS, ROOT

import consensus
from consensus.methods.rivals.nids import Nids
from consensus.network.channel import unbilled


@pytest.mark.parametrize("method", [*CONSENSUS_METHODS, f"{ROOT}/examples/own_method.py:ExactDiffusion"])
def test_every_built_in_passes(method):
    report = consensus.check_method(method)
    assert report, str(report)


class IgnoresTheProx(Nids):
    def step(self):
        super().step()
        self.x = self.z


class Peeks(Nids):
    def mix(self, v):
        return np.broadcast_to(v.mean(axis=0), v.shape)


class DrawsByRow(Nids):
    def step(self):
        super().step()
        self.x = self.x + 0.5**self.iteration * np.random.default_rng(self.iteration).random(self.x.shape)


class Hides(Nids):
    def start(self):
        super().start()
        shrinking = (0.5**k for k in range(10**6))
        self._next = lambda: next(shrinking)

    def step(self):
        super().step()
        self.x = self.x + self._next()


class Scribbles(Nids):
    def start(self):
        super().start()
        self.problem.x0.flags.writeable = True
        self.problem.x0[...] = 0


class TalksOutOfTurn(Nids):
    def step(self):
        super().step()
        if 0 in self.network.nodes:
            self.network.sum([1.0])


class SumsForFree(Nids):
    def step(self):
        super().step()
        unbilled(self.network.channel).reduce(np.ones(1), "sum")


@pytest.mark.parametrize(
    ("method", "failed", "words"),
    [
        (IgnoresTheProx, {"solution"}, "with an L1 term it stays"),
        (Peeks, {"partition", "network"}, "no message brought"),
        (DrawsByRow, {"partition"}, "seed random draws by node"),
        (Hides, {"exactly"}, "a resumed run differs"),
        (Scribbles, {"alone"}, "Work on copies"),
        (SumsForFree, {"network"}, "the ledger has 0"),
        (TalksOutOfTurn, {"partition"}, "same calls"),
    ],
)
def test_each_fault_is_named(method, failed, words, capsys, monkeypatch):
    monkeypatch.setattr("consensus.checking.checks.SWEEPS", 1500)
    report = consensus.check_method(method)
    assert not report
    assert {f.question.split()[-1] for f in report.findings if not f.passed} == failed
    assert words in capsys.readouterr().out
