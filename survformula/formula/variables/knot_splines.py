"""Two more bases of the natural cubic spline: R's ``nsk``, and Harrell's ``rcs``.

References
----------
Harrell, F. E. (2015). Regression Modeling Strategies, 2nd edition, section 2.4. Springer.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from survformula._errors import FormulaError
from survformula._typing import Array, Numbers

from .bases import check_width, linear_beyond
from .traits import State, formula_function

_HEAPED = 0.05  # the share of the rows at one value that makes it a heap
_FEW_ROWS = 100


@formula_function("numbers", learns=True)
def nsk(
    state: State, x: Numbers, df: int | None = None, knots: Numbers = None, intercept: bool = False, b: float = 0.05,
    Boundary_knots: Numbers = (),
) -> Array:  # fmt: skip
    """R's natural spline whose coefficients are its heights at the knots, above that at the first."""
    x = np.asarray(x, dtype=float)
    at = state.learn("knots", lambda: _nsk_knots(x, df, knots, intercept, _boundary(x, b, Boundary_knots)))
    heights = CubicSpline(at, np.eye(len(at)), bc_type="natural")
    return linear_beyond(heights, at[[0, -1]], x)[:, 0 if intercept else 1 :]


def _boundary(x: Array, b: float, given: Numbers) -> Array:
    """``TRUE`` asks for the range of the data, and ``FALSE`` or ``NULL`` for the outer ones of the given knots."""
    if given is None or isinstance(given, bool):
        return np.quantile(x, [0, 1]) if given else np.empty(0)
    return np.sort(np.asarray(given, dtype=float)) if np.size(given) else np.quantile(x, [b, 1 - b])


def _nsk_knots(x: Array, df: int | None, knots: Numbers, intercept: bool, boundary: Array) -> Array:
    """A boundary knot gives way to a given knot that lies beyond it."""
    if knots is not None:
        inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
        outer = [*boundary[:1][boundary[:1] < inner[0]], *boundary[1:][boundary[1:] > inner[-1]]]
        return _distinct(np.sort([*inner, *outer]), least=2)
    if len(boundary) != 2:
        raise FormulaError("give knots=, or two Boundary.knots.")
    check_width("df", df or 0)
    shares = np.linspace(0, 1, max(int(df or 1) + 1 - intercept, 2))[1:-1]
    inner = np.quantile(x[(x >= boundary[0]) & (x <= boundary[1])], shares)
    return _distinct(np.sort([*inner, *boundary]), least=2)


def _distinct(knots: Array, least: int) -> Array:
    if len(knots) < least or not np.all(np.diff(knots) > 0):
        raise FormulaError(
            f"the knots {knots.tolist()} must be {least} or more distinct values. Ask for fewer, or list them."
        )
    return knots


@formula_function("numbers", learns=True)
def rcs(state: State, x: Numbers, parms: Numbers = 5) -> Array:
    """Harrell's restricted cubic spline, with so many knots ``t``, or with these.

    Its columns are ``x`` and, for each knot ``j`` but the last two, with ``c(j) = max(x - t[j], 0)^3``::

        (c(j) - c(k-1) (t[k] - t[j]) / (t[k] - t[k-1]) + c(k) (t[k-1] - t[j]) / (t[k] - t[k-1])) / (t[k] - t[1])^2
    """
    x = np.asarray(x, dtype=float)
    t = state.learn("knots", lambda: _rcs_knots(state, x, np.atleast_1d(np.asarray(parms, dtype=float))))
    c = np.maximum(x[:, None] - t, 0) ** 3
    tails = (c[:, -1:] * (t[-2] - t[:-2]) - c[:, -2:-1] * (t[-1] - t[:-2])) / (t[-1] - t[-2])
    return np.column_stack([x, (c[:, :-2] + tails) / (t[-1] - t[0]) ** 2])


def _rcs_knots(state: State, x: Array, parms: Array) -> Array:
    if len(parms) > 1:
        return _distinct(np.sort(parms), least=3)
    if (k := int(parms[0])) < 3:
        raise FormulaError("there must be 3 or more knots.")
    check_width("the number of knots", k)
    knots = np.unique(_default_knots(x, k))
    if 3 <= len(knots) < k:
        state.cautions.append(f"ties leave {len(knots)} distinct knots of the {k} asked for: {knots.tolist()}.")
    return _distinct(knots, least=3)


def _default_knots(x: Array, k: int) -> Array:
    """Return equally spaced quantiles. A heap at an end, and nowhere else, takes a knot at the value beside it."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= k + 2:
        return values[1:-1]
    is_heap = counts >= _HEAPED * len(x)
    at_low, at_high = (bool(is_heap[end] and not is_heap[1:-1].any()) for end in (0, -1))
    rest = x[(x >= values[2 * at_low]) & (x <= values[-1 - 2 * at_high])]
    outer, n_rest = 0.1 if k == 3 else 0.05 if k <= 6 else 0.025, k - at_low - at_high
    shares = np.linspace(outer, 1 - outer, n_rest) if n_rest > 2 else [0.5, 1 - outer][:n_rest]
    knots = np.quantile(rest, shares)
    if len(rest) < _FEW_ROWS and len(rest) >= 10:  # the outer knots are then the fifth values from the ends
        fifth = np.sort(rest)[[4, -5]]
        knots[0], knots[-1] = knots[0] if at_low else fifth[0], knots[-1] if at_high else fifth[1]
    return np.concatenate([values[1 : 1 + at_low], knots, values[-2 : len(values) - 2 + at_high]])
