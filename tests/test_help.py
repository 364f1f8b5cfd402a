"""Every public name explains itself, with an example that runs."""

import doctest
import inspect
import re
from typing import get_args

import numpy as np
import pytest

import consensus
from consensus import functions
from consensus.cli.parser import COMMANDS, build_parser
from consensus.driver import keywords
from consensus.driver.options import Options
from consensus.methods.catalogue import METHODS, MethodName
from consensus.options import rows

FUNCTIONS = {name: getattr(functions, name) for name in functions.__all__}
PUBLIC = FUNCTIONS | {n: found for n in consensus.__all__ if callable(found := getattr(consensus, n))}


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_under_help(name, tmp_path, monkeypatch):
    if extra := {"FromJax": "jax", "FromTorch": "torch", "TorchModel": "torch"}.get(name):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    names = {"consensus": consensus, "np": np, **FUNCTIONS}
    example = doctest.DocTestParser().get_doctest(
        inspect.cleandoc(PUBLIC[name].__doc__), names, name, None, 0
    )
    complaints = []
    failed, tried = doctest.DocTestRunner().run(example, out=complaints.append)
    assert tried and not failed, "".join(complaints)
    assert ".md" not in example.docstring


@pytest.mark.parametrize("name", [name for name, found in PUBLIC.items() if inspect.isfunction(found)])
def test_every_argument_is_explained(name):
    words = re.findall(r"\w+", PUBLIC[name].__doc__)
    assert [one for one in inspect.signature(PUBLIC[name]).parameters if one not in words] == []


def test_editors_are_told_the_true_keywords_and_methods():
    for command in ("solve", "compare", "linear"):
        typed = getattr(keywords, f"{command.capitalize()}Keywords")
        assert typed.__annotations__.keys() == rows(Options, command).keys() - {"method"}
    assert get_args(MethodName) == tuple(METHODS)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_begins_with_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    title, *lines = capsys.readouterr().out.partition("\n\n")[0].splitlines()
    assert title == "examples:" and lines
    for line in lines:
        assert build_parser().parse_args(line.split()[1:]).command == command
