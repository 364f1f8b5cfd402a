"""Mini-batches, local steps, and the methods of federated learning."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from support import least_squares_solution, regression, relative

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.drawing import canvas
from consensus.functions import L1, Huber, LeastSquares, Logistic, Softmax, SquaredL2
from consensus.problem.local import LocalFunctions, stacks_of
from consensus.problem.sampling import Sampler

A, b = regression(5, dim=3, rows=12)
FUNCTIONS, TAU = LeastSquares(A, b), 0.004
W = np.eye(5) - nx.laplacian_matrix(nx.cycle_graph(5)).toarray() / 3


def draws(batch, seed=0):
    """The rows of each draw in turn, by node."""
    sampler = Sampler(batch, seed, np.arange(5))
    while True:
        sampler.drawn += 1
        yield sampler.draw(np.arange(5), FUNCTIONS, 0).picks


def row_gradients(x):
    return A * (np.einsum("nmd,nd->nm", A, x) - b)[:, :, None]


def sampled(by_row, picks):
    return 12 / picks.shape[1] * np.take_along_axis(by_row, picks[:, :, None], axis=1).sum(axis=1)


def run(method, iterations=6, **options):
    return consensus.solve("ring:5", FUNCTIONS, method, tau=TAU, tol=0, max_iter=iterations, **options)


@pytest.mark.parametrize("method", ["dsgd", "fedavg", "scaffold"])
def test_local_steps_against_a_transcription(method):
    stream, (x, own, control) = draws(4), np.zeros((3, 5, 3))
    for _ in range(6):
        y = x
        for _ in range(3):
            y = y - TAU * (sampled(row_gradients(y), next(stream)) + control - own)
        if method == "scaffold":
            own = own - control + (x - y) / (3 * TAU)
            control = own.mean(axis=0)
        x = W @ y if method == "dsgd" else np.tile(y.mean(axis=0), (5, 1))
    result = run(method, batch=4, local_steps=3)
    assert np.allclose(result.local, x, atol=1e-13) and result.epochs == pytest.approx(6 * 3 * 4 / 12)
    assert result.communication.exchanges == 6 * (method == "dsgd")


def test_gt_saga_against_a_transcription():
    stream, x = draws(5), np.zeros((5, 3))
    table = row_gradients(x)
    y = estimate = table.sum(axis=1)
    for _ in range(30):
        x, picks = W @ x - TAU * y, next(stream)
        new = sampled(row_gradients(x) - table, picks) + table.sum(axis=1)
        y, estimate = W @ y + new - estimate, new
        for node, own in enumerate(picks):
            table[node, own] = row_gradients(x)[node, own]
    result = run("gt-saga", 30, batch=5)
    assert np.allclose(result.local, x, atol=1e-13) and result.epochs == pytest.approx(1 + 30 * 5 / 12)


def test_a_server_pays_for_its_reductions():
    few, many = (run("scaffold", own).communication for own in (1, 11))
    assert many.reductions - few.reductions == 10 and many.overall_bytes - few.overall_bytes == 10 * 8 * 6 * 8


@pytest.mark.parametrize("wide", [False, True])
def test_a_sample_is_unbiased_for_any_loss_and_any_number_of_rows(wide):
    rng, dim = np.random.default_rng(0), 600 if wide else 4

    def rows(count, columns=dim):
        dense = rng.standard_normal((count, columns)) * (rng.random((count, columns)) < 0.6)
        return sparse.csr_array(dense) if wide else dense

    functions = [
        Logistic(rows(7), rng.choice([-1, 1], 7)) + SquaredL2(1),
        Logistic(rows(2), [1, -1]) + SquaredL2(1),
        3 * Huber(rows(10), rng.standard_normal(10)) + LeastSquares(rows(5), np.ones(5)),
        Softmax(rows(9, dim // 2), rng.integers(2, size=9), 2),
        SquaredL2(2, np.ones(dim)),
    ]
    local, x = (
        LocalFunctions.build(stacks_of([f.terms for f in functions]), dim),
        rng.standard_normal((5, dim)),
    )
    gradient = Sampler(3, 0, np.arange(5)).gradient_of(local)
    samples = np.array([gradient(x) for _ in range(600)])
    assert (
        np.abs(samples.mean(axis=0) - local.gradient(x)) <= 5 * samples.std(axis=0) / 600**0.5 + 1e-12
    ).all()
    assert samples.std(axis=0)[[0, 2, 3]].any(axis=1).all() and samples.std(axis=0)[[1, 4]].max() < 1e-12
    assert np.allclose(Sampler(10, 0, np.arange(5)).gradient_of(local)(x), local.gradient(x))


class Own(consensus.Method):
    def step(self):
        self.x = self.x - self.network.laplacian(self.x) / 3 - self.tau * self.g.gradient(self.x)


@pytest.mark.parametrize("method", ["dsgd", "gt-saga", "scaffold", "fedavg", "nids", "push-pull", Own])
def test_the_same_on_any_ranks_and_after_a_resume(method, tmp_path):
    alone = run(method, 40, batch=2)
    assert not np.allclose(alone.local, run(method, 40, batch=2, seed=1).local)
    for part in on_threads(2, lambda team: run(method, 40, batch=2, comm=team)):
        assert np.allclose(part.local, alone.local[part.nodes], atol=1e-12) and part.epochs == alone.epochs
    run(method, 15, batch=2, checkpoint=tmp_path)
    resumed = run(method, 40, batch=2, checkpoint=tmp_path, resume=True)
    assert np.array_equal(resumed.local, alone.local) and resumed.epochs == alone.epochs
    with pytest.raises(InputError, match="its batch is 2, not 3"):
        run(method, 50, batch=3, checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "gt-saga"}, {"method": "gt-saga", "schedule": "matchings"}, {"faults": "loss:0.2"}],
)
def test_the_exact_methods_reach_the_tolerance_with_no_step(options):
    result = consensus.solve("ring:5", FUNCTIONS, batch=3, **options)
    assert (
        result.status == "converged"
        and relative(result.x, least_squares_solution(A, b)) < 1e-7
        and result.epochs > 1
    )


@pytest.mark.parametrize(
    "options", [{"method": "dsgd"}, {"method": "scaffold"}, {"method": "dsgd", "compress": "bits:8"}]
)
def test_a_noise_floor_ends_as_stalled_with_the_accuracy_reached(options):
    result = consensus.solve("ring:5", FUNCTIONS, batch=3, **options)
    assert result.status == "stalled" and result.iterations < 20_000
    assert (
        0.3
        < result.optimality
        / np.linalg.norm(result.local - least_squares_solution(A, b), axis=1).max()
        * np.linalg.norm(result.x)
        < 10
    )


def test_the_papers_methods_sample_h():
    exact, noisy = (
        consensus.solve("ring:5", L1(1), "primal", h=FUNCTIONS, batch=own, tol=0, max_iter=90)
        for own in (12, 3)
    )
    assert (exact.epochs, noisy.epochs) == (90, 22.5) and 1e-4 < relative(noisy.x, exact.x) < 0.5


def test_compare_counts_epochs_tunes_and_refuses():
    methods = ["gt-saga", "scaffold(local_steps=4)", "preconditioned", "admm"]
    comparison = consensus.compare(
        "ring:5", FUNCTIONS, methods, batch=12, accuracy=1e-3, tune=True, max_iter=500
    )
    assert [outcome.status for outcome in comparison] == ["converged"] * 3 + ["refused"]
    assert comparison[1].epochs == 4 * comparison[1].iterations and "epochs" in repr(comparison)
    assert comparison.plot(x="epochs").get_xlabel() == "epochs"


@pytest.mark.parametrize(
    ("functions", "options", "message"),
    [
        (FUNCTIONS, {"method": "nids", "local_steps": 2}, "takes no local steps"),
        (FUNCTIONS, {"method": "primal", "batch": 2}, "given as h"),
        (FUNCTIONS, {"method": "fedavg", "compress": "bits:2"}, "no codec"),
        (FUNCTIONS, {"batch": 0}, "whole number above 0"),
        (SquaredL2(1, [1.0]), {"batch": 2}, "a loss on rows"),
    ],
)
def test_refusals(functions, options, message):
    with pytest.raises(InputError, match=message):
        consensus.solve("ring:5", functions, **options)


@pytest.mark.slow
def test_a_dirichlet_split_deals_classes_by_the_seed(cli, tmp_path, monkeypatch):
    words = "solve --graph ring:12 --data sklearn:iris --loss softmax --l2 1 --standardize --tol 1e-7 --split"
    uneven, again, other, even = (
        cli(f"{words} dirichlet:{alpha} --seed {seed} --json").json
        for alpha, seed in ((0.05, 0), (0.05, 0), (0.05, 1), (1e6, 0))
    )
    held = np.array([list(own.values()) for own in uneven["rows_by_class"].values()])
    assert held.sum(axis=0).tolist() == [50] * 3 and (held.sum(axis=1) == 0).any()
    assert uneven["rows_by_class"] == again["rows_by_class"] != other["rows_by_class"]
    assert {count for own in even["rows_by_class"].values() for count in own.values()} == {4, 5}
    assert uneven["status"] == "converged" and np.allclose(uneven["x"], even["x"], atol=1e-6)
    assert "class 2" in cli(f"{words} dirichlet:0.5").out and "above 0" in cli(f"{words} dirichlet:0").err
    assert "deals classes" in cli("solve --graph ring:3 --data sklearn:diabetes --split dirichlet:1").err
    problem = {"data": "sklearn:iris", "loss": "softmax", "l2": 1, "split": "dirichlet:0.5", "holdout": 0.2}
    drawn = {}
    monkeypatch.setattr(
        canvas, "save", lambda figure, path, save=canvas.save: save(drawn.setdefault(path.stem, figure), path)
    )
    rows = consensus.study(
        {"problem": problem, "sweep": {"graphs": "ring:4", "batch": 4, "max_iter": 50}}, tmp_path, jobs=1
    )
    ticks = [label.get_text() for label in drawn["score"].axes[0].get_xticklabels()]
    assert ticks and "$" not in "".join(ticks)
    assert all(row["epochs"] for row in rows) and "Who holds which" in (tmp_path / "report.html").read_text()
