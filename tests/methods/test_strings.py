"""Methods named by text, with settings."""

import numpy as np
import pytest
from support import each, python, regression

import consensus
from consensus import InputError

FUNCTIONS = each(*regression(6))
SOURCE = """
import consensus
from consensus.methods.rivals.nids import Nids

class Damped(Nids):
    damping = 1.0

    def choose_steps(self, tau, lam):
        tau, lam = super().choose_steps(tau, lam)
        return self.damping * tau, lam

class Broken(consensus.Method):
    def step(self):
        return 1 / 0
"""
FLAGS = "--graph ring:6 --data sklearn:diabetes --standardize --l2 50"


@pytest.fixture
def own(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write("own_methods.py", SOURCE)


def test_settings_belong_to_one_method_and_the_text_names_it():
    names = ["nids(lam=0.5, tau=1e-2)", "nids", "primal(weights=metropolis)"]
    comparison = consensus.compare("ring:6", FUNCTIONS, ",".join(names))
    assert [outcome.method for outcome in comparison] == names
    by_keyword = consensus.compare("ring:6", FUNCTIONS, ["nids"], lam=0.5, tau=0.01)["nids"]
    assert comparison[names[0]].curve == by_keyword.curve != comparison["nids"].curve
    assert comparison[names[2]].weights == "metropolis"


@pytest.mark.parametrize("place", ["own_methods.py", "own_methods"])
def test_a_class_from_a_file_or_a_module(place, own):
    plain, damped, again = (
        consensus.solve("ring:6", FUNCTIONS, f"{place}:Damped{settings}")
        for settings in ("", "(damping=0.5)", "")
    )
    assert damped.parameters["method"] == f"{place}:Damped(damping=0.5)"
    assert 2 * damped.parameters["tau"] == plain.parameters["tau"] == again.parameters["tau"]
    np.testing.assert_allclose(damped.x, plain.x, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nids(lamb=1)", "Did you mean 'lam'"),
        ("nids(lam=1.3", "end its settings"),
        ("nids(1.3)", "name=value"),
        ("nids(lam=1,lam=2)", "each setting once"),
        ("nids(lam=-1)", "above 0"),
        ("nids(lam=open('made', 'w'))", "never evaluated"),
        ("own_methods.py", "name the class"),
        ("own_methods.py:Dampd", "Did you mean 'Damped'"),
        ("own_methods.py:consensus", "subclass of consensus.Method"),
        ("own_methods.py:Damped(damping=much)", "must be a number"),
        ("absent.py:Damped", "no such file"),
        ("absent.module:Damped", "cannot load absent.module"),
    ],
)
def test_bad_strings(text, message, own):
    with pytest.raises(InputError, match=message):
        consensus.solve("ring:6", FUNCTIONS, text)
    assert not own.with_name("made").exists()


def test_a_users_error_shows_only_the_users_lines(own, cli):
    run = cli(f"solve {FLAGS} --method own_methods.py:Broken")
    assert (run.status, run.err.count("File "), "return 1 / 0" in run.err) == (1, 1, True)
    own.write_text("import nothing_of_the_kind\n")
    assert cli(f"solve {FLAGS} --method own_methods.py:Broken").status == 2


def test_a_study_finds_the_file_beside_it_and_notices_a_change(own, write, tmp_path, monkeypatch, caplog):
    text = "own_methods.py:Damped(damping=0.5,lam=0.7)"
    problem = '[problem]\ndata = "sklearn:diabetes"\nstandardize = true\nl2 = 50\n'
    plan = write(
        "study.toml", f'{problem}[sweep]\ngraphs = "ring:4"\nmethods = ["{text}", "nids(lam=0.7)"]\n'
    )
    monkeypatch.chdir(tmp_path.parent)
    damped, plain = consensus.study(plan, tmp_path / "out", jobs=2)
    assert (damped["method"], damped["status"], damped["tau"]) == (text, "converged", plain["tau"] / 2)
    own.write_text(SOURCE.replace("self.damping *", "self.damping**2 *"))
    assert consensus.study(plan, tmp_path / "out", jobs=1)[0]["tau"] == plain["tau"] / 4
    assert "1 of 2 cases are already done" in caplog.text


@pytest.mark.ranks
def test_on_ranks(own):
    words = [
        "-m",
        "consensus",
        "compare",
        *FLAGS.split(),
        "--methods",
        "own_methods.py:Damped(damping=0.5),nids",
    ]
    alone, spread = (
        python(*words, *more).stdout.splitlines()[5].split()[:5] for more in ([], ["--ranks", 2])
    )
    assert alone == spread and alone[0] == "own_methods.py:Damped(damping=0.5)"
