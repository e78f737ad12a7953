import os

import pytest

# The tests' matrices are small, and their workers already fill the cores.
for setting in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(setting, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the kernels once, not once in each worker."""
    from pymc_intrepid.sampler.chain import load_kernels
    from tests.problems import gaussians

    load_kernels(gaussians([[0.0]]), tuning=True)
