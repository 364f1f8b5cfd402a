"""pytest-mpi tests: every rank of the job runs each of them."""

from collections import Counter

import networkx as nx
import numpy as np
import oracles
import pytest
from support import CONSENSUS_METHODS, each, regression

import consensus
from consensus import InputError
from consensus import functions as F

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(120)]


@pytest.fixture
def MPI():
    from mpi4py import MPI

    return MPI


@pytest.fixture
def comm(MPI):
    return MPI.COMM_WORLD


def both(MPI, *arguments, **options):
    return consensus.solve(*arguments, **options), consensus.solve(*arguments, comm=MPI.COMM_SELF, **options)


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("method", CONSENSUS_METHODS)
def test_ranks_give_the_iterates_and_the_ledger_of_one_process(method, blocks, MPI, comm):
    graph = nx.lollipop_graph(5, 6) if blocks else nx.wheel_graph(comm.size)
    spread, alone = both(MPI, graph, each(*regression(len(graph))), method, tol=0, max_iter=60, seed=1)
    np.testing.assert_allclose(spread.local, alone.local[list(spread.nodes)], rtol=1e-10, atol=1e-12)
    assert spread.communication == alone.communication
    assert spread.objective == pytest.approx(alone.objective)
    assert len(set(comm.allgather(spread.x.tobytes()))) == 1


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
@pytest.mark.parametrize("kind", [F.Logistic, F.Hinge])
def test_refreshed_metrics_and_stopping_agree(kind, stopping, MPI):
    A, b = regression(8)
    functions = [f + F.ElasticNet(0.1, 1) for f in each(A[:6], np.sign(b[:6]), kind)] + [
        None,
        F.Distance([1, 1, 1]),
    ]
    spread, alone = both(MPI, "path:8", functions, tol=1e-4, stopping=stopping)
    assert (spread.status, spread.communication) == ("converged", alone.communication)
    np.testing.assert_allclose(spread.x, alone.x, atol=1e-9)


@pytest.mark.parametrize("method", ["primal", "pdhg"])
def test_the_paper_on_ranks(method, comm):
    graph, (A, b) = nx.path_graph(comm.size), regression(comm.size)
    L = oracles.laplacian(graph)
    K = L if method == "pdhg" else oracles.square_root(L)
    x, s = oracles.pdhg(K, 0, oracles.least_squares_prox(A, b), np.zeros((comm.size, 3)), 0.3, 0.05, 50)
    built = []
    result = consensus.solve(
        graph,
        lambda i: built.append(i) or F.LeastSquares(A[i], b[i]),
        method,
        tau=0.3,
        lam=0.05,
        tol=0,
        max_iter=50,
    )
    assert built == [comm.rank]
    np.testing.assert_allclose(
        [result.local[0], result.local_average[0]], [x[comm.rank], s[comm.rank]], atol=1e-10
    )


@pytest.fixture
def calls(monkeypatch):
    """A log of every call on the communicator that carries the messages, and of every send that starts."""
    from consensus.mpi.halo import HaloTransport

    log, build = [], HaloTransport.__init__

    class Request:
        def __init__(self, request, size):
            self.size, self.Test, self.Free, self._start = size, request.Test, request.Free, request.Start

        def Start(self):
            log.append(("send", self.size))
            self._start()

    class Spy:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            def call(*arguments, **options):
                result = getattr(self.inner, name)(*arguments, **options)
                log.append(("send", arguments[0].nbytes) if name == "Isend" else (name, 0))
                return Request(result, arguments[0].nbytes) if name == "Send_init" else result

            return call

    def spied(self, *arguments):
        build(self, *arguments)
        self._comm = Spy(self._comm)

    monkeypatch.setattr(HaloTransport, "__init__", spied)
    return log


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
@pytest.mark.parametrize("method", ["primal", "pdhg", "preconditioned", "randomized"])
def test_the_ledger_equals_a_count_of_mpi_calls(method, stopping, calls, comm, monkeypatch):
    if (method, stopping) == ("randomized", "neighbours"):
        pytest.skip("the combination is refused")
    monkeypatch.setattr("consensus.driver.loop.Poll.due", lambda *_: 10**9)  # polls are not counted
    marks = []
    A, b = regression(comm.size)
    options = {
        "stopping": stopping,
        "tol": 1e-300,
        "max_iter": 110,
        "callback": lambda _: marks.append(len(calls)),
    }
    result = consensus.solve(nx.wheel_graph(comm.size), F.Huber(A, b), method, **options)
    sizes, sent = [size for name, size in calls if name == "send"], result.communication
    assert (comm.allreduce(len(sizes)), comm.allreduce(sum(sizes))) == (sent.total_messages, sent.total_bytes)
    assert (result.traffic.messages, result.traffic.bytes) == (sent.total_messages, sent.total_bytes)
    # MPI takes two calls for the sums and maxima of set-up, the verdict's two steps, and the answer.
    assert (
        0
        <= Counter(name for name, _ in calls)["Iallreduce"] - sent.reductions
        <= 4 + (method == "randomized")
    )
    looping = Counter(name for name, _ in calls[marks[0] : marks[-1]])
    assert looping.keys() <= {"send", "Irecv", "Send_init", "Recv_init", "Iallreduce"}
    assert len(result.history) <= 8  # the looks: one in 25 iterations, and four early ones
    assert looping["Iallreduce"] == (len(result.history) if stopping == "global" else 0)
    assert (sent.stopping_bytes > 0) == (stopping == "neighbours")


def test_blocks_send_each_boundary_row_once(comm):
    graph, owners = nx.complete_graph(2 * comm.size), [node % comm.size for node in range(2 * comm.size)]
    result = consensus.solve(graph, F.L1(), "primal", dim=3, partition=owners, tol=0, max_iter=10)
    assert list(result.nodes) == [comm.rank, comm.rank + comm.size]
    pairs = comm.size * (comm.size - 1)
    assert (result.traffic.messages, result.traffic.bytes) == (10 * pairs, 10 * pairs * 2 * 24)


def test_any_communicator_works_and_the_callers_traffic_is_left_alone(MPI, comm):
    half = comm.Split(comm.rank % 2, -comm.rank)
    inbox = np.zeros(1)
    pending = half.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    result = consensus.solve("ring:4", F.SquaredL2(1, [comm.rank % 2 + 1.0]), comm=half)
    assert result.x == pytest.approx([comm.rank % 2 + 1])
    assert not pending.Test()
    half.Barrier()
    half.Send(np.full(1, 7.0), (half.rank + 1) % half.size)
    pending.Wait()
    half.Free()
    assert inbox[0] == 7


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"graph": nx.path_graph(6)}, "disagree on graph"),
        ({"tol": 1e-3}, "disagree on tol"),
        ({"method": "pdhg"}, "disagree on method"),
        ({"dim": 4}, "dimension"),
        ({"functions": lambda node: F.LeastSquares([[np.nan]], [1])}, "node .*NaN"),
    ],
)
def test_one_ranks_bad_input_is_raised_on_all(odd, message, comm):
    arguments = {"graph": nx.cycle_graph(6), "functions": F.L1(), "dim": 3}
    with pytest.raises(InputError, match=message):
        consensus.solve(**arguments | (odd if comm.rank == comm.size - 1 else {}))


def test_infeasibility_and_one_ranks_callback(comm):
    assert consensus.solve("path:6", [F.Box(0, 1), *[None] * 4, F.Box(2, 3)], dim=2).status == "infeasible"
    result = consensus.solve("ring:6", each(*regression(6)), tol=0, callback=lambda _: comm.rank == 1)
    assert result.status == "interrupted" and result.iterations <= 25
    assert len(set(comm.allgather(result.iterations))) == 1


def test_compare_counts_alike(MPI):
    spread, alone = (
        consensus.compare("ring:6", each(*regression(6)), comm=own) for own in (None, MPI.COMM_SELF)
    )
    assert [(o.exchanges, o.bytes) for o in spread] == [(o.exchanges, o.bytes) for o in alone]


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.int8])
def test_messages_cross_mpi_in_their_own_type(kind, stopping, calls, MPI, comm):
    class Coarse(consensus.Method):
        def step(self):
            network = self.network
            by_edge = network.exchange_edges((self.x[network.tails] + network.heads[:, None]).astype(kind))
            self.x = (
                network.sum_edges(by_edge) / 9 + network.laplacian(self.x[:, 0].astype(kind))[:, None] % 7
            )

    graph = nx.wheel_graph(comm.size)
    options = {
        "x0": np.arange(3.0 * comm.size).reshape(-1, 3),
        "tol": 0,
        "max_iter": 40,
        "stopping": stopping,
    }
    spread = consensus.solve(graph, F.L1(), Coarse, **options)
    alone = consensus.solve(graph, F.L1(), Coarse, comm=MPI.COMM_SELF, **options)
    np.testing.assert_allclose(spread.local, alone.local[list(spread.nodes)], rtol=1e-12)
    sent = spread.communication
    assert comm.allreduce(sum(size for name, size in calls if name == "send")) == sent.bytes
    assert sent.bytes - sent.stopping_bytes == 40 * 2 * len(graph.edges) * 4 * np.dtype(kind).itemsize
    assert sent == alone.communication


@pytest.mark.parametrize("method", ["edgewise", "primal", "pdhg", "randomized"])
@pytest.mark.parametrize("faults", [None, "loss:0.2+burst:0.1+sleep:0.2+delay:2+noise:1e-5"])
def test_only_the_packed_bytes_cross_mpi(method, faults, calls, MPI, comm):
    (A, b), seen = regression(comm.size, dim=5), []
    problem = nx.wheel_graph(comm.size), F.Logistic(A, np.sign(b)) + F.SquaredL2(0.1), method
    options = {"compress": "qsgd:3", "faults": faults, "tol": 0, "max_iter": 40}
    spread = consensus.solve(*problem, callback=seen.append, **options)
    alone = consensus.solve(*problem, comm=MPI.COMM_SELF, callback=seen.append, **options)
    assert spread.communication == alone.communication
    assert [at.communication for at in seen[:40]] == [at.communication for at in seen[40:]]
    np.testing.assert_allclose(spread.local, alone.local[list(spread.nodes)], rtol=1e-8)
    crossed = comm.allreduce(sum(size for name, size in calls if name == "send"))
    assert crossed == spread.traffic.bytes == spread.communication.total_bytes


def test_blocks_of_nodes_agree_on_an_imperfect_network(MPI):
    functions = [f + F.L1(0.1) for f in each(*regression(11))]
    spread, alone = both(
        MPI, nx.lollipop_graph(5, 6), functions, compress="bits:2", faults="loss:0.3+sleep:0.1"
    )
    assert (spread.status, spread.communication) == ("converged", alone.communication)
    np.testing.assert_allclose(spread.x, alone.x, atol=1e-10)
