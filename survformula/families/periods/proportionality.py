"""Tests of proportionality, which compare the models with and without ``interval:term``.

Without sampling weights the test is the likelihood ratio. With them it is a robust score test. At the estimate of the
smaller model, let ``U`` be the larger model's score, ``u`` a row's part of it and ``I`` its information, split into the
shared parameters ``b`` and the added ones ``c``::

    score     = U_c - I_cb I_bb^-1 U_b
    influence = u_c - I_cb I_bb^-1 u_b
    statistic = score' (sandwich of the influence)^-1 score
"""

import numpy as np
import pandas as pd

from survformula._errors import quietly, warn
from survformula._progress import progress
from survformula._typing import Array
from survformula.families.frailty.boundary import LEAST_LOG_THETA, variances
from survformula.families.hazards.fitting import fit_hazards
from survformula.formula.design.encoding import covariate_terms
from survformula.inference.hypotheses import chi_square_table
from survformula.inference.score_tests import score_variance
from survformula.inference.units import Units
from survformula.numerics.coded import some_columns
from survformula.numerics.linalg import independent_columns, invert_positive, quadratic_form
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.numerics.threads import single_threaded_blas

from .specification import PeriodSpecification

Term = tuple[str, ...]
_LEAST_SHARE = 1e-9  # of a column's information, that must be left once the others are estimated
_NO_EVENTS = 1e-6  # expected events, below which a column informs nothing
_FEW_EVENTS = 5


def proportionality_table(spec: PeriodSpecification, units: Units | None) -> pd.DataFrame:
    """Test each term, and all together. Any interaction of a tested term with the period is first set aside."""
    frame = spec.inputs.sample.frame
    terms = covariate_terms(frame)
    without_period = {term: tuple(name for name in term if name not in frame.deferred) for term in terms}
    penalised = [each.term.name for each in spec.inputs.penalised_terms]
    testable = [term for term in dict.fromkeys(without_period.values()) if term and term[0] not in penalised]
    if penalised:
        warn(f"A penalised term cannot change with the period, so it is not tested: {', '.join(penalised)}.")
    if not testable:
        raise ValueError("The model has no covariates whose proportionality could be tested.")
    tests = {}
    for name, tested in {**{":".join(term): [term] for term in testable}, "GLOBAL": testable}.items():
        proportional = [term for term in terms if without_period[term] not in tested] + tested
        with quietly():
            smaller = spec.with_terms(proportional)
            larger = spec.with_terms(proportional + [(spec.interval, *term) for term in tested])
        smaller, larger = (each.with_strengths(spec.inputs.strengths) for each in (smaller, larger))
        with progress(f"Testing {name}"), single_threaded_blas, np.errstate(all="ignore"):
            tests[name] = _test(smaller, larger, units or spec.inputs.units(), name)
    return chi_square_table(tests, spec.inputs.units().df)


def _test(smaller: PeriodSpecification, larger: PeriodSpecification, units: Units, name: str) -> tuple[float, int]:
    """Return the statistic that suits the weights, and its degrees of freedom."""
    data = larger.inputs.rows
    if data.weights is None:
        return _ratio(smaller, larger)
    if not set(smaller.names) <= set(larger.names):  # the added terms recode another, so no columns can be held at 0
        statistic, df = _ratio(smaller, larger)
        if df:
            warn(f"The test of {name} is a likelihood ratio that ignores the weighting. Add the terms' margins.")
        return statistic / np.average(data.weights, weights=data.frequencies), df
    is_shared = np.isin(larger.names, smaller.names)
    if name != "GLOBAL" and _has_sparse_cell(larger, is_shared):
        warn(
            f"A level of {name} has under {_FEW_EVENTS} events in some period, so its robust test and the global one "
            "reject too often. Use fewer cuts, or merge levels."
        )
    return _robust_score_test(larger, is_shared, units)


def _robust_score_test(spec: PeriodSpecification, is_shared: Array, units: Units) -> tuple[float, int]:
    """Return the module's statistic, NaN unless the smaller model converges, and its degrees of freedom."""
    fitter, sums = spec.fitter, spec.in_memory
    free, _ = fitter.identified(None, is_shared)
    null = fitter.maximum(None, spec.cold_start * free, free).estimate
    if spec.is_nested:  # a variance of zero is no parameter
        point = fitter.likelihood(None)(null.params)
        free = free & np.append(np.ones(len(free) - spec.n_levels, bool), variances(null.params[-spec.n_levels :]) > 0)
    elif spec.law and null.params[-1] < LEAST_LOG_THETA:
        point, free = fitter.without_frailty(None)(null.params[:-1]), free[:-1]
    else:
        point = fitter.likelihood(None)(null.params)
    information, added = point.information, np.flatnonzero(~is_shared)
    projection = information[added] @ invert_positive(information, free)
    I_cc = information[np.ix_(added, added)]
    least_information = _NO_EVENTS * spec.row_sums.weight.mean() * fitter.reach[added] ** 2
    magnitude = np.maximum(np.diag(I_cc), least_information / _LEAST_SHARE)
    keep = independent_columns(I_cc - projection @ information[:, added], magnitude, _LEAST_SHARE)
    if not (keep.any() and null.converged):
        return np.nan, int(keep.sum())
    efficient = (np.eye(len(free))[added] - projection)[keep]
    influence = sums.scores(null.params)[:, : len(free)] @ efficient.T
    return quadratic_form(efficient @ point.gradient, score_variance(influence, units, int(keep.sum())))


def _has_sparse_cell(spec: PeriodSpecification, is_shared: Array) -> bool:
    """Say whether a tested level is at risk in a period that has events, but has few itself.

    The sandwich measures a cell's variance by its own events, so it is far too small where those are few by chance.
    """
    data = spec.inputs.rows
    columns = some_columns(data.X, np.unique(spec.family.column[np.flatnonzero(~is_shared)]))
    is_indicator = np.isin(columns, (0, 1)).all(axis=0)
    in_level = columns[:, is_indicator] == 1
    levels = [*in_level.T, ~in_level.any(axis=1)]  # the last is the reference level or, without levels, every row
    has_events = spec.totals.events.sum(axis=0) > 0
    for level in levels:
        events, time = spec.row_hazards.totals(data.events, data.frequencies * level, None, 1)
        if np.any(has_events & (time > 0) & (events < _FEW_EVENTS)):
            return True
    return False


def _ratio(smaller: PeriodSpecification, larger: PeriodSpecification) -> tuple[float, int]:
    """Return the likelihood ratio of two models, NaN unless both converge, and its degrees of freedom."""
    with quietly():
        null, full = (fit_hazards(spec, None, MAX_ITERATIONS) for spec in (smaller, larger))
    statistic = max(2 * (full.estimate.loglik - null.estimate.loglik), 0)
    df = int(full.estimate.estimable.sum() - null.estimate.estimable.sum())
    return statistic if full.estimate.converged and null.estimate.converged else np.nan, df
