"""Runs the pytest-mpi tests on each of the given rank counts."""

import subprocess
import sys

from consensus.network.launcher import launch_command

for ranks in map(int, sys.argv[1:]):
    print(f"pytest-mpi on {ranks} ranks", flush=True)
    command, environment = launch_command(ranks)
    options = [
        "-q",
        "-x",
        "--only-mpi",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:xdist",
        "tests/network/test_ranks.py",
    ]
    job = subprocess.run([*command, sys.executable, "-m", "pytest", *options], env=environment, timeout=600)
    if job.returncode:
        sys.exit(job.returncode)
