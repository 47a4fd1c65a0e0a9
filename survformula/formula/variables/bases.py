"""Formula functions that learn a centre, a scale or a basis from the fitted data."""

import numpy as np
from formulaic.transforms import poly as orthogonal_polynomials
from scipy.interpolate import BSpline, PPoly

from survformula._errors import FormulaError, count_of, warn
from survformula._typing import Array, Numbers
from survformula.formula.syntax.terms import MOST_COLUMNS

from .traits import State, formula_function


@formula_function("numbers", learns=True)
def center(state: State, x: Numbers) -> Array:
    """patsy's ``center``."""
    return standardize(state, x, rescale=False)


@formula_function("numbers", learns=True)
def standardize(state: State, x: Numbers, center: bool = True, rescale: bool = True, ddof: int = 0) -> Array:
    """patsy's ``standardize``, which divides by n."""
    x = np.asarray(x, dtype=float)
    mean = state.learn("mean", lambda: np.nanmean(x, axis=0)) if center else 0.0
    return (x - mean) / (state.learn("sd", lambda: np.nanstd(x, axis=0, ddof=ddof)) if rescale else 1.0)


@formula_function("numbers", learns=True)
def scale(
    state: State, x: Numbers, center: Numbers = True, scale: Numbers = True, *, rescale: bool | None = None,
    ddof: int | None = None,
) -> Array:  # fmt: skip
    """R's ``scale``, which divides by n - 1. With patsy's own options it is ``standardize``."""
    if rescale is not None or ddof is not None:
        return standardize(state, x, center, rescale is not False, ddof or 0)
    x = np.asarray(x, dtype=float)
    x = x - (state.learn("mean", lambda: np.nanmean(x, axis=0)) if center is True else center)
    if scale is True:
        return x / state.learn("sd", lambda: np.sqrt(np.nansum(x**2, axis=0) / (np.isfinite(x).sum(axis=0) - 1)))
    return x / (scale or 1.0)


@formula_function("numbers", learns=True)
def poly(state: State, x: Numbers, degree: int = 1, raw: bool = False) -> Array:
    """R's ``poly``."""
    x, degree = np.asarray(x, dtype=float), int(degree)
    check_width("degree", degree)
    if state.learning and not raw and not 0 < degree < len(np.unique(x)):
        raise FormulaError("the degree must be at least 1, and less than the number of distinct values.")
    if raw:
        return np.asarray(orthogonal_polynomials(x, degree, raw))
    # The three-term recurrence needs a weighted mean of x, and a squared norm, for each polynomial.
    names = {"alpha": "means", "norms2": "squared_norms"}
    recurrence = {theirs: dict(enumerate(state.values[ours])) for theirs, ours in names.items() if ours in state.values}
    basis = orthogonal_polynomials(x, degree, _state=recurrence)
    state.values.update(
        {ours: [recurrence[theirs][k] for k in sorted(recurrence[theirs])] for theirs, ours in names.items()}
    )
    return np.asarray(basis)


@formula_function("numbers", learns=True)
def bs(
    state: State,
    x: Numbers,
    df: int | None = None,
    knots: Numbers = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Numbers = None,
) -> Array:
    """The B-spline basis of R and patsy, under the argument names of either."""
    x, whole = np.asarray(x, dtype=float), include_intercept or intercept
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    sequence = state.learn("knots", lambda: _knot_sequence(x, df, degree + whole, knots, bounds, degree))
    if outside := np.sum((x < sequence[0]) | (x > sequence[-1])):
        warn(
            f"bs() extrapolates for {count_of(outside, 'value')} outside its boundary knots, "
            f"{sequence[0]:g} and {sequence[-1]:g}. ns() is linear there, and safer."
        )
    return b_splines(sequence, degree)(x)[:, 0 if whole else 1 :]


@formula_function("numbers", learns=True)
def ns(
    state: State,
    x: Numbers,
    df: int | None = None,
    knots: Numbers = None,
    intercept: bool = False,
    Boundary_knots: Numbers = (None, None),
) -> Array:
    """R's natural spline: the cubic B-splines that have no curvature at or beyond the boundary."""
    x, first = np.asarray(x, dtype=float), 0 if intercept else 1
    sequence = state.learn("knots", lambda: _knot_sequence(x, df, 2 - first, knots, Boundary_knots, 3))
    splines, ends = b_splines(sequence, 3), sequence[[0, -1]]
    basis = linear_beyond(splines, ends, x)
    rotation = np.linalg.qr(splines(ends, nu=2)[:, first:].T, mode="complete")[0]
    return basis[:, first:] @ rotation[:, 2:]


def linear_beyond(splines: BSpline | PPoly, ends: Array, x: Array) -> Array:
    """Evaluate some splines, and follow their tangents beyond the two ends."""
    inside = np.clip(x, *ends)
    basis, beyond = splines(inside), np.flatnonzero(x != inside)
    basis[beyond] += (x - inside)[beyond, None] * splines(ends, nu=1)[(x[beyond] > ends[1]).astype(int)]
    return basis


def check_width(argument: str, n_columns: float) -> None:
    """Refuse a basis that no design could hold, before it is computed."""
    if n_columns > MOST_COLUMNS:
        raise FormulaError(f"{argument} asks for {n_columns:,.0f} columns, and the limit is {MOST_COLUMNS:,}.")


def b_splines(sequence: Array, degree: int) -> BSpline:
    """Return all the B-splines of a sequence of knots."""
    return BSpline(sequence, np.eye(len(sequence) - degree - 1), degree)


def _knot_sequence(x: Array, df: int | None, least_df: int, knots: Numbers, bounds: Numbers, degree: int) -> Array:
    """Return all knots: the boundary ones repeated, and the inner ones at quantiles unless given."""
    check_width("df", max(df or 0, degree))
    low = np.nanmin(x) if bounds[0] is None else bounds[0]
    high = np.nanmax(x) if bounds[1] is None else bounds[1]
    if knots is None:
        n_inner = 0 if df is None else int(df) - least_df
        if n_inner < 0:
            raise FormulaError(f"df must be at least {least_df}.")
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, n_inner + 2)[1:-1])
    inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if not low < high or np.any((inner < low) | (inner >= high)):
        raise FormulaError(
            f"the knots {inner.tolist()} must lie between the boundary knots {low:g} and {high:g}. "
            "Lower df, or give knots=."
        )
    return np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)]).astype(float)
