"""Who is a rank, by the variables that each launcher sets."""

import os

import pytest

from consensus.mpi import detection

SLURM_TASK = "SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=4"


@pytest.mark.parametrize(
    ("variables", "found"),
    [
        ("", None),
        ("OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=3", (1, 3, True)),
        ("PMI_RANK=2 PMI_SIZE=3", (2, 3, True)),
        ("PMI_PORT=host:1 PMI_ID=0 MPI_LOCALNRANKS=2", (0, 2, False)),
        ("PALS_RANKID=5 PALS_LOCAL_SIZE=4", (5, 6, False)),
        ("PMIX_RANK=0", (0, 1, False)),
        (SLURM_TASK, (0, 4, True)),
        ("SLURM_PROCID=0 SLURM_NTASKS=4", None),
        (f"{SLURM_TASK} SLURM_PTY_PORT=1 PMI_RANK=0 PMI_SIZE=4 PMIX_RANK=0", None),
        (f"{SLURM_TASK} SLURM_PTY_PORT=1 SLURM_TASK_PID=self", (0, 4, True)),
        (f"{SLURM_TASK} SLURM_PTY_PORT=1 OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2", (1, 2, True)),
        (f"{SLURM_TASK} SLURM_PTY_PORT=1 PMI_RANK=1 PMI_SIZE=2 MPI_LOCALNRANKS=2", (1, 2, True)),
        (f"{SLURM_TASK} SLURM_STEP_ID=4294967290", None),
        (f"{SLURM_TASK} CONSENSUS_LAUNCHER=none", None),
        ("CONSENSUS_LAUNCHER=mpi", (0, 1, False)),
    ],
)
def test_launchers(variables, found, monkeypatch):
    for pair in variables.replace("self", str(os.getpid())).split():
        monkeypatch.setenv(*pair.split("="))
    assert detection.launch() == found
