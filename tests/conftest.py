import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from consensus.cli import main


@pytest.fixture
def samples():
    if not os.environ.get("CONSENSUS_SAMPLES"):
        pytest.skip("set CONSENSUS_SAMPLES to the folder of public sample files")
    return Path(os.environ["CONSENSUS_SAMPLES"])


@pytest.fixture
def cli(capsys):
    """The command, in this process. Words are split at spaces; paths go in as further arguments."""

    def call(words, *more):
        status = main([*words.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=status, out=out, err=err, json=json.loads(out) if out[:1] == "{" else None
        )

    return call


@pytest.fixture
def write(tmp_path):
    def save(name, content):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def in_batches(monkeypatch):
    """Local problems go to the solvers in NumPy, however small they are."""
    monkeypatch.setattr("consensus.kernels.IN_USE", False)
