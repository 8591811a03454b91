"""BLAS runs on one thread inside kb_deepc, whichever library is imported first."""

import os
import subprocess
import sys

CODE = """
from threadpoolctl import threadpool_info
from kb_deepc.threads import one_thread
threads = one_thread(lambda: {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
print(threads())
import scipy.linalg
print(threads())
"""


def test_the_blas_of_scipy_is_limited_although_it_loads_late():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", CODE], env=environment, text=True).split() == ["{1}", "{1}"]
