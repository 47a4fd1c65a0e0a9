import numpy as np
import pytest

from survformula.numerics import threads
from survformula.numerics.sorting import distinct_values, in_order_of

DAYS = np.random.default_rng(0).integers(-20, 900, 5000)
COLUMNS = {
    "integers": DAYS,
    "whole": DAYS * 1.0,
    "halves": DAYS / 2,
    "one fraction": np.append(DAYS, 3 + 1e-12),
    "far from zero": DAYS + 2.0**40,
    "wide": DAYS * 1e5,
    "last bits": -1 + DAYS * 2.0**-52,
    "constant": np.ones(5000),
    "untied": np.random.default_rng(0).random(5000),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("cores", [1, 3])
def test_distinct_values(name, cores, monkeypatch):
    monkeypatch.setattr(threads, "LEAST_ROWS", 1000)
    monkeypatch.setattr(threads, "n_cores", lambda: cores)
    np.testing.assert_array_equal(distinct_values(COLUMNS[name]), np.unique(COLUMNS[name]), strict=True)


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("outliers", [[], [1e300, -1e300], [np.inf, -np.inf, np.nan], [0.0, -0.0, 0.0, -5e-324]])
@pytest.mark.parametrize("share", [0.1, 0.7, 1])
def test_order(name, outliers, share):
    values = np.append(COLUMNS[name], outliers)
    rows = np.flatnonzero(np.random.default_rng(1).random(len(values)) < share)
    expected = rows[np.argsort(values[rows], kind="stable")]
    found, ordered = in_order_of(values, rows)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(ordered, values[expected])
