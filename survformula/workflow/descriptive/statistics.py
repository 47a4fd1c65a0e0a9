"""The numbers of a descriptive table, from the package's own rates, curves and tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survformula._typing import Array
from survformula.families.curves.groups import Groups
from survformula.families.curves.logrank import compare_groups
from survformula.families.curves.naming import Naming
from survformula.families.rates.incidence import IncidenceResults, RateCells
from survformula.formula.cuts import snapped
from survformula.formula.sample import SurvivalData
from survformula.numerics.product_limit import ProductLimit
from survformula.numerics.risksets import RiskSets


def by_level(data: SurvivalData, codes: Array, per: float, times: Array, alpha: float) -> pd.DataFrame:
    """Return a row for each level. Counts and time leave the sampling weights out, and all else has them."""
    groups, weights = Groups(data, codes, pd.RangeIndex(codes.max() + 1), Naming(), []), data.total_weights
    weight = np.bincount(codes, weights)
    columns = {
        "n": groups.sizes().astype(int),
        "share": 100 * weight / weight.sum(),
        "n_event": groups.events().astype(int),
        "percent": 100 * np.bincount(codes, weights * data.event) / weight,
        "time_at_risk": np.bincount(codes, data.frequencies * data.time_at_risk),
    }
    cells = RateCells(groups, np.empty(0), right=True, timefix=False)
    rates = IncidenceResults("", cells, cells.person_time(), alpha, []).table(per).set_index("group")
    risks = {f"risk_{time:g}": per * each for time, each in zip(times, _risks(data, codes, times).T, strict=True)}
    return pd.DataFrame(columns).join(rates[["rate", "lower", "upper"]]).assign(**risks)


def _risks(data: SurvivalData, codes: Array, times: Array) -> Array:
    """Return levels x times of 1 less Kaplan and Meier's estimate; NaN after a level's follow-up, unless it is 1."""
    curve = ProductLimit.of(RiskSets.of(data.start, data.stop, data.event, codes), data.total_weights)
    last = pd.Series(data.stop).groupby(codes).max().to_numpy()
    grid = np.broadcast_to(snapped(times, np.unique(data.stop)), (len(last), len(times)))
    survival = np.append(curve.survival, 1.0)[curve.slots.grid_up_to(grid, np.arange(len(last)))]
    return np.where((grid <= last[:, None]) | (survival == 0), 1 - survival, np.nan)


def logrank_pvalue(data: SurvivalData, codes: Array, names: list[str]) -> float:
    """Test the levels on the rows that have one. Under a design, those rows are a subpopulation.

    A warning calls the levels by their ``names``.
    """
    known = data.take(np.flatnonzero(codes >= 0))
    if codes.max() < 1 or not known.event.any():
        return np.nan
    if known.cluster is not None:
        known = replace(known, cluster=pd.factorize(known.cluster)[0])
    groups = Groups(known, codes[codes >= 0], pd.Index(names), Naming(), [])
    return compare_groups("", groups, "Log-rank", lambda km: np.ones(len(km.n))).pvalue
