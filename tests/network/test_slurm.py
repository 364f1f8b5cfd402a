"""The Slurm template, on a real Slurm.

CONSENSUS_SLURM holds the words to put before a Slurm command; `env` if there are none. The `consensus`
on PATH must use an MPI that srun can start.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(not os.environ.get("CONSENSUS_SLURM"), reason="set CONSENSUS_SLURM")
SOLVE = "consensus solve --graph ring:3 --data sklearn:diabetes --json"


def slurm(command, folder):
    words = shlex.split(f"{os.environ['CONSENSUS_SLURM']} {command}")
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=120, check=True).stdout


def wait_for(happened):
    deadline = time.monotonic() + 100
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.mark.parametrize("on_failure", ["abort", "adopt"])
def test_the_template_saves_requeues_and_resumes(on_failure, tmp_path):
    template = (ROOT / "launch/slurm.sbatch").read_text()
    (tmp_path / "job").write_text(template.replace("--standardize", "--standardize --tol 0 --max-iter 20000"))
    submit = f"sbatch --parsable --nodes=1 --ntasks=3 --hold --export=ALL,ON_FAILURE={on_failure} job"
    whole, broken = (slurm(submit, tmp_path).strip() for _ in "ab")

    def result(job):
        path = tmp_path / "runs" / job / "result.json"
        return json.loads(path.read_text()) if path.exists() else {"status": None}

    slurm(f"scontrol release {broken}", tmp_path)
    wait_for((tmp_path / "runs" / broken / "checkpoint").exists)
    slurm(f"scancel --batch --signal=USR1 {broken}", tmp_path)
    wait_for(lambda: re.search("PENDING.*Restarts=1", slurm(f"scontrol -o show job {broken}", tmp_path)))
    assert result(broken)["status"] == "interrupted"
    time.sleep(3)  # Slurm refuses a job that starts in the second in which its credential was revoked
    slurm(f"scontrol update jobid={broken} StartTime=now", tmp_path)
    slurm(f"scontrol release {whole}", tmp_path)
    wait_for(lambda: result(whole)["status"] == result(broken)["status"] == "max_iter")
    assert result(broken)["resumed_from"] > 0
    assert result(broken)["x"] == result(whole)["x"]


@pytest.mark.parametrize(
    ("typed", "ranks"), [(SOLVE, 1), (f"srun --overlap --mpi=pmix -n 2 timeout 60 {SOLVE}", 2)]
)
def test_a_shell_from_srun_is_no_rank(typed, ranks, tmp_path):
    shell = shlex.quote(f"[ $SLURM_PROCID != 0 ] || {typed} > out.json; true")
    slurm(f"script -qec {shlex.quote(f'srun -n 2 --pty bash -c {shell}')} /dev/null", tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["traffic"]["ranks"] == ranks


def ranks_in(folder):
    """The processes of the job that was submitted from this folder, by rank."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            variables = (process / "environ").read_text(errors="replace")
            rank = re.search(r"\0OMPI_COMM_WORLD_RANK=(\d+)", variables)
            if rank and f"SLURM_SUBMIT_DIR={folder}\0" in variables:
                found[int(rank[1])] = int(process.name)
    return found


def test_the_template_outlives_a_rank(tmp_path):
    """The `consensus` on PATH must use Open MPI 5."""
    template = (ROOT / "launch/slurm.sbatch").read_text()
    (tmp_path / "job").write_text(template.replace("--standardize", "--standardize --tol 0 --max-iter 20000"))
    words = "sbatch --parsable --nodes=1 --ntasks=3 --no-kill --export=ALL,ON_FAILURE=adopt job"
    run = tmp_path / "runs" / slurm(words, tmp_path).strip()
    wait_for((run / "checkpoint").exists)
    os.kill(ranks_in(tmp_path)[0], signal.SIGKILL)
    wait_for((run / "result.json").exists)
    result = json.loads((run / "result.json").read_text())
    assert result["events"] and not result["absent"] and result["traffic"]["ranks"] == 2
    assert result["x"] == pytest.approx(
        json.loads(slurm(f"{SOLVE} --l2 1 --standardize", tmp_path))["x"], rel=1e-5
    )
