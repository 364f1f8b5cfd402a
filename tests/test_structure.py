"""Imports point one way, and one table feeds the keywords, the flags and the study keys."""

import ast
import inspect
import re

import networkx as nx
import pytest
from support import ROOT

import consensus
from consensus.cli.parser import build_parser
from consensus.driver.options import Options
from consensus.options import rows
from consensus.studies.keys import PROBLEM_KEYS, SWEEP_KEYS


def imports():
    """Between the package's modules, wherever in a file they stand."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "consensus").rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = getattr(node, "module", None)
                for name in (f"{base}.{alias.name}" if base else alias.name for alias in node.names):
                    if (target := name if name in paths else base) in paths:
                        graph.add_edge(module, target)
    return graph


def test_there_is_no_import_cycle():
    graph = imports()
    assert len(graph) > 100
    assert next(nx.simple_cycles(graph), None) is None


@pytest.mark.parametrize(
    ("part", "unknown"),
    [
        ("problem", {"topology", "network", "methods", "driver"}),
        ("network", {"problem", "functions", "methods", "driver"}),
        ("methods", {"driver", "formats"}),
    ],
)
def test_the_parts_know_little_of_each_other(part, unknown):
    used = {
        target.split(".")[1] for source, target in imports().edges if source.startswith(f"consensus.{part}")
    }
    assert used and not used & unknown


def test_every_option_is_a_keyword_a_flag_and_a_study_key():
    flags = vars(build_parser().parse_args(["compare", "--graph", "g", "--data", "d"]))
    for name, row in rows(Options, "compare").items():
        assert inspect.signature(consensus.compare).parameters[name].default == row.default
        assert not row.flag or flags[name] == ([] if row.kind == "columns" else row.default)
        assert not row.flag or name in {*PROBLEM_KEYS, *SWEEP_KEYS, "partition"}
    with pytest.raises(consensus.InputError, match="Did you mean 'max_iter'"):
        consensus.solve("ring:3", None, maxiter=3)


def sources(skipped):
    return [path for path in (ROOT / "consensus").rglob("*.py") if path.parts[-2] != skipped]


def test_mpi4py_stays_inside_its_package():
    assert not [
        path for path in sources("mpi") if re.search(r"(?m)^\s*(from|import) mpi4py", path.read_text())
    ]


def test_no_method_takes_the_unbilled_way_and_nobody_uses_a_methods_private_members():
    for path in (ROOT / "consensus").rglob("*.py"):
        forbidden = r"\bunbilled\b" if "methods" in path.parts else r"\bmethod(_class)?\._[a-z]"
        assert not re.search(forbidden, path.read_text()), path
