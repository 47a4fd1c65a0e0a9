"""Residuals, for any fit. With ``N`` a row's events and ``E`` its expected events::

martingale = N - E
deviance   = sign(N - E) sqrt(2 (N log(N / E) - N + E))
Cox-Snell  = E
dfbeta     = the row's influence on the estimates, times its sampling weight
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from survformula._typing import Array, ColumnLike
from survformula.formula.response import refuse_rows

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


def read_groups(inputs: Inputs, by: ColumnLike) -> pd.Series:
    """Read ``by=`` on the fitted rows."""
    groups = inputs.column(by, "by")
    refuse_rows(groups.isna().to_numpy(), "by= is missing", inputs.rows.index, "Fill it in.")
    return groups.rename(by if isinstance(by, str) else groups.name)


def summed(values: pd.Series | pd.DataFrame, groups: pd.Series) -> pd.Series | pd.DataFrame:
    """Return the sums within groups, in the order of their labels."""
    return values.groupby(pd.Index(groups), observed=True).sum(min_count=1)
