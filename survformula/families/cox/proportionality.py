"""The table of tests of proportional hazards, and the scales of time that they use."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedError, choose, warn
from survformula._typing import Array, Numbers
from survformula.formula.sample import SurvivalData
from survformula.inference.hypotheses import chi_square_table
from survformula.inference.score_tests import score_variance
from survformula.inference.units import Units
from survformula.numerics.linalg import independent_columns, quadratic_form
from survformula.numerics.product_limit import ProductLimit
from survformula.numerics.risksets import RiskSets

from .fit import PartialFit
from .ph_test import EfficientScore, grambsch_therneau
from .residuals import CoxState

Transform: TypeAlias = str | Callable[[Array], Numbers]
_FUNCTIONS: dict[str, Callable[[Array], Numbers]] = {"log": np.log, "identity": np.asarray}
_LEAST_SHARE = 1e-9  # of the information about a trend, that must be left once the other parameters are estimated


def transformed_time(data: SurvivalData, times: Array, transform: Transform, stata: bool = False) -> Array:
    """Return ``g(t)`` at event times. Strata and sampling weights play no part in it.

    R ranks an event among all rows and takes Kaplan-Meier just before it. Stata's test, older, ranks it among
    the events and takes Kaplan-Meier at it.
    """
    if callable(transform):
        return _applied(transform, times)
    if choose("transform", transform, ("km", "rank", *_FUNCTIONS)) in _FUNCTIONS:
        return _applied(_FUNCTIONS[transform], times)
    counted = data.event if stata or transform == "km" else np.ones(len(data), dtype=bool)
    curve = ProductLimit.of(RiskSets.of(data.start, data.stop, counted), data.frequencies)
    if transform == "rank":
        values = np.cumsum(curve.d) - (curve.d - 1) / 2
    else:
        values = 1 - (curve.survival if stata else curve.survival_before)
    return values[curve.slots.last_up_to(times)]


def _applied(function: Callable[[Array], Numbers], times: Array) -> Array:
    with np.errstate(all="ignore"):
        g = np.asarray(function(times.copy()), dtype=float)
    if g.shape != times.shape or not np.isfinite(g).all():
        raise DataError("The transform must be finite at every event time. With events at time 0 use 'km' or 'rank'.")
    return g


def proportionality_table(
    fit: PartialFit, terms: dict[str, list[int]], transform: Transform, method: str, units: Units | None
) -> pd.DataFrame:
    """Return the table of `CoxResults.test_ph`, given the columns of each term and the covariance's units."""
    fit.refuse_exact("test_ph()")
    fit.refuse_time_terms("test_ph()", "Test the tt() coefficients themselves.")
    stata = choose("method", method, ("score", "stata")) == "stata"
    estimate, state = fit.estimate, fit.state
    assert isinstance(state, CoxState)
    if not estimate.estimable.any():
        raise ValueError("The model has no coefficients whose proportionality could be tested.")
    g = transformed_time(fit.spec.inputs.rows, state.rows.risksets.slots.time, transform, stata)
    testable = estimate.estimable & (estimate.infinite == 0)
    if estimate.infinite.any():
        warn(f"Infinite estimates are left out of the test: {', '.join(np.array(fit.names)[estimate.infinite != 0])}.")
    covariance = fit.state_covariance() * np.outer(testable, testable)
    if stata and fit.shrinkage is not None:
        raise UndefinedError("method='stata' tests single columns, which a penalised term ties together. Leave it out.")
    if stata and not fit.needs_robust_tests and not fit.form.frailty_law:
        each, overall = grambsch_therneau(state, covariance, g)
        tests = {name: (each[j], int(testable[j])) for j, name in enumerate(fit.names)}
        return _with_rho(chi_square_table(tests | {"GLOBAL": (overall, int(testable.sum()))}), fit, g, testable)
    trend, is_tested = _along_curves(fit, fit.trend_score(g), testable)
    V = trend.variance
    units = units or fit.spec.inputs.units()
    if fit.needs_robust_tests:
        V = score_variance(trend.influence(), units, int(is_tested.sum()))
    overall_test = {"GLOBAL": _score_test(trend, V, np.flatnonzero(is_tested).tolist())}
    if stata:
        by_column = dict(zip(fit.names, _column_tests(trend, V, covariance), strict=True))
        return _with_rho(chi_square_table(by_column | overall_test, units.df), fit, g, testable)
    by_term = {name: _score_test(trend, V, [j for j in columns if is_tested[j]]) for name, columns in terms.items()}
    return chi_square_table(by_term | overall_test, units.df)


def _along_curves(fit: PartialFit, trend: EfficientScore, testable: Array) -> tuple[EfficientScore, Array]:
    """Put in each penalised term's first column the trend of its fitted curve as a whole, and test no other of them."""
    if fit.shrinkage is None:
        return trend, testable
    T, is_tested = np.eye(len(testable)), testable.copy()
    for each in fit.shrinkage.terms:
        T[each.columns, each.term.start] = fit.estimate.params[each.columns]
        is_tested[each.columns] = np.arange(len(each.matrix)) == (0 if testable[each.columns].any() else -1)
    V, I_cc = T.T @ trend.variance @ T, T.T @ trend.unadjusted_variance @ T
    return EfficientScore(trend.score @ T, V, I_cc, lambda: trend.influence() @ T), is_tested


def _with_rho(table: pd.DataFrame, fit: PartialFit, g: Array, testable: Array) -> pd.DataFrame:
    """Add the correlation, over the weighted events, of each column's scaled Schoenfeld residuals with ``g``."""
    rows = fit.state.rows
    w, time = rows.weight[rows.risksets.event], g[rows.risksets.exit[rows.risksets.event]]
    r, time = (each - np.average(each, axis=0, weights=w) for each in (fit.schoenfeld() @ fit.state_covariance(), time))
    with np.errstate(all="ignore"):
        rho = (w * time) @ r / np.sqrt((w @ time**2) * (w @ r**2))
    return table.assign(rho=np.append(np.where(testable, rho, np.nan), np.nan))


def _score_test(trend: EfficientScore, V: Array, columns: list[int]) -> tuple[float, int]:
    """Test those of the columns that can change with time at all; one that is informative at a single time cannot."""
    magnitude = np.diag(trend.unadjusted_variance)[columns]
    can_change = independent_columns(trend.variance[np.ix_(columns, columns)], magnitude, _LEAST_SHARE)
    varying = np.array(columns, dtype=int)[can_change]
    return quadratic_form(trend.score[varying], V[np.ix_(varying, varying)]) if len(varying) else (np.nan, 0)


def _column_tests(trend: EfficientScore, V: Array, C: Array) -> list[tuple[float, int]]:
    """Return the tests of 1994 for the slopes ``C score``, with their exact variance ``C V C``."""
    slopes, slope_variance = C @ trend.score, np.diag(C @ V @ C)
    can_change = np.diag(C @ trend.variance @ C) > _LEAST_SHARE * np.diag(C @ trend.unadjusted_variance @ C)
    return [(slopes[j] ** 2 / slope_variance[j], 1) if can_change[j] else (np.nan, 0) for j in range(len(C))]
