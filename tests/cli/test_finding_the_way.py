import numpy as np
import pytest
from support import each, regression

import consensus
from consensus.functions import SquaredL2
from consensus.methods import METHODS

SOLVE = "solve --graph ring:4 --data sklearn:diabetes"


@pytest.mark.parametrize(
    ("words", "spelling"),
    [
        (f"{SOLVE} --max_iter 5", "--max-iter"),
        (f"{SOLVE} --standardise", "--standardize"),
        (f"{SOLVE} --loss logistc", "logistic"),
        (f"{SOLVE} --method gradient-traking", "gradient-tracking"),
        (f"{SOLVE} --method relaxed-admm(alpah=0.5)", "alpha"),
        (f"{SOLVE} --schedule gosip", "gossip"),
        ("solve --graph ring:4 --data diabetes", "sklearn:diabetes"),
        ("comapre", "compare"),
        ("methods nid", "nids"),
    ],
)
def test_near_misses_get_the_right_spelling(words, spelling, cli):
    run = cli(words)
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert spelling in run.err.lower().partition("did you mean")[2].partition("?")[0]


@pytest.mark.parametrize("call", [consensus.solve, consensus.compare])
def test_a_misspelt_keyword(call):
    with pytest.raises(consensus.InputError, match=r"mean .?max_iter"):
        call("ring:4", each(*regression(4)), maxiter=5)


def test_dgd_is_not_told_to_run_longer(cli):
    advice = {m: cli(f"{SOLVE} --method {m} --max-iter 20").err for m in ("dgd", "nids")}
    assert "--max-iter" in advice["nids"] and "--max-iter" not in advice["dgd"]


def test_linear_reads_csv(cli, write):
    matrix, rhs = write("A.csv", "a,b,c\n1,2,3\n0,1,5\n"), write("b.csv", "4\n2\n")
    run = cli("linear --json --matrix", matrix, "--rhs", rhs)
    assert run.json["x"] == pytest.approx(np.linalg.pinv([[1, 2, 3], [0, 1, 5]]) @ [4, 2], abs=1e-6)


def test_methods_lists_a_users_declarations(cli, write):
    lines = ["import consensus", "class Mine(consensus.Method):", " paper = 'A note'", " needs = ('smooth',)"]
    path = write("mine.py", "\n".join([*lines, " damping = 0.25", " def step(self): pass"]))
    assert all(part in cli("methods", f"{path}:Mine").out for part in ("A note", "smooth", "damping=0.25"))


@pytest.mark.parametrize("name", METHODS)
def test_the_listed_networks_are_those_that_a_method_takes(name, cli):
    def takes(graph="ring:4", **network):
        try:
            consensus.solve(graph, SquaredL2(1, np.eye(4)), name, max_iter=3, **network)
        except consensus.InputError:
            return False
        return True

    listed, taken = cli(f"methods {name} --json").json["methods"][0], ["fixed"]
    networks = {
        "changing": {"schedule": "gossip"},
        "directed": {"graph": "directed-ring:4", "directed": True},
        "asynchronous": {"asynchronous": True},
    }
    taken += [kind for kind, network in networks.items() if takes(**network)]
    assert listed["networks"] == taken and listed["paper"]
