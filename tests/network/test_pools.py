"""Ranks that hold different problems do not merge them."""

import numpy as np
import pytest
from support import python

import consensus
from consensus.checking.thread_ranks import on_threads
from consensus.functions import SquaredL2

POOL = """
import numpy as np
from mpi4py.futures import MPICommExecutor, MPIPoolExecutor
import consensus

def mean(shift):
    points = np.arange(4.0)[:, None] + shift
    return round(float(consensus.solve("ring:4", consensus.functions.SquaredL2(1, points)).x[0]), 4)

if __name__ == "__main__":
    with {executor} as pool:
        if pool is not None:
            print(list(pool.map(mean, [0, 100, 200])), {own})
"""


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("before", "executor", "own"),
    [(["-m", "mpi4py.futures"], "MPIPoolExecutor(2)", "mean(7)"), ([], "MPICommExecutor()", "8.5")],
)
def test_workers_of_a_pool_solve_alone(before, executor, own, write):
    job = python(*before, write("pool.py", POOL.format(executor=executor, own=own)), ranks=3)
    assert (job.returncode, job.stdout) == (0, "[1.5, 101.5, 201.5] 8.5\n"), job.stderr


def each(points):
    return [SquaredL2(1, point) for point in points]


@pytest.mark.parametrize("form", [lambda p: SquaredL2(1, p), each, lambda p: dict(enumerate(each(p)))])
def test_ranks_with_different_problems_are_told(form):
    def run(comm):
        with pytest.raises(consensus.InputError, match="COMM_SELF"):
            consensus.solve("ring:4", form(np.arange(4.0)[:, None] + 100 * comm.rank), comm=comm)
        return True

    assert all(on_threads(2, run))


def test_each_rank_may_still_bring_its_own_data():
    for form in (lambda f: f, lambda f: [f, f]):
        found = on_threads(
            2, lambda comm, form=form: consensus.solve("path:2", form(SquaredL2(1, [comm.rank])), comm=comm)
        )
        assert found[0].x == pytest.approx([0.5])
