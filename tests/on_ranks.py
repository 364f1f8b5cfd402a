"""Runs the pytest-mpi tests on each of the given rank counts."""

import sys

from support import finish, start

OPTIONS = ["-q", "-x", "--only-mpi", "--color=no", "-p", "no:cacheprovider", "-p", "no:xdist"]

for ranks in map(int, sys.argv[1:]):
    job = finish(start("-m", "pytest", *OPTIONS, "tests/network/test_ranks.py", ranks=ranks), timeout=600)
    if job.returncode:
        sys.exit(job.stdout + job.stderr)
    print(f"pytest-mpi on {ranks} ranks: {job.stdout.splitlines()[-1]}", flush=True)
