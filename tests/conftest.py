import compileall
import gc
import os
from pathlib import Path

# The tests run two at a time, and threads only slow such small problems down.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = os.environ.get("SRD_TEST_THREADS", "1")

# The libraries load a million objects that are never freed, and each full collection walks them.
gc.disable()

import pytest  # noqa: E402
import torch  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(int(os.environ.get("SRD_TEST_SEED", 0)))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the package and its QP solver once, and not in each worker and subprocess."""
    compileall.compile_dir(Path(__file__).parents[1] / "torch_srd", quiet=1)
    from torch_srd.qp.direct import load_kernel

    load_kernel()


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
