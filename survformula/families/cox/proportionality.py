"""The table of tests of proportional hazards, and the scales of time that they use."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedError, choose, warn
from survformula._typing import Array, Numbers
from survformula.formula.sample import SurvivalData
from survformula.inference.hypotheses import chi_square_table
from survformula.inference.uncertainty import Inference
from survformula.numerics.product_limit import ProductLimit
from survformula.numerics.risksets import RiskSets

from .fit import PartialFit
from .ph_test import grambsch_therneau
from .residuals import CoxState

Transform: TypeAlias = str | Callable[[Array], Numbers]
_FUNCTIONS: dict[str, Callable[[Array], Numbers]] = {"log": np.log, "identity": np.asarray}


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
    fit: PartialFit, terms: dict[str, list[int]], transform: Transform, method: str, inference: Inference
) -> pd.DataFrame:
    """Return the table of `CoxResults.test_ph`, given the columns of each term."""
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
    tested = np.flatnonzero(testable).tolist()
    if stata and inference.has_model_based_tests and not fit.likelihood_kind.frailty_law:
        each, overall = grambsch_therneau(state, covariance, g)
        tests = {name: (each[j], int(testable[j])) for j, name in enumerate(fit.names)}
        return _with_rho(chi_square_table(tests | {"GLOBAL": (overall, len(tested))}), fit, g, testable)
    trend = fit.trend_score(g).with_rows_summed(fit.of_own_rows)
    if fit.shrinkage is not None:  # a term's trend has the term's own penalty, and so its degrees of freedom
        trend = replace(trend, penalty=fit.spec.inputs.penalty.matrix(len(testable)), df=fit.shrinkage.df_of_parameter)
    hypotheses = {name: [j for j in columns if testable[j]] for name, columns in terms.items()}
    if stata:  # the tests of 1994 are of the slopes ``C score``, here with their exact variance
        trend = trend.combined(np.vstack([np.eye(len(testable)), covariance]))
        hypotheses = {name: [len(testable) + j] for j, name in enumerate(fit.names)}
    hypotheses["GLOBAL"] = tested
    found = inference.score_tests(trend, list(hypotheses.values()))
    table = inference.table_of_tests(dict(zip(hypotheses, found, strict=True)))
    return _with_rho(table, fit, g, testable) if stata else table


def _with_rho(table: pd.DataFrame, fit: PartialFit, g: Array, testable: Array) -> pd.DataFrame:
    """Add the correlation, over the weighted events, of each column's scaled Schoenfeld residuals with ``g``."""
    rows = fit.state.rows
    w, time = rows.weight[rows.risksets.event], g[rows.risksets.exit[rows.risksets.event]]
    r, time = (each - np.average(each, axis=0, weights=w) for each in (fit.schoenfeld() @ fit.state_covariance(), time))
    with np.errstate(all="ignore"):
        rho = (w * time) @ r / np.sqrt((w @ time**2) * (w @ r**2))
    return table.assign(rho=np.append(np.where(testable, rho, np.nan), np.nan))
