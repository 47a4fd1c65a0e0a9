"""Tests of proportionality, which compare the models with and without ``interval:term``.

The model-based test is the likelihood ratio. The robust one, and that of a penalised term, is the score test of
`inference.score_tests`, at the estimate of the smaller model.
"""

import numpy as np
import pandas as pd

from survformula._errors import quietly, warn
from survformula._progress import progress
from survformula._typing import Array
from survformula.families.hazards.fitting import fit_hazards
from survformula.formula.design.encoding import covariate_terms
from survformula.inference.score_tests import EfficientScore
from survformula.inference.uncertainty import Inference
from survformula.numerics.coded import some_columns
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.frailty.search import LEAST_LOG_THETA, Blocks, variances

from .specification import PeriodSpecification

Term = tuple[str, ...]
_NO_EVENTS = 1e-6  # expected events, below which a column informs nothing
_FEW_EVENTS = 5


def proportionality_table(spec: PeriodSpecification, inference: Inference) -> pd.DataFrame:
    """Test each term, and all together. Any interaction of a tested term with the period is first set aside."""
    frame = spec.inputs.sample.frame
    terms = covariate_terms(frame)
    without_period = {term: tuple(name for name in term if name not in frame.deferred) for term in terms}
    testable = [term for term in dict.fromkeys(without_period.values()) if term]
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
            tests[name] = _test(smaller, larger, inference, name)
    return inference.table_of_tests(tests)


def _test(
    smaller: PeriodSpecification, larger: PeriodSpecification, inference: Inference, name: str
) -> tuple[float, float]:
    """Return the statistic that suits the covariance, and its degrees of freedom."""
    is_shared = np.isin(larger.names, smaller.names)
    penalty = _penalty_of_added(larger, is_shared)
    if inference.has_model_based_tests and penalty is None:
        return _ratio(smaller, larger)
    if not set(smaller.names) <= set(larger.names):  # the added terms recode another, so no columns can be held at 0
        statistic, df = _ratio(smaller, larger)
        if df and (caveat := inference.dependence.caveat(f"The test of {name} is a likelihood ratio, which")):
            warn(f"{caveat} Add the terms' margins.")
        return statistic, df
    if name != "GLOBAL" and not inference.has_model_based_tests and _has_sparse_cell(larger, is_shared):
        warn(
            f"A level of {name} has under {_FEW_EVENTS} events in some period, so its robust test and the global one "
            "reject too often. Use fewer cuts, or merge levels."
        )
    score, has_converged = _efficient_score(larger, is_shared)
    if penalty is not None:
        score = score.with_penalty(penalty)
    [(statistic, df)] = inference.score_tests(score, [range(len(score.score))])
    return statistic if has_converged else np.nan, df


def _penalty_of_added(spec: PeriodSpecification, is_shared: Array) -> Array | None:
    """Return the penalty on the added parameters, or None if they have none.

    Each period's departure from the mean curve has the term's own penalty, times that period's share of the events.
    """
    if not spec.inputs.penalty:
        return None
    n_columns, added = len(spec.is_baseline), np.flatnonzero(~is_shared)
    P, column = spec.inputs.penalty.matrix(n_columns), spec.family.column
    same_column = (column[added, None] == column) & is_shared[:n_columns] & (np.diag(P) > 0)
    if not same_column.any():
        return None
    between_periods = np.cov(spec.family.contrast[:, added].T, aweights=spec.totals.events.sum(axis=0), ddof=0)
    return between_periods * (same_column @ P @ same_column.T)


def _efficient_score(spec: PeriodSpecification, is_shared: Array) -> tuple[EfficientScore, bool]:
    """Return the score of the added parameters, and say whether the smaller model converged."""
    fitter, sums = spec.fitter, spec.in_memory
    free, _ = fitter.identified(None, is_shared)
    null = fitter.maximum(None, spec.cold_start * free, free).estimate
    if spec.is_nested:  # a variance of zero is no parameter
        point = fitter.likelihood(None)(null.params)
        free = free & np.append(
            np.ones(len(free) - spec.n_levels, bool), variances(null.params[Blocks.of(spec.n_levels).variances]) > 0
        )
    elif spec.law and null.params[-1] < LEAST_LOG_THETA:
        point, free = fitter.without_frailty(None)(null.params[:-1]), free[:-1]
    else:
        point = fitter.likelihood(None)(null.params)
    U, information, added = point.gradient, point.information, np.flatnonzero(~is_shared)

    def by_row() -> tuple[Array, Array]:
        u = sums.scores(null.params)[:, : len(free)]
        return u @ np.eye(len(free))[:, added], u

    I_cc, C = information[np.ix_(added, added)], invert_positive(information, free)
    score = EfficientScore.of(U[added], U, I_cc, information[added], C, by_row)
    return score.needing(_NO_EVENTS * fitter.reach[added] ** 2), bool(null.converged)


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


def _ratio(smaller: PeriodSpecification, larger: PeriodSpecification) -> tuple[float, float]:
    """Return the likelihood ratio of two models, NaN unless both converge, and its degrees of freedom."""
    with quietly():
        null, full = (fit_hazards(spec, None, MAX_ITERATIONS) for spec in (smaller, larger))
    statistic = max(2 * (full.estimate.loglik - null.estimate.loglik), 0)
    df = int(full.estimate.estimable.sum() - null.estimate.estimable.sum())
    return statistic if full.estimate.converged and null.estimate.converged else np.nan, df
