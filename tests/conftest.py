import gc

import matplotlib
import pytest
from helpers import cohort, dataset
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
gc.set_threshold(100_000, 20, 100)  # by default, collecting takes much of the time of importing and compiling
threadpool_limits(1)  # the workers have a core each, and BLAS's idle threads would spin on it


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def lung():
    return dataset("lung")


@pytest.fixture
def veteran():
    return dataset("veteran")


@pytest.fixture
def rows():
    return cohort()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests on one worker, where they share fits and kernels. The manual's pages share nothing."""
    for item in items:
        if item.path.name != "test_docs.py":
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))
