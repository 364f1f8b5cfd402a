"""A method of one's own is measured rightly."""

import inspect
import random
from collections import deque

import networkx as nx
import numpy as np
import oracles
import pytest
from scipy import sparse
from support import each, irregular_graph, least_squares_solution, python, regression, relative

import consensus
from consensus import InputError, Method
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads

A, B = regression(6)
X = least_squares_solution(A, B)


def run(method, functions=None, graph="ring:6", **options):
    return consensus.solve(graph, functions or each(A, B), method, **{"tol": 0, "max_iter": 20} | options)


def test_writing_into_x_leaves_the_rivals_alone():
    class InPlace(Method):
        def step(self):
            self.x += 1

    x0 = np.ones((6, 3))
    alone, after = (
        consensus.compare("ring:6", each(A, B), [*first, "primal"], reference=X, x0=x0, max_iter=500)[
            "primal"
        ]
        for first in ([], [InPlace])
    )
    assert alone.reached and alone.curve == after.curve
    assert (x0 == 1).all()


def test_the_parts_add_up_to_the_whole_once():
    seen = {}

    class Probe(Method):
        def step(self):
            seen["gradient"], seen["prox"] = self.smooth.gradient(self.x), self.nonsmooth.prox(self.x, 0.5)
            seen["solve"] = self.local_solver(2.0)(self.x, np.ones_like(self.x))

    x0 = np.random.default_rng(0).standard_normal((6, 3))
    run(Probe, F.LeastSquares(A, B) + F.L1(0.3), x0=x0, max_iter=1)
    gradient = oracles.least_squares_gradient(A, B)
    np.testing.assert_allclose(seen["gradient"], gradient(x0))
    np.testing.assert_allclose(seen["prox"], oracles.soft_threshold(0.3)(x0, 0.5))
    z = seen["solve"]
    np.testing.assert_allclose(z, oracles.soft_threshold(0.3)(z - gradient(z) - 1 - 2 * (z - x0), 1))


@pytest.mark.parametrize(
    ("need", "problem", "message"),
    [
        ("smooth", {"functions": F.LeastSquares(A, B) + F.Box(0, 1)}, "Picky needs smooth functions"),
        ("no h", {"h": F.SquaredL2()}, "Picky takes no smooth term h"),
        ("strong convexity", {"functions": F.L1(np.ones(3))}, "strongly convex"),
        ("global stopping", {"stopping": "neighbours"}, "global stopping test"),
        ("smoth", {}, "Did you mean 'smooth'"),
    ],
)
def test_unmet_needs_are_refused(need, problem, message):
    with pytest.raises(InputError, match=message):
        run(type("Picky", (Method,), {"needs": (need,)}), **problem)


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
@pytest.mark.parametrize("shape", [(), (3,), (2, 2)])
@pytest.mark.parametrize("kind", [np.float64, np.float32, np.float16, np.int8, np.bool_, np.complex64])
def test_a_message_is_sent_and_counted_in_its_own_type(kind, shape, stopping):
    message = np.random.default_rng(0).integers(0, 100, (80, *shape)).astype(kind)
    expected = np.tensordot(oracles.laplacian(nx.cycle_graph(80)), message, 1)

    class Sender(Method):
        def step(self):
            assert self.network.exchange(message).dtype == kind
            np.testing.assert_array_equal(self.network.laplacian(message), expected)

    sent = run(Sender, F.L1(), "ring:80", dim=1, stopping=stopping, max_iter=30).communication
    assert sent.bytes - sent.stopping_bytes == 60 * 160 * message[0].nbytes


def test_a_message_of_the_wrong_shape_says_so():
    class Wrong(Method):
        def step(self):
            self.network.laplacian(self.x.T)

    with pytest.raises(InputError, match="one row for each node here, of which there are 6"):
        run(Wrong)


@pytest.mark.parametrize("owners", [[0] * 7, [0, 1, 2, 0, 1, 2, 0], list(range(7))])
def test_each_edge_hears_its_reverse(owners):
    class Greeting(Method):
        def step(self):
            network = self.network
            tails, heads = network.nodes[network.tails], network.heads
            heard = network.exchange_edges((10 * tails + heads).astype(np.int16))
            assert heard.dtype == np.int16 and (heard == 10 * heads + tails).all()
            gaps = self.x[network.tails] - network.exchange_edges(self.x[network.tails])
            self.x = network.sum_edges(network.weights * gaps)

    graph, x0 = irregular_graph(), np.arange(7.0)[:, None] ** 2
    options = {"x0": x0, "weights": "given", "partition": owners, "max_iter": 1}
    for result in on_threads(
        max(owners) + 1, lambda team: run(Greeting, F.L1(), graph, comm=team, **options)
    ):
        np.testing.assert_allclose(result.local, (oracles.laplacian(graph, "given") @ x0)[list(result.nodes)])
        assert (result.communication.messages, result.communication.bytes) == (36, 18 * (2 + 8))


class Centralized(Method):
    def choose_steps(self, tau, lam):
        return tau or 0.5 / self.smooth.lipschitz, 1.0

    def step(self):
        self.x = self.x - self.tau * self.network.sum(self.smooth.gradient(self.x).sum(axis=0)) / 6


def test_global_reductions_are_a_cost(cli):
    outcome, primal = consensus.compare("ring:6", each(A, B), [Centralized, "primal"], reference=X)
    assert outcome.reached and outcome.exchanges == 0
    assert outcome.reductions - outcome.setup_reductions == outcome.rounds == outcome.iterations
    assert outcome.reduction_bytes - outcome.setup_reduction_bytes == outcome.iterations * 10 * 24
    assert primal.rounds == primal.exchanges
    tuned = consensus.compare("ring:6", each(A, B), [Centralized], reference=X, tune=True).outcomes[0]
    assert tuned.iterations < outcome.iterations
    words = "compare --graph ring:6 --data sklearn:diabetes --standardize --l2 99 --methods"
    assert "global reductions" in cli(words, f"primal,{__file__}:Centralized").out


def test_a_method_without_exchanges_stops_by_neighbours():
    result = run(Centralized, tol=1e-8, max_iter=5000, stopping="neighbours")
    assert result.status == "converged" and relative(result.x, X) < 1e-7


def test_iteration_is_counted_and_read_only(tmp_path):
    seen = []

    class Watching(Method):
        def step(self):
            seen.append(self.iteration)
            with pytest.raises(AttributeError, match="read-only"):
                self.iteration = 0

    for cap in (3, 5):
        run(Watching, max_iter=cap, checkpoint=tmp_path, resume=True)
    assert seen == [0, 1, 2, 3, 4]


def test_a_method_may_keep_its_own_counter_of_that_name(tmp_path):
    class Counting(Method):
        def start(self):
            self.iteration = 10

        def step(self):
            self.iteration += 2
            self.x = self.x + self.iteration

    run(Counting, max_iter=2, checkpoint=tmp_path)
    assert run(Counting, max_iter=3, checkpoint=tmp_path, resume=True).x[0] == 12 + 14 + 16


class Hoarder(Method):
    """Declares nothing, and keeps every kind of thing."""

    def start(self):
        self.stream, self._private, self.legacy = (
            np.random.default_rng(0),
            random.Random(1),
            np.random.RandomState(2),
        )
        self.count, self.shift, self.memory = np.int64(1), np.ones(3, np.float32), deque([self.x], maxlen=3)
        self.notes, self.matrix = {"last": (0.5, None), 3: [self.x]}, sparse.eye_array(3, format="csc")
        self.flows = np.zeros((len(self.network.tails), 3))
        self._row_of = dict(zip(self.network.nodes.tolist(), range(6), strict=False))
        self.mix = lambda x: x - 0.2 * self.network.laplacian(x)

    def step(self):
        assert type(self.count) is np.int64 and self.shift.dtype == np.float32 and self.matrix.format == "csc"
        assert list(self._row_of) == list(self.network.nodes)
        noise = self.stream.random() + self._private.random() + self.legacy.randn() + self.notes["last"][0]
        self.count, self.shift, self.matrix = self.count + 1, self.shift * 0.9, self.matrix * 0.9
        self.flows = 0.5 * self.network.exchange_edges(self.flows + self.x[self.network.tails])
        self.x = (
            self.mix(self.memory[0]) @ self.matrix + noise / self.count * self.shift + self.notes[3][0] / 9
        )
        self.x += 0.1 * self.network.sum_edges(self.flows)
        self.memory.append(self.x)
        self.notes = {"last": (noise / 2, None), 3: [self.x]}


@pytest.mark.parametrize(("before", "after"), [(1, 1), (2, 2), (1, 3), (3, 2)])
def test_state_is_saved_whole(before, after, tmp_path):
    x0 = np.arange(18.0).reshape(6, 3)
    options = {"x0": x0, "checkpoint": tmp_path, "resume": True}
    on_threads(before, lambda team: run(Hoarder, comm=team, max_iter=7, **options))
    whole = run(Hoarder, x0=x0)
    for part in on_threads(after, lambda team: run(Hoarder, comm=team, **options)):
        assert part.resumed_from == 7
        np.testing.assert_allclose(part.local, whole.local[part.nodes], rtol=1e-13)


def test_state_that_differs_by_rank_needs_the_same_ranks(tmp_path):
    class ByRank(Method):
        def start(self):
            self.total = 0.0

        def step(self):
            self.total += self.network.nodes[0]
            self.x = self.x + self.total

    options = {"checkpoint": tmp_path, "resume": True}
    on_threads(2, lambda team: run(ByRank, comm=team, max_iter=1, **options))
    parts = on_threads(2, lambda team: run(ByRank, comm=team, max_iter=2, **options))
    assert [part.local[0, 0] for part in parts] == [0, 9]
    with pytest.raises(InputError, match=r"needs the same 2 ranks.*total"):
        run(ByRank, **options)


@pytest.mark.parametrize(
    ("declared", "value", "message"),
    [
        ({}, iter(range(3)), "cannot save Keeper's attribute kept"),
        ({}, [object()], "holds a object"),
        ({"node_state": ()}, 1.0, "would lose Keeper's attribute kept"),
        ({"node_state": ("kept", "other")}, np.ones(6), "declares the state other"),
        ({"edge_state": ("kept",)}, np.ones(6), "one row per edge"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_the_run(declared, value, message, tmp_path):
    steps = []
    body = {"start": lambda self: setattr(self, "kept", value), "step": lambda self: steps.append(1)}
    with pytest.raises(InputError, match=message):
        run(type("Keeper", (Method,), body | declared), checkpoint=tmp_path)
    assert not steps


def test_reductions_in_set_up_are_shown_with_their_bytes():
    class Gathering(consensus.Method):
        def start(self):
            self.mean = self.network.sum(self.local_solver(1e-12)(self.x, 0.0).sum(axis=0)) / 4

        def step(self):
            self.x = np.tile(self.mean, (len(self.x), 1))

    found = consensus.compare("ring:4", F.SquaredL2(1, np.arange(400.0).reshape(4, 100)), [Gathering])
    assert found[0].reached and found[0].reduction_bytes >= 6 * 800
    assert "global reductions" in str(found)


class EdgeAdmm(Method, has_lam=False, asynchronous=True):
    """Relaxed ADMM, which bears any delay."""

    edge_state = ("z",)

    def start(self):
        self.z = np.zeros((len(self.network.tails), self.x.shape[1]))
        self._solve = self.local_solver(self.network.degrees / self.tau)

    def step(self):
        self.x = self._solve(np.zeros_like(self.x), -self.network.sum_edges(self.z))
        heard = self.network.exchange_edges(2 * self.x[self.network.tails] / self.tau - self.z)
        self.z = (self.z + heard) / 2


def test_a_method_of_ones_own_runs_asynchronously_and_can_lack_lam():
    result = run(EdgeAdmm, tol=1e-7, max_iter=9000, asynchronous=True, speeds=[1, 4, 1, 1, 2, 1])
    assert result.status == "converged" and relative(result.x, X) < 1e-6
    slow = run(EdgeAdmm, max_iter=5, asynchronous=True, speeds=[1e-6, 1, 1, 1, 1, 1])
    assert not slow.local[0].any() and slow.local[1:].any()
    with pytest.raises(InputError, match="EdgeAdmm has no lam"):
        run(EdgeAdmm, lam=0.1)
    with pytest.raises(InputError, match="Did you mean 'has_lam'"):
        type("Misspelt", (Method,), {}, haslam=False)


@pytest.mark.ranks
def test_a_method_of_ones_own_runs_asynchronously_on_ranks(write):
    script = f"""
import numpy as np, consensus
from consensus import Method
{inspect.getsource(EdgeAdmm)}
functions = consensus.functions.SquaredL2(1, np.arange(6.0)[:, None])
result = consensus.solve("ring:6", functions, EdgeAdmm, asynchronous=True)
if result.leads: print(result.status, result.x.round(6))
"""
    assert python(write("own.py", script), ranks=3).stdout == "converged [2.5]\n"


def test_a_method_of_ones_own_follows_an_update():
    class Captures(Centralized):
        def start(self):
            self._gradient = self.g.gradient

        def step(self):
            self.x = self.x - self.tau * self.network.sum(self._gradient(self.x).sum(axis=0)) / 6

    for method in (EdgeAdmm, Captures):
        with consensus.Solver("ring:6", each(A, B), method) as solver:
            solver.step(5)
            solver.update(each(A, 2 * B))
            assert relative(solver.solve().x, 2 * X) < 1e-6


HOOKS = [name for name, value in vars(Method).items() if inspect.isfunction(value) and name[0] != "_"]
FIRST_HOOKS = {
    "choose_steps",
    "start",
    "step",
    "resumed",
    "shed_rounding",
    "local_solver",
    "descend",
    "time_constant",
}


@pytest.mark.parametrize("name", ["k", "s", "has_lam", *sorted(set(HOOKS) - FIRST_HOOKS)])
def test_a_setting_keeps_its_value_whatever_its_name(name, write, tmp_path):
    source = f"""
import consensus
class Own(consensus.Method):
    {name} = 3
    def step(self):
        self.x = self.x + self.{name}
"""
    result = run(f"{write('own.py', source)}:Own({name}=2)", checkpoint=tmp_path / "saved")
    assert (result.local == 40).all() and (result.local_average == 40).all()


def test_a_step_may_be_a_class_attribute():
    assert run(type("Own", (EdgeAdmm,), {"tau": 0.25})).parameters["tau"] == 0.25


@pytest.mark.parametrize(
    ("method", "keywords", "note"),
    [
        ("choco(gamma=0.04)", {}, "gamma has no effect on choco(gamma=0.04)|set lam"),
        ("dsgd(beta=0.9)", {}, "beta has no effect|set momentum"),
        ("nids", {"metric": "full"}, "metric has no effect on nids|tau, lam"),
        ("primal", {"speeds": [1] * 6}, "speeds has no effect without asynchronous"),
        (type("Own", (EdgeAdmm,), {"h": 0.1}), {}, "attribute h is overwritten"),
        ("accelerated(gamma=0.1)", {}, ""),
        ("primal", {"beta": 1, "h": F.SquaredL2()}, ""),
    ],
)
def test_a_setting_without_effect_gets_a_note(method, keywords, note, caplog):
    run(method, **keywords)
    assert all(words in caplog.text for words in note.split("|")) and bool(caplog.text) == bool(note)


def test_compare_gives_no_note_on_a_setting_that_some_method_heeds(caplog):
    consensus.compare("ring:6", each(A, B), ["accelerated", "nids", "lead(gamma=0.5)"], gamma=0.1, max_iter=5)
    assert caplog.text.count("no effect") == 1 and "lead" in caplog.text


def test_a_sum_through_the_transport_is_billed():
    class Sneaks(Centralized):
        def step(self):
            total = self.network.transport.reduce(self.smooth.gradient(self.x).sum(axis=0), "sum")
            self.x = self.x - self.tau * total / 6

    assert run(Sneaks).communication == run(Centralized).communication
    assert "global reductions as it iterates" in str(consensus.check_method(Sneaks, quiet=True))
