"""The faults' statistics, the rules for any method, and what stays the same on ranks and after a resume."""

import itertools

import numpy as np
import pytest
from support import CONSENSUS_METHODS, each, irregular_graph, least_squares_solution, regression, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.driver.options import Options
from consensus.driver.placed import solve_placed
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import prepare
from consensus.network.conditions.faults import Faults, parse_faults

A, B = regression(7)
X = least_squares_solution(A, B)
EVERYTHING = ["loss:0.1", "burst:0.1,length=3", "sleep:0.1", "delay:2", "noise:1e-6"]


def heard_under(faults, rounds=1500, **options):
    """(rounds, edges, 2): each node sends the round and its own position plus one."""
    heard = []

    class Listens(consensus.Method):
        def step(self):
            network = self.network
            rows = np.column_stack([np.full(network.rows, self.iteration), network.nodes + 1.0])
            heard.append(network.exchange(rows)[network.block.columns])
            self._own = network.nodes[network.tails] + 1.0
            Listens.own = self._own

    result = consensus.solve(
        "ring:10", F.L1(), Listens, dim=1, faults=faults, tol=0, max_iter=rounds, **options
    )
    return np.array(heard), np.array(heard)[:, :, 1] == Listens.own, result.communication


def test_a_lost_message_is_counted_and_replaced_by_the_receivers_own_row():
    _, missed, sent = heard_under("loss:0.3")
    assert (sent.lost, sent.messages, sent.bytes) == (missed.sum(), 30_000, 480_000)
    assert missed.mean() == pytest.approx(0.3, abs=0.01)
    assert missed[1:][missed[:-1]].mean() == pytest.approx(0.3, abs=0.02)
    assert (missed != heard_under("loss:0.3", seed=1)[1]).mean() == pytest.approx(0.42, abs=0.02)


def test_bursts_have_their_share_and_length():
    _, missed, _ = heard_under("burst:0.2,length=8")
    assert missed.mean() == pytest.approx(0.2, abs=0.03)
    assert missed.sum() / (missed[1:] & ~missed[:-1]).sum() == pytest.approx(8, rel=0.1)


def test_a_sleeping_node_sends_nothing_by_any_edge():
    heard, missed, sent = heard_under("sleep:0.25")
    assert (sent.lost, sent.messages, sent.bytes) == (0, (~missed).sum(), 16 * (~missed).sum())
    assert missed.mean() == pytest.approx(0.25, abs=0.015)
    for rows, silent in zip(heard[:50], missed, strict=False):
        assert set(np.bincount(rows[~silent, 1].astype(int))) <= {0, 2}


def test_delays_are_bounded_and_keep_the_order():
    sent_in = heard_under("delay:4")[0][4:, :, 0]
    assert set((np.arange(4, 1500)[:, None] - sent_in).ravel()) == {0, 1, 2, 3, 4}
    assert (np.diff(sent_in, axis=0) >= 0).all()


def test_noise_is_gaussian_with_its_deviation():
    from scipy import stats

    noise = heard_under("noise:0.01")[0][:, :, 0] - np.arange(1500)[:, None]
    assert stats.kstest(noise.ravel() / 0.01, "norm").pvalue > 1e-3


def test_the_ways_to_write_faults_agree():
    together = Faults(loss=0.1, burst=0.2, length=4, delay=3)
    for text in (
        ["delay:3", "loss:0.1", "burst:0.2,length=4"],
        "loss:1e-1, burst:0.2,length=4,delay:3",
        str(together),
    ):
        assert parse_faults(text) == together
    for setting in ("[loss:0.1, burst:0.2,length=4, delay:3]", "loss:0.1+burst:0.2,length=4+delay:3"):
        assert Options().with_method(f"edgewise(faults={setting}, compress=sign)").faults == together


@pytest.mark.parametrize("method", ["edgewise", "preconditioned"])
def test_set_up_is_hit_too_and_sent_again(method):
    calm, lossy = (
        consensus.solve("ring:7", each(A, B), method, faults=faults, max_iter=0).communication
        for faults in (None, "loss:0.5")
    )
    assert lossy.lost > 0 and lossy.setup_messages > calm.setup_messages
    assert lossy.ack_bytes == lossy.setup_messages - lossy.lost


@pytest.mark.parametrize("method", CONSENSUS_METHODS)
@pytest.mark.parametrize("keywords", [{"compress": "bits:3"}, {"faults": "loss:0.2"}, {"faults": "delay:1"}])
def test_any_methods_status_tells_the_truth(method, keywords):
    if method == "interior-point" or (method in ("fedavg", "scaffold", "relay") and "compress" in keywords):
        with pytest.raises(
            consensus.InputError, match=r"no codec packs|needs links that|needs messages that"
        ):
            consensus.solve("ring:7", each(A, B), method, **keywords)
        return
    result = consensus.solve("ring:7", each(A, B), method, tol=1e-6, max_iter=700, **keywords)
    if result.status == "converged":
        assert relative(result.x, X) < 1e-5
    else:
        assert not result.optimality <= 1e-6 or result.status == "max_iter"
        assert method not in ("edgewise", "relaxed-admm", "primal")


@pytest.mark.parametrize(
    ("method", "keywords"), [(None, {"faults": "noise:1e-4"}), ("pdhg", {"compress": "float16"})]
)
def test_a_floor_is_reported_as_stalled_with_the_accuracy_reached(method, keywords, caplog):
    result = consensus.solve("ring:7", each(A, B), method, **keywords)
    assert result.status == "stalled" and result.iterations < 10_000
    assert 1e-7 < relative(result.x, X) < 10 * result.optimality < 1
    assert f"about {result.optimality:.0e}" in caplog.text


def test_noise_below_the_tolerance_converges():
    assert consensus.solve("ring:7", each(A, B), faults="noise:1e-9", tol=1e-6).status == "converged"


def logistic_run(team, method, compress, iterations, **options):
    options = Options(
        compress=compress, faults=EVERYTHING, seed=5, tol=0, max_iter=iterations, progress=False, **options
    )
    placement = Placement(team, irregular_graph(), options)
    functions = [f + F.SquaredL2(0.1) for f in each(A, np.sign(B), F.Logistic)]
    return solve_placed(
        placement, prepare(placement, functions, None, x0=np.ones(3)), options.with_method(method)
    )


CASES = [
    *itertools.product(["edgewise"], [None, "qsgd:2", "float16"]),
    *itertools.product(["primal", "pdhg", "preconditioned", "relaxed-admm", "randomized"], ["random:2"]),
]


@pytest.mark.parametrize(("method", "compress"), CASES)
def test_any_partition_and_a_resume_give_the_same_run(method, compress, tmp_path):
    def on(count, iterations, **options):
        return on_threads(count, lambda team: logistic_run(team, method, compress, iterations, **options))

    (whole,), saved = on(1, 45), {"checkpoint": tmp_path / "one", "resume": True}
    on(1, 21, **saved)
    (resumed,) = on(1, 45, **saved)
    np.testing.assert_array_equal(resumed.local, whole.local)
    on(2, 21, checkpoint=tmp_path / "two")
    for part in [resumed, *on(3, 45, checkpoint=tmp_path / "two", resume=True)]:
        np.testing.assert_allclose(part.local, whole.local[list(part.nodes)], rtol=1e-8)
        counts = [
            (r.communication.total_bytes, r.communication.lost, r.communication.messages)
            for r in (part, whole)
        ]
        assert counts[0] == counts[1]


def test_a_checkpoint_of_other_conditions_is_refused(tmp_path):
    def solve(**keywords):
        consensus.solve(
            "ring:7", each(A, B), "edgewise", max_iter=5, checkpoint=tmp_path, resume=True, **keywords
        )

    solve(faults="loss:0.1")
    with pytest.raises(consensus.InputError, match=r"faults is loss:0\.1, not None"):
        solve()
