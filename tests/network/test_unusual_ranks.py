"""pytest-mpi tests of schedules, directed graphs and asynchrony: every rank of the job runs each of them."""

import time

import networkx as nx
import numpy as np
import pytest
from support import least_squares_solution, regression, relative

import consensus
from consensus import functions as F

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(120)]
A, b = regression(10)
FIT, SOLUTION = F.LeastSquares(A, b), least_squares_solution(A, b)


@pytest.fixture
def MPI():
    from mpi4py import MPI

    return MPI


@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "gossip", "compress": "bits:2", "faults": "loss:0.2"},
        {"schedule": "random:0.5", "method": "gradient-tracking"},
        {"schedule": lambda k: [(k % 10, (k + 1) % 10), (0, 5)]},
        {"directed": True, "faults": "loss:0.2"},
        {"directed": True, "schedule": "one-peer", "method": "push-diging"},
    ],
)
def test_ranks_give_what_one_process_does(options, MPI):
    graph = "directed-exponential:10" if "directed" in options else "ring:10"
    spread, alone = (
        consensus.solve(graph, FIT, tol=0, max_iter=40, comm=comm, **options)
        for comm in (None, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(spread.local, alone.local[list(spread.nodes)], rtol=1e-9, atol=1e-12)
    assert spread.communication == alone.communication


UNPACED = [
    {"asynchronous": True, "faults": "loss:0.2+burst:0.1+sleep:0.1+delay:1", "compress": "bits:3"},
    {"asynchronous": True, "schedule": "gossip", "faults": "loss:0.2"},
    {"asynchronous": True, "schedule": "matchings", "compress": "float16"},
]


@pytest.mark.parametrize("options", UNPACED)
def test_ranks_that_are_out_of_step_take_faults_and_schedules(options):
    result = consensus.solve("ring:10", FIT, **options)
    assert result.status == "converged" and relative(result.x, SOLUTION) < 1e-7
    assert bool(result.communication.lost) == ("faults" in options)


def test_ranks_that_are_out_of_step_soon_find_a_problem_infeasible():
    balls = [F.Ball([3.0 * node, 0], 1) + F.SquaredL2(1) for node in range(5)]
    result = consensus.solve("path:5", balls, asynchronous=True, max_iter=20_000)
    assert result.status == "infeasible" and result.iterations < 2000


@pytest.mark.parametrize(
    "options", [{"schedule": "gossip"}, {"directed": True}, {"asynchronous": True}, *UNPACED]
)
def test_what_crosses_mpi_is_what_is_counted(options, MPI):
    size = MPI.COMM_WORLD.size
    graph = nx.cycle_graph(size, nx.DiGraph if "directed" in options else nx.Graph)
    result = consensus.solve(graph, F.LeastSquares(A[:size], b[:size]), tol=0, max_iter=40, **options)
    assert result.traffic.bytes == result.communication.total_bytes
    assert "directed" not in options or result.traffic.messages == 40 * size


def test_push_pull_is_disropts(MPI):
    pytest.importorskip("disropt")
    from peers import directed_disropt

    comm, size = MPI.COMM_WORLD, MPI.COMM_WORLD.size
    graph = nx.DiGraph([*nx.cycle_graph(size, nx.DiGraph).edges, (0, size - 1)])
    heard = nx.to_numpy_array(graph).T + np.eye(size)
    theirs = directed_disropt(comm, A, b, heard / heard.sum(axis=1, keepdims=True), heard / heard.sum(axis=0))
    theirs.run(iterations=25, stepsize=0.01)
    ours = consensus.solve(
        graph, F.LeastSquares(A[:size], b[:size]), directed=True, tau=0.01, tol=0, max_iter=25
    )
    np.testing.assert_allclose(ours.local[0], theirs.get_result().ravel(), atol=1e-12)


@pytest.mark.parametrize("compress", [None, "bits:2"])
def test_a_slow_rank_holds_up_nobody_and_queues_stay_short(compress, MPI, monkeypatch):
    from consensus.mpi import mailbox

    boxes, lengths, post = set(), [], mailbox.Mailbox.post

    def watched(box, peer, message):
        post(box, peer, message)
        boxes.add(box)
        lengths.append(len(box._outgoing[peer]))

    monkeypatch.setattr(mailbox.Mailbox, "post", watched)
    monkeypatch.setattr(mailbox, "WINDOW", 3)
    comm = MPI.COMM_WORLD
    pause = 0.02 if comm.rank == 0 else 0.0002
    result = consensus.solve(
        "ring:10", FIT, asynchronous=True, compress=compress, callback=lambda _: time.sleep(pause)
    )
    assert result.status == "converged"
    assert relative(result.x, SOLUTION) < 1e-7
    assert min(result.traffic.steps[1:]) > 2 * result.traffic.steps[0] == 2 * result.iterations
    assert comm.allreduce(max(lengths), MPI.MAX) == 3
    (box,) = boxes
    assert comm.allreduce(sum(box._sent.values()) - sum(box._seen.values())) == 0
    assert not any(box._incoming.values())


def test_an_asynchronous_run_resumes_to_the_solution(MPI, tmp_path):
    functions = F.Logistic(A, np.sign(b)) + F.SquaredL2(0.1)
    options = {"asynchronous": True, "compress": "bits:3", "checkpoint": MPI.COMM_WORLD.bcast(tmp_path)}
    assert consensus.solve("ring:10", functions, max_iter=5, **options).iterations == 5
    result = consensus.solve("ring:10", functions, resume=True, **options)
    assert (result.status, result.resumed_from) == ("converged", 5)
    assert relative(result.x, consensus.solve("ring:10", functions).x) < 1e-7


def test_asynchronous_verdicts_and_comparisons():
    (outcome,) = consensus.compare("ring:10", FIT, "edgewise", asynchronous=True, reference=SOLUTION)
    assert outcome.reached
    assert outcome.error <= 1e-6
    apart = [F.Box(node, node + 1.0) for node in range(5)]
    assert consensus.solve("path:5", apart, dim=1, asynchronous=True).status == "infeasible"
    assert consensus.solve("ring:10", FIT, asynchronous=True, tol=0, time_limit=0.1).status == "time_limit"
