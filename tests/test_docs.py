"""The documentation's code and the examples run, and what they point to exists."""

import re
import shlex
import shutil
import subprocess
import sys

import publish
import pytest
from headlines import headlines
from support import ROOT, TIMEOUT, python

from consensus import kernels
from consensus.studies.plan import read_plan

SCORES = {"test_accuracy", "test_rmse"}  # fields of a result, not tests
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "graphs/README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(language):
    return [code for page in PAGES for code in re.findall(f"(?s)```{language}\n(.*?)```", page.read_text())]


@pytest.mark.parametrize("code", blocks("python"), ids=range(len(blocks("python"))))
def test_python_blocks(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "graphs").symlink_to(ROOT / "graphs")
    names = {}
    exec(code, names)
    assert names["result"].status == ("stationary" if "convex=False" in code else "converged")


@pytest.mark.parametrize(
    "line", [line for code in blocks("sh") for line in code.splitlines() if line.startswith("consensus ")]
)
def test_commands(line, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "graphs").symlink_to(ROOT / "graphs")
    assert cli("", *shlex.split(line)[1:]).status == 0


def test_the_tutorial_shows_what_its_commands_print(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text()
    shown = re.findall(r"(?m)^(?:```sh\n|    )consensus (.*)\n(?:```\n)?\n((?:    .*\n)+)", page)
    assert len(shown) == 5
    for command, output in shown:
        words = shlex.split(command.replace(" --ranks 2", "").replace("examples/", f"{ROOT}/examples/"))
        printed = cli("", *words).out.splitlines()
        for line in output.splitlines():
            assert any(set(line.split()) <= set(own.split()) for own in printed), line


def test_the_readmes_figures_are_those_of_the_tables():
    assert publish.block(publish.README, "headlines") == headlines(publish.cell)


def test_one_command_has_written_every_table_of_the_benchmarks():
    written = [publish.block(publish.MANUAL, name) for name in publish.BLOCKS]
    for text, (command, _) in zip(written, publish.BLOCKS.values(), strict=True):
        assert text.startswith(f"    {command}\n\n|")
    assert publish.TABLE.findall(publish.MANUAL.read_text()) == [
        table
        for text in sorted(written, key=publish.MANUAL.read_text().index)
        for table in publish.TABLE.findall(text + "\n")
    ]


def test_the_readme_shows_what_its_first_command_prints(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "README.md").read_text()
    printed = cli(re.search(r"launch/run (compare .*) --ranks 15", page)[1]).out.splitlines()
    shown = re.findall(r"(?m)^    ((?:primal|pdhg|preconditioned) .*)", page)
    assert len(shown) == 4
    for line in shown:
        assert any(set(line.split()) <= set(own.split()) for own in printed), line


def test_study_files(write):
    for path in (write("study.toml", *blocks("toml")), *(ROOT / "examples").rglob("*.toml")):
        assert read_plan(path, None).cases


@pytest.mark.parametrize(
    "example",
    sorted({path.name for path in (ROOT / "examples").glob("*.py")} - {"matpower.py", "random_values.py"}),
)
def test_examples(example, tmp_path):
    job = python(ROOT / "examples" / example, cwd=tmp_path)
    assert (job.returncode, job.stderr) == (0, "")
    assert "converged" in job.stdout


@pytest.mark.ranks
@pytest.mark.parametrize("example", ["ridge.py", "median.py", "own_method.py"])
def test_examples_print_the_same_on_ranks(example):
    assert (
        python(ROOT / "examples" / example, ranks=2).stdout
        == python(ROOT / "examples" / example).stdout
        != ""
    )


def test_links_and_named_tests_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], anchor
        for name in set(re.findall(r"`(test_\w+)`", page.read_text())) - SCORES:
            assert f"def {name}(" in tests


@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler"])
def test_the_wheel_runs_outside_the_checkout(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path / "site", ROOT], check=True, timeout=TIMEOUT)
    assert (tmp_path / "site/consensus/py.typed").exists()
    if kernels.IN_USE:  # so this machine can build them
        assert any((tmp_path / "site/consensus/kernels").glob("*.so")) == (compiler == "cc")
    shutil.copy(ROOT / "graphs/florentine.edgelist", tmp_path)
    script = "import sys, consensus.cli as c; assert '/site/' in c.__file__; sys.exit(c.main())"
    words = ["compare", "--graph", "florentine.edgelist", "--data", "sklearn:diabetes", "--l2", "1"]
    assert (
        python("-c", script, *words, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site")}).returncode == 0
    )
