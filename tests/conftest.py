import matplotlib
import pytest
from helpers import cohort, dataset

matplotlib.use("Agg")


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
