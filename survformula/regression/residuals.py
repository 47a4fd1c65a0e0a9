"""Residuals and the concordance, for any fit. With ``N`` a row's events and ``E`` its expected events::

martingale = N - E
deviance   = sign(N - E) sqrt(2 (N log(N / E) - N + E))
Cox-Snell  = E
dfbeta     = the row's influence on the estimates, times its sampling weight
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from survformula._errors import UndefinedError, choose
from survformula._typing import Array, ColumnLike
from survformula.formula.response import refuse_rows
from survformula.inference.influence import RowInfluence
from survformula.inference.uncertainty import Inference, Statistic

from .fitting.fit import Fit
from .fitting.inputs import Inputs

Kinds: TypeAlias = dict[str, Callable[[], Array]]


def usual_kinds(fit: Fit, excess: float) -> Kinds:
    """Return a function for each kind. Each gives a new array."""
    return {
        "martingale": lambda: fit.observed() - fit.expected(),
        "deviance": lambda: deviance(fit.observed(), fit.expected()),
        "coxsnell": lambda: fit.expected().copy(),
        "coxsnell_modified": lambda: fit.expected() + excess * (fit.observed() == 0),
        "score": fit.scores,
        "dfbeta": lambda: _dfbeta(fit),
        "dfbetas": lambda: _dfbetas(fit),
    }


def deviance(observed: Array, expected: Array) -> Array:
    """Return the deviance residuals."""
    return np.sign(observed - expected) * np.sqrt(2 * np.maximum(special.kl_div(observed, expected), 0))


def _dfbeta(fit: Fit) -> Array:
    change = fit.influence().on_first(len(fit.names))
    if (weights := fit.spec.inputs.rows.weights) is not None:
        change *= weights[:, None]
    return change


def _dfbetas(fit: Fit) -> Array:
    """Return dfbeta in model-based standard errors."""
    change = _dfbeta(fit)
    se = np.sqrt(np.diag(fit.estimate.covariance) / fit.information_scale)
    change /= np.where(se > 0, se, 1)
    return change


def _read_groups(inputs: Inputs, by: ColumnLike) -> pd.Series:
    """Read ``by=`` on the fitted rows."""
    groups = inputs.column(by, "by")
    refuse_rows(groups.isna().to_numpy(), "by= is missing", inputs.rows.index, "Fill it in.")
    return groups.rename(by if isinstance(by, str) else groups.name)


def _summed(values: pd.Series | pd.DataFrame, groups: pd.Series) -> pd.Series | pd.DataFrame:
    """Return the sums within groups, in the order of their labels."""
    return values.groupby(pd.Index(groups), observed=True).sum(min_count=1)


class Concordance(NamedTuple):
    """The share of comparable pairs in which the one with the higher risk fails first, and its standard error."""

    estimate: float
    se: float


def concordance(fit: Fit, inference: Inference) -> Concordance:
    """Return Harrell's concordance, with the standard error that its influence values give."""
    estimate, influence = fit.pairs().concordance()
    return Concordance(estimate, float(inference.standard_errors(Statistic(lambda: RowInfluence(influence)))))


def labelled(fit: Fit, kinds: Kinds, kind: str) -> pd.Series | pd.DataFrame:
    """Return one of some kinds of residual, with the rows' index."""
    data, values = fit.spec.inputs.rows, kinds[choose("kind", kind, [*kinds, "partial"])]()
    if values.ndim == 1:
        return pd.Series(values, data.index, name=kind)
    values[:, ~fit.estimate.estimable] = np.nan
    index = data.index[data.event] if kind in ("schoenfeld", "scaled_schoenfeld") else data.index
    return pd.DataFrame(values, index, fit.names, copy=False)


def by_group(
    inputs: Inputs, by: ColumnLike, kind: str, excess: float, of_rows: Callable[[str], pd.Series | pd.DataFrame],
    observed: Callable[[], pd.Series | pd.DataFrame],
) -> pd.Series | pd.DataFrame:  # fmt: skip
    """Return the residuals of groups, given the rows' residuals of each kind and the rows' ``observed`` events."""
    if "schoenfeld" in kind:
        raise UndefinedError("Schoenfeld residuals belong to event times, so they cannot be summed with by=.")
    groups, values = _read_groups(inputs, by), of_rows(kind)
    if kind not in ("deviance", "coxsnell_modified"):
        return _summed(values, groups)
    N, M = _summed(observed(), groups), _summed(of_rows("martingale"), groups)
    of_totals = deviance(N, N - M) if kind == "deviance" else N - M + excess * (N == 0)
    return of_totals.rename(kind) if isinstance(of_totals, pd.Series) else of_totals
