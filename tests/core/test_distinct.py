import numpy as np
import pytest

from survformula.core import threads
from survformula.core.distinct import distinct_values

DAYS = np.random.default_rng(0).integers(-20, 900, 5000)
COLUMNS = {
    "integers": DAYS,
    "whole": DAYS * 1.0,
    "halves": DAYS / 2,
    "one fraction": np.append(DAYS, 3 + 1e-12),
    "far from zero": DAYS + 2.0**40,
    "wide": DAYS * 1e5,
    "constant": np.ones(5000),
    "untied": np.random.default_rng(0).random(5000),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("cores", [1, 3])
def test_equals_numpy(name, cores, monkeypatch):
    monkeypatch.setattr(threads, "LEAST_ROWS", 1000)
    monkeypatch.setattr(threads, "n_cores", lambda: cores)
    np.testing.assert_array_equal(distinct_values(COLUMNS[name]), np.unique(COLUMNS[name]), strict=True)
