"""The default beside tuned mini-batch methods, and the cost of a step.

python benchmarks/learning.py A1A    # the race, on this LIBSVM file
python benchmarks/learning.py        # the steps alone; needs the torch extra
"""

import contextlib
import io
import json
import sys
from time import perf_counter

import numpy as np
from common import interleaved, print_table
from joblib import Parallel, delayed
from scipy import sparse

import consensus
from consensus.cli import main
from consensus.display import size
from consensus.functions import Logistic, TorchModel

LOCAL_STEPS = (4, 16, 64)
#: The exchanges, or the rounds of a server, that a rival may take. The default needs under half as many.
BUDGET = 150
SHARED = "--graph exponential:8 --loss logistic --l2 1 --batch 32 --accuracy 1e-4 --json"


def outcome(data, split, method, iterations=BUDGET, tune=True):
    words = [*SHARED.split(), "--data", data, "--split", split, "--methods", method]
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        main(["compare", *words, "--max-iter", str(iterations), *["--tune"] * tune])
    return json.loads(out.getvalue())["methods"][0]


def error_at(budget, data, split, name, tuned):
    """Return the error of a tuned rival that goes on until it has sent this many bytes."""
    settings = {"tau": tuned["tau"], **tuned["settings"]}
    method = f"{name}({', '.join(f'{key}={value}' for key, value in settings.items())})"
    iterations = round(tuned["iterations"] * budget / tuned["overall_bytes"])
    return outcome(data, split, method, iterations, tune=False)["error"]


def race(data, split):
    """Yield a row for each method. Of those with local steps, it is that of the number which does best."""
    families = {name: [name] for name in ("preconditioned", "gt-saga")}
    for name in ("dsgd", "fedavg", "scaffold"):
        families[name] = [f"{name}(local_steps={steps})" for steps in LOCAL_STEPS]
    methods = [method for family in families.values() for method in family]
    found = dict(
        zip(methods, Parallel(2)(delayed(outcome)(data, split, own) for own in methods), strict=True)
    )
    for name, family in families.items():
        best = min((found[method] for method in family), key=lambda own: own["error"] or np.inf)
        ours = found["preconditioned"]
        later = best["error"] if best is ours else error_at(ours["overall_bytes"], data, split, name, best)
        yield (
            split,
            f"`{best['method']}`",
            f"{best['overall_rounds']:,}",
            best["iterations"] if name in ("fedavg", "scaffold") else "",
            size(best["overall_bytes"]),
            f"{best['epochs']:,.0f}",
            f"{best['error']:.2g}",
            f"{later:.2g}",
        )


def step_seconds(graph, functions, steps, **options):
    return (
        consensus.solve(graph, functions, "dsgd", tau=1e-3, tol=0, max_iter=steps, **options).seconds / steps
    )


def sparse_steps():
    def of(rows):
        matrix = sparse.random_array((rows, 2000), density=0.005, format="csr", rng=0)
        return [Logistic(matrix, np.ones(rows))] * 4

    few, many = of(1000), of(100_000)
    took = interleaved(
        {
            own: lambda f=f: step_seconds("ring:4", f, 300, batch=32)
            for own, f in (("few", few), ("many", many))
        },
        3,
    )
    return "sparse rows: 100,000 a node over 1,000", 32, f"{took['many'] / took['few']:.2f}"


def torch_steps(batch, steps=200):
    import torch

    torch.set_num_threads(1)
    net = torch.nn.Sequential(torch.nn.Linear(784, 126), torch.nn.ReLU(), torch.nn.Linear(126, 10))
    inputs, targets, loss = torch.randn(4096, 784), torch.randint(10, (4096,)), torch.nn.CrossEntropyLoss()
    model, optimizer = TorchModel(net, loss, inputs, targets), torch.optim.SGD(net.parameters(), lr=1e-3)

    def bare():
        began = perf_counter()
        for _ in range(steps):
            rows = torch.randint(4096, (batch,))
            optimizer.zero_grad()
            loss(net(inputs[rows]), targets[rows]).backward()
            optimizer.step()
        return (perf_counter() - began) / steps

    took = interleaved(
        {"bare": bare, "ours": lambda: step_seconds("path:1", model, steps, batch=batch, convex=False)}, 5
    )
    return "100,000 weights, over a bare PyTorch loop", batch, f"{took['ours'] / took['bare']:.2f}"


if __name__ == "__main__" and sys.argv[1:]:
    head = ["split", "method", "overall rounds", "server rounds", "overall bytes", "epochs", "error"]
    head += ["error at our bytes"]
    print_table(head, (row for split in ("random", "dirichlet:0.3") for row in race(sys.argv[1], split)))
elif __name__ == "__main__":
    print_table(["a step of dsgd", "batch", "ratio"], [sparse_steps(), *map(torch_steps, (32, 128, 512))])
