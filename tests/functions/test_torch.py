"""TorchModel against plain PyTorch. These tests need the torch extra."""

import copy

import numpy as np
import pytest

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.functions import TorchModel

torch = pytest.importorskip("torch")
nn = torch.nn
rng = np.random.default_rng(0)
IMAGES = torch.tensor(rng.standard_normal((3, 12, 2, 4, 4)), dtype=torch.float32)
LABELS = (IMAGES[:, :, 0].sum(dim=(2, 3)) > 0).long()
ROWS = IMAGES.flatten(2)
STEPS = {"convex": False, "tau": 0.1, "tol": 0, "max_iter": 8}


class MaxNorm(nn.Linear):
    def forward(self, inputs):
        self.weight.data = torch.renorm(self.weight.data, 2, 0, 0.3)
        return super().forward(inputs)


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.rows, self.words = nn.Linear(32, 2), nn.Embedding(5, 2, sparse=True)

    def forward(self, rows, words):
        return self.rows(rows) + self.words(words)


def normalized(*more):
    return nn.Sequential(
        nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.ReLU(), *more, nn.Flatten(), nn.Linear(27, 2)
    )


WORDS = torch.arange(12) % 5
CASES = {
    "batch norm": (normalized, IMAGES[0]),
    "channels last": (lambda: normalized().to(memory_format=torch.channels_last), IMAGES[0]),
    "max norm": (lambda: MaxNorm(32, 2), ROWS[0]),
    "tuple": (Pair, (ROWS[0], WORDS)),
    "dict": (Pair, {"rows": ROWS[0], "words": WORDS}),
}


def call(module, inputs):
    if isinstance(inputs, dict):
        return module(**inputs)
    return module(*inputs) if isinstance(inputs, tuple) else module(inputs)


@pytest.mark.parametrize("case", CASES)
def test_one_node_takes_the_steps_of_plain_sgd(case):
    torch.manual_seed(0)
    module, inputs = CASES[case][0](), CASES[case][1]
    model = TorchModel(module, nn.CrossEntropyLoss(), inputs, LABELS[0])
    trained = model.to_module(consensus.solve("path:1", model, "dsgd", batch=12, **STEPS).x)
    optimizer = torch.optim.SGD(module.parameters(), lr=0.1)
    for _ in range(8):
        optimizer.zero_grad()
        nn.functional.cross_entropy(call(module, inputs), LABELS[0]).backward()
        optimizer.step()
    for name, expected in module.state_dict().items():
        assert torch.allclose(trained.state_dict()[name], expected, atol=1e-5), name


def three_nodes(**options):
    torch.manual_seed(0)
    module = normalized(nn.Dropout(0.3))
    models = [TorchModel(module, nn.CrossEntropyLoss(), *own) for own in zip(IMAGES, LABELS, strict=True)]
    return models, consensus.solve("ring:3", models, "dsgd", **(STEPS | {"batch": 12} | options))


def test_dropout_follows_the_seed_and_leaves_the_users_stream_alone():
    first = three_nodes()[1].x
    after_a_run = torch.rand(1)
    torch.manual_seed(0)
    normalized()
    assert torch.rand(1) == after_a_run
    assert np.array_equal(three_nodes()[1].x, first)
    assert not np.allclose(three_nodes(seed=1)[1].x, first)


def test_buffers_stay_with_their_node_through_a_checkpoint(tmp_path):
    def means(models, result):
        return [model.to_module(result.x)[1].running_mean for model in models]

    whole = three_nodes(batch=4)
    three_nodes(batch=4, max_iter=3, checkpoint=tmp_path / "saved")
    resumed = three_nodes(batch=4, checkpoint=tmp_path / "saved", resume=True)
    assert np.array_equal(resumed[1].x, whole[1].x)
    assert all(map(torch.equal, means(*resumed), means(*whole)))
    assert not torch.allclose(*means(*whole)[:2])


def test_batches_are_the_same_on_any_ranks():
    module = normalized()

    def run(comm=None):
        models = [TorchModel(module, nn.CrossEntropyLoss(), *own) for own in zip(IMAGES, LABELS, strict=True)]
        return consensus.solve("ring:3", models, "dsgd", batch=4, comm=comm, **STEPS).x

    assert np.allclose(on_threads(2, run)[0], run(), atol=1e-6)


@pytest.mark.parametrize("declared", [True, False])
def test_a_sum_whose_first_rows_add_nothing_is_still_a_sum(declared):
    labels = torch.where(torch.arange(12) < 8, -100, LABELS[0])
    loss = nn.CrossEntropyLoss(reduction="sum")
    model = TorchModel(nn.Linear(32, 2), loss if declared else lambda *both: loss(*both), ROWS[0], labels)
    x = model._own.first_weights
    parts = [model._own.sampled_grad(x, np.arange(row, 12, 3)) for row in range(3)]
    assert np.allclose(np.mean(parts, axis=0), model.grad(x), atol=1e-5)


def test_a_loss_that_is_neither_a_sum_nor_a_mean_needs_its_reduction():
    def loss(outputs, targets):
        return (outputs[:, 0] - targets).norm()

    data = nn.Linear(32, 1), loss, ROWS[0], LABELS[0].float()
    with pytest.raises(InputError, match="reduction="):
        consensus.solve("path:1", TorchModel(*data), "dsgd", batch=4, **STEPS)
    assert consensus.solve("path:1", TorchModel(*data, reduction="sum"), "dsgd", batch=4, **STEPS).iterations


def test_bfloat16_trains_and_float32_halves_the_bytes():
    torch.manual_seed(0)
    module, loss = nn.Linear(32, 2), nn.CrossEntropyLoss()
    half = TorchModel(copy.deepcopy(module).bfloat16(), loss, ROWS[0], LABELS[0])
    trained = half.to_module(consensus.solve("ring:3", half, "dsgd", batch=6, **STEPS).x)
    assert loss(trained(ROWS[0].bfloat16()), LABELS[0]) < loss(module(ROWS[0]), LABELS[0]) / 2
    plain, packed = (three_nodes(**own)[1] for own in ({}, {"compress": "float32"}))
    assert packed.communication.bytes == pytest.approx(plain.communication.bytes / 2, rel=0.02)
    assert np.allclose(packed.x, plain.x, atol=1e-5)


def test_a_pruned_layer_trains_and_keeps_its_zeros():
    from torch.nn.utils import prune

    torch.manual_seed(0)
    layer, loss = prune.random_unstructured(nn.Linear(32, 2), "weight", 0.25), nn.CrossEntropyLoss()
    model = TorchModel(layer, loss, ROWS[0], LABELS[0])
    trained = model.to_module(consensus.solve("ring:3", model, "dsgd", batch=6, **STEPS).x)
    assert loss(trained(ROWS[0]), LABELS[0]) < loss(layer(ROWS[0]), LABELS[0]) / 2
    assert (trained.weight == 0).sum() == 16


def test_a_lazy_layer_is_refused_with_its_cure():
    with pytest.raises(InputError, match="call it once"):
        TorchModel(nn.LazyLinear(2), nn.CrossEntropyLoss(), ROWS[0], LABELS[0])
