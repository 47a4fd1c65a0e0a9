"""Childhood mortality by the synthetic-cohort method of the Guide to DHS Statistics.

Age is cut into segments ``[a, b)`` of 0, 1-2, 3-5, 6-11, 12-23, 24-35, 36-47 and 48-59 months. In the period
``[t0, t1)``, the children who are alive at age ``a`` and pass through the segment were born in three cohorts::

    A   t0 - b <= birth < t0 - a      began it before the period     count for 1/2
    B   t0 - a <= birth < t1 - b      wholly within the period       count for 1
    C   t1 - b <= birth < t1 - a      end it after the period        count for 1/2

Their deaths count likewise, except that those of C count for 1 if the period ends at the interview, since none that
comes later is known. With ``q`` the deaths over the children, a rate is ``1 - product of (1 - q)`` over its segments.
"""

from numbers import Real

import numpy as np
import pandas as pd

from survformula._errors import DataError, count_of, warn
from survformula._typing import Array, Names, TableLike
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.variables.factors import Factor, as_factor, crossed, shown_levels
from survformula.formula.variables.tables import Table
from survformula.inference.totals import SurveyTotals

from .birth_history import BirthHistory

RATES = ("neonatal", "postneonatal", "infant", "child", "under_five")
_EDGES = np.array([0, 1, 3, 6, 12, 24, 36, 48, 60])
_FIRST_MONTH, _FIRST_YEAR, _LATER_YEARS = slice(0, 1), slice(0, 4), slice(4, 8)


def child_mortality(
    data: TableLike,
    birth: str = "b3",
    interview: str = "v008",
    age_at_death: str = "b7",
    years: float = 5,
    by: Names = None,
    design: SurveyDesign | None = None,
    *,
    ending: float = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Return the five rates of childhood mortality that DHS reports publish, per 1,000.

    Parameters
    ----------
    data : table
        A row for each birth, living or dead, also of those long before the period.
    birth, interview : str
        The columns of dates, in century-month codes.
    age_at_death : str
        The column of completed months, missing for the living. If the table has DHS's ``b5``, the two must agree.
    years : float
        The length of the period. It ends with the month before each woman's interview.
    by : str or list of str, optional
        Columns whose levels, or combinations of levels, get rates of their own.
    design : SurveyDesign, optional
        Without one, the births count as a simple random sample.
    ending : float
        How many years before the interview the period ends: 5 gives the period 5-9 years before.
    alpha : float
        0.05 gives 95% limits.

    Returns
    -------
    pandas.DataFrame
        A row for each group and then each of ``neonatal`` (in month 0), ``postneonatal`` (infant less neonatal),
        ``infant``, ``child`` (ages 1 to 4, of those who reach 1) and ``under_five``. The columns are ``estimate``,
        ``se`` by the jackknife over PSUs, and ``lower`` and ``upper`` from t on the design's degrees of freedom.

    References
    ----------
    Croft, T. N., Marshall, A. M. J., Allen, C. K. and others (2018). Guide to DHS Statistics. ICF.

    Examples
    --------
    >>> import survformula as sf
    >>> births = sf.datasets.simulate_survey(2000, seed=1)
    >>> design = sf.SurveyDesign(weights="v005", psu="v021", strata="v022")
    >>> sf.child_mortality(births, design=design).round(1)
                  estimate    se  lower  upper
    rate
    neonatal          33.6   8.1   17.2   50.0
    postneonatal      23.2   6.7    9.6   36.8
    infant            56.8  11.4   33.7   80.0
    child             39.8   9.4   20.6   59.0
    under_five        94.4  11.7   70.5  118.2
    """
    table = Table(data)
    history = BirthHistory.read(table, birth, interview, age_at_death)
    length, before = _whole_months(years, "years", 12), _whole_months(ending, "ending", 0)
    _warn_of_missing_cohorts(history, length + before)
    counts = _deaths_and_children(history, length, before)
    if design is None and "v005" in table.names:
        warn(
            "These rates are unweighted. For those of a DHS report, pass "
            "design=SurveyDesign(weights='v005', psu='v021')."
        )
    survey = SurveyTotals.read(design, table)
    groups, index = _groups(by, table)
    estimate, se = np.hstack([survey.estimates(_rates, counts, groups.codes == k) for k in range(len(groups.levels))])
    if np.isnan(estimate).any():
        warn("Some rates are NaN, as no child of the group was in one of their segments of age during the period.")
    if (np.isnan(se) & ~np.isnan(estimate)).any():
        warn("Some errors are NaN, as a group's children of some segment of age all lie in one PSU. Merge groups.")
    margin = survey.margin(se, alpha)
    columns = {"estimate": estimate, "se": se, "lower": np.maximum(estimate - margin, 0), "upper": estimate + margin}
    return pd.DataFrame(columns, index)


def _whole_months(years: float, option: str, least: int) -> int:
    if (
        not isinstance(years, Real)
        or not least <= 12 * float(years) < np.inf
        or abs(12 * years - round(12 * years)) > 1e-9
    ):
        raise ValueError(f"{option}={years!r} must be a whole number of months, in years, and at least {least // 12}.")
    return round(12 * float(years))


def _warn_of_missing_cohorts(history: BirthHistory, months_back: int) -> None:
    """Warn of missing births: children who enter the last segment of age as the period begins are four years old."""
    if (oldest := np.max(history.interview - history.birth)) < (needed := months_back + _EDGES[-2]):
        warn(
            f"The earliest birth is {oldest:.0f} months before its interview, and this period needs births from "
            f"{needed} months before, so the rates are of a later one. Use the file of all births (DHS's BR, not KR)."
        )


def _deaths_and_children(history: BirthHistory, length: int, before: int) -> Array:
    """Return what each birth counts for among the deaths of each segment, and then among its children."""
    a, b = _EDGES[:-1], _EDGES[1:]
    born, age = history.birth[:, None], history.age_at_death[:, None]
    t1 = history.interview[:, None] - before
    t0 = t1 - length
    A = (t0 - b <= born) & (born < t0 - a)
    B = (t0 - a <= born) & (born < t1 - b)
    C = (t1 - b <= born) & (born < t1 - a)
    reached, died = ~(age < a), (a <= age) & (age < b)
    return np.hstack([died * (A / 2 + B + (C / 2 if before else C)), reached * (A / 2 + B + C / 2)])


def _rates(totals: Array) -> Array:
    """Return the five rates from each row of deaths and children."""
    deaths, children = np.hsplit(totals, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        survival = 1 - deaths / np.where(children > 1e-9 * children.max(initial=0), children, np.nan)
    neonatal, infant, child = (1 - survival[:, ages].prod(axis=1) for ages in (_FIRST_MONTH, _FIRST_YEAR, _LATER_YEARS))
    return 1000 * np.column_stack([neonatal, infant - neonatal, infant, child, 1 - (1 - infant) * (1 - child)])


def _groups(by: Names, table: Table) -> tuple[Factor, pd.Index]:
    """Return each row's group, and the index of the result."""
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    if not names:
        return Factor(np.zeros(len(table), dtype=np.intp), ["all"]), pd.Index(RATES, name="rate")
    groups = crossed([as_factor(table.column(name)).observed() for name in names])
    if not groups.levels:
        raise DataError(f"by={by!r} is missing in every row.")
    if n_missing := int(np.sum(groups.codes < 0)):
        warn(f"by={by!r} is missing in {count_of(n_missing, 'row')}, which no group has.")
    parts = [groups.levels] if len(names) == 1 else [list(part) for part in zip(*groups.levels, strict=True)]
    labels = [pd.Index(shown_levels(part), tupleize_cols=False).repeat(len(RATES)) for part in parts]
    # Levels in their own order, and not the alphabet's, keep the index sorted for pandas.
    codes, levels = zip(*map(pd.factorize, [*labels, pd.Index(RATES * len(groups.levels))]), strict=True)
    return groups, pd.MultiIndex(levels, codes, names=[*names, "rate"])
