"""How many threads a rank starts."""

import os

import pytest
from support import python

from consensus.mpi.job import THREAD_VARIABLES


@pytest.mark.skipif(os.cpu_count() < 2, reason="one core starts one thread in any case")
def test_a_blas_that_is_loaded_later_has_one_thread_too():
    script = f"""
import os
for variable in {THREAD_VARIABLES!r}:
    os.environ.pop(variable, None)
from threadpoolctl import threadpool_info
from consensus.mpi.job import one_blas_thread
with one_blas_thread():
    import scipy.linalg
    print(max(own["num_threads"] for own in threadpool_info()))
"""
    assert python("-c", script).stdout == "1\n"
