"""R's ``pspline`` and ``ridge``: columns that bring a penalty ``lambda b'D b / 2`` on their coefficients ``b``.

Each keeps ``D`` among what it learned, with either its strength ``lambda`` or the degrees of freedom to solve for.

References
----------
Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties. Statistical Science, 11,
89-121.

Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model, section 5.8. Springer.
"""

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError
from survformula._typing import Array, Numbers, UserObject

from .bases import b_splines, check_width, linear_beyond
from .traits import State, formula_function

# The names of what they learn. A strength or degrees of freedom of NaN are left to the fit; with both, AIC chooses.
MATRIX, STRENGTH, DF, POSITIONS = "penalty_matrix", "penalty_strength", "penalty_df", "positions"
_INTERVALS_FOR_AIC = 15


def _learn_penalty(state: State, D: Array, strength: float | None, df: float | None) -> None:
    state.learn(MATRIX, lambda: D)
    state.learn(STRENGTH, lambda: np.nan if strength is None else float(strength))
    state.learn(DF, lambda: np.nan if strength is not None or df is None else float(df))


@formula_function("numbers", learns=True)
def pspline(
    state: State, x: Numbers, df: float = 4, theta: float | None = None, nterm: float | None = None, degree: int = 3,
    eps: float = 0.1, method: str | None = None, Boundary_knots: Numbers = None, intercept: bool = False,
    penalty: bool = True, combine: Numbers = None,
) -> Array:  # fmt: skip
    """B-splines on ``nterm`` equal intervals, with a penalty on second differences and ``lambda = theta / (1 -
    theta)``.

    ``eps`` is R's tolerance for ``df``, and changes nothing here.
    """
    x, degree = np.asarray(x, dtype=float), int(degree)
    if method not in (None, "aic", "df", "fixed"):
        raise FormulaError(f"method={method!r} must be 'df' or 'aic'.")
    by_aic = theta is None and (df == 0 or method == "aic")
    n_intervals = round(nterm if nterm is not None else _INTERVALS_FOR_AIC if by_aic or not df else 2.5 * df)
    _check_smoothing(None if by_aic or theta is not None else df, theta, n_intervals)
    knots = state.learn("knots", lambda: _equal_knots(x, Boundary_knots, n_intervals, degree))
    merged = _merging(n_intervals + degree, combine, intercept)
    own = slice(0 if intercept else 1, None)
    if penalty:
        differences = np.diff(np.eye(merged.shape[1]), 2, axis=0)[:, own]
        strength = None if theta is None else theta / (1 - theta)
        _learn_penalty(state, differences.T @ differences, strength, None if by_aic else df)
        state.learn(POSITIONS, lambda: (knots[: len(merged)] @ merged / merged.sum(axis=0))[own])
    codes, distinct = pd.factorize(x)
    return (linear_beyond(b_splines(knots, degree), knots[[degree, -1 - degree]], distinct) @ merged[:, own])[codes]


def _check_smoothing(df: float | None, theta: float | None, n_intervals: int) -> None:
    if theta is not None and not 0 < theta < 1:
        raise FormulaError(f"theta={theta:g} must lie between 0 and 1. Nearer 1 is smoother.")
    if df is not None and not 1 < df <= max(n_intervals, 3):
        raise FormulaError(
            f"df={df:g} must be above 1, which is a straight line, and at most nterm. df=0 chooses by AIC."
        )
    if n_intervals < 3:
        raise FormulaError("nterm must be 3 or more.")
    check_width("nterm", n_intervals)


def _equal_knots(x: Array, boundary: Numbers, n_intervals: int, degree: int) -> Array:
    low, high = (x.min(), x.max()) if boundary is None else np.asarray(boundary, dtype=float)
    if not -np.inf < low < high < np.inf:
        raise DataError(f"the range {low:g} to {high:g} must be finite and hold more than one value.")
    width = (high - low) / n_intervals
    return np.append(low + width * np.arange(-degree, n_intervals), high + width * np.arange(degree + 1))


def _merging(n_splines: int, combine: Numbers, intercept: bool) -> Array:
    """Return the matrix that adds up the splines to which ``combine`` gives one number."""
    if combine is None:
        return np.eye(n_splines)
    labels = np.asarray(combine, dtype=float) if intercept else np.append(0, combine)
    if len(labels) != n_splines or np.any(np.diff(labels) < 0):
        raise FormulaError(f"combine must be {n_splines - 1 + intercept} whole numbers that never fall.")
    return (labels[:, None] == np.unique(labels)).astype(float)


@formula_function("numbers", learns=True, sees_gaps=True)
def ridge(
    state: State, *columns: UserObject, theta: float | None = None, df: float | None = None, eps: float = 0.1,
    scale: bool = True,
) -> Array:  # fmt: skip
    """Columns whose coefficients shrink towards zero, with ``lambda = theta``. ``D`` has their variances, or ones."""
    if not columns or any(isinstance(getattr(each, "dtype", None), pd.CategoricalDtype) for each in columns):
        raise FormulaError("give one or more columns of numbers. For a factor, list its levels, as in I(x == 'a').")
    X = np.column_stack([pd.DataFrame(each).to_numpy(dtype=float, na_value=np.nan) for each in columns])
    if theta is not None and df is not None:
        raise FormulaError("give theta or df, and not both.")
    df = X.shape[1] / 2 if df is None else df
    if not (0 <= theta < np.inf if theta is not None else 0 < df < X.shape[1]):
        raise FormulaError(f"theta must be 0 or more, and df between 0 and the {X.shape[1]} columns.")
    if state.learning:
        _learn_penalty(state, np.diag(np.nanvar(X, axis=0, ddof=1)) if scale else np.eye(X.shape[1]), theta, df)
    return X
