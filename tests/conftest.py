import pytest
from helpers import cohort, dataset


@pytest.fixture
def lung():
    return dataset("lung")


@pytest.fixture
def veteran():
    return dataset("veteran")


@pytest.fixture
def rows():
    return cohort()
