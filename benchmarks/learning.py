"""The default beside tuned mini-batch methods, and the cost of a step.

python benchmarks/learning.py DATA_FOLDER      # with a1a and w8a
python benchmarks/learning.py                  # the steps alone; needs the torch extra
"""

import contextlib
import io
import json
import sys
from time import perf_counter

import numpy as np
from common import interleaved, print_table
from scipy import sparse

import consensus
from consensus.cli import main
from consensus.functions import Logistic, TorchModel

RIVALS = ("dsgd(local_steps=4)", "gt-saga", "fedavg(local_steps=4)", "scaffold(local_steps=4)")
#: A rival may take this many times the default's rounds.
PATIENCE = 8


def outcomes(words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        main(
            [
                "compare",
                "--graph",
                "exponential:8",
                "--l2",
                "1",
                "--batch",
                "32",
                "--accuracy",
                "1e-4",
                "--json",
                *words,
            ]
        )
    return json.loads(out.getvalue())["methods"]


def race(name, data, split):
    words = [*data, "--split", split]
    (ours,) = outcomes([*words, "--methods", "preconditioned"])
    cap = ["--max-iter", str(PATIENCE * ours["overall_rounds"])]
    tuned = outcomes([*words, *cap, "--methods", ",".join(RIVALS), "--tune"])
    best = min(
        tuned,
        key=lambda row: (
            row["status"] != "converged",
            row["overall_rounds"] if row["status"] == "converged" else row["error"] or np.inf,
        ),
    )
    short = "> " * (best["status"] != "converged")
    theirs = (
        best["method"].partition("(")[0],
        f"{short}{best['overall_rounds']:,}",
        f"{short}{best['epochs']:,.0f}",
        f"{best['error']:.0e}",
    )
    return name, split, ours["overall_rounds"], f"{ours['epochs']:,.0f}", *theirs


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
    sets = {name: ["--data", f"{sys.argv[1]}/{name}", "--loss", "logistic"] for name in ("a1a", "w8a")}
    sets["digits"] = ["--data", "sklearn:digits", "--loss", "softmax", "--standardize"]
    head = [
        "data",
        "split",
        "our rounds",
        "our epochs",
        "best rival",
        "its rounds",
        "its epochs",
        "its error",
    ]
    chosen = sys.argv[2:] or sets
    print_table(
        head, (race(name, sets[name], split) for name in chosen for split in ("random", "dirichlet:0.3"))
    )
elif __name__ == "__main__":
    print_table(["a step of dsgd", "batch", "ratio"], [sparse_steps(), *map(torch_steps, (32, 128, 512))])
