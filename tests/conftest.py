import gc
import os

# The tests run two at a time, and threads only slow such small problems down.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = os.environ.get("SRD_TEST_THREADS", "1")

import pytest  # noqa: E402
import torch  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(int(os.environ.get("SRD_TEST_SEED", 0)))


def pytest_collection_finish():
    # Otherwise each full collection walks the million objects that the libraries have loaded.
    gc.freeze()
