"""The log-rank test and its weighted relatives.

At each event time in a stratum, ``d`` of the ``n`` at risk die, a group has the share ``p`` of those at risk, and the
test gives the time a weight ``K``. With sums over times, and ``O`` a group's own deaths::

    U    = sum of K (O - p d)
    V    = sum of K^2 d (n - d) / (n - 1) (diag(p) - p p')        the hypergeometric variance
    chi2 = U' V^- U

With weights, clusters or a design, the counts are weighted and ``V`` is the `variance` of a row's influence on ``U``.
With ``e`` marking its group, that is the sum of ``K (e - p) (dN - d / n)`` while it is at risk.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Never

import numpy as np
import pandas as pd

from survformula._errors import DataError, check_size, choose
from survformula._typing import Array, ColumnLike, Missing, Option, TableLike
from survformula.formula.frame import FormulaSupport, row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import wald_test
from survformula.inference.influence import RowInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ProductLimit, ratio
from survformula.numerics.risksets import RiskSets, at_slots
from survformula.regression.fitting.reading import read_frame
from survformula.reporting.blocks import Block
from survformula.reporting.render import Report
from survformula.storage.layouts import INTEGER, NUMBER, TEXT, Layout, data_frame, header
from survformula.storage.records import Fields, Record

from .groups import Caption, Groups, design_df, grouped_rows
from .naming import Printed
from .records import CAPTION

FAMILY, VERSION = "logrank", 1
# Each method's name, and its K from the pooled curve and Fleming and Harrington's two powers.
_WEIGHTS: dict[str, tuple[str, Callable[[ProductLimit, float, float], Array]]] = {
    "logrank": ("Log-rank", lambda km, *_: np.ones(len(km.n))),
    "wilcoxon": ("Wilcoxon (Breslow-Gehan)", lambda km, *_: km.n),
    "tarone-ware": ("Tarone-Ware", lambda km, *_: np.sqrt(km.n)),
    "peto": ("Peto-Peto-Prentice", lambda km, *_: ProductLimit(km.slots, km.n + 1, km.d).survival),
    "fleming-harrington": (
        "Fleming-Harrington",
        lambda km, rho, gamma: km.survival_before**rho * (1 - km.survival_before) ** gamma,
    ),
}


class LogrankTest(Printed):
    """The outcome of `logrank_test`.

    Attributes
    ----------
    statistic, df, pvalue
        The chi-square test. With a survey design, the p-value is that of ``F = statistic / df``.
    table : pandas.DataFrame
        For each group: ``n`` rows, and the ``observed`` and ``expected`` events, without the test's weights.
        Sampling weights count in both, rescaled to a mean of 1.
    """

    def __init__(
        self, caption: Caption, name: str, statistic: float, df: int, df_design: float | None, table: pd.DataFrame
    ) -> None:
        self._caption = caption
        self._test = wald_test(name, statistic, df, df_design)
        self._df_design = df_design
        self.statistic = float(statistic)
        self.df = int(df)
        self.pvalue = self._test.pvalue
        self.table = table

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design."""
        return design_df(self._df_design)

    def _record(self) -> Record:
        return _RECORD.write(
            caption=self._caption,
            test=self._test,
            statistic=self.statistic,
            df_design=self._df_design,
            table=self.table,
        )

    def summary(self) -> Report:
        """Return the counts and the test.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        formula, naming, notes = self._caption
        rows = [
            [naming.group(label), f"{n:,}", f"{seen:,}" if seen == int(seen) else f"{seen:,.2f}", f"{due:,.2f}"]
            for label, n, seen, due in self.table.itertuples()
        ]
        blocks = [Block(rows, "lrrr", [naming.title, "rows", "observed", "expected"]), Block([[repr(self._test)]], "l")]
        return Report("Test of equal survival", blocks, notes, formula)


_TABLE = data_frame("group", "n", "observed", "expected").converted(
    lambda own: own.reset_index(names="group"), lambda own: own.set_index("group")
)
_RECORD = Layout(
    lambda caption, name, statistic, df, df_design, table: LogrankTest(caption, name, statistic, df, df_design, table),
    **header(FAMILY, VERSION),
    caption=CAPTION.spread,
    test=TEXT.of("test.name"),
    statistic=NUMBER,
    degrees_of_freedom=INTEGER.or_null.of("df_design"),
    df=INTEGER.of("test.df"),
    table=_TABLE,
)


def open_fit(fields: Fields) -> LogrankTest:
    """Return the results in a saved record."""
    return _RECORD.read(fields)


def logrank_test(
    formula: str, data: TableLike, method: str = "logrank", *, rho: float | None = None, gamma: float | None = None,
    weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
    subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None,
    **unknown: Never,
) -> LogrankTest:  # fmt: skip
    """Test whether groups have the same survival.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ arm + strata(site)"``. Several variables are crossed. With
        ``cluster(id)``, ``weights=`` or ``design=`` the variance is linearised.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    method : {"logrank", "wilcoxon", "tarone-ware", "peto", "fleming-harrington"}
        The weight of an event time: 1; the number at risk ``n``; its root; the product of ``1 - d / (n + 1)``; or
        ``S^rho (1 - S)^gamma``, with ``S`` the stratum's Kaplan-Meier estimate just before it.
    rho, gamma : float, optional
        For Fleming-Harrington, which needs at least one of them; the other is 0.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    Returns
    -------
    LogrankTest

    References
    ----------
    Harrington, D. P. and Fleming, T. R. (1982). A class of rank test procedures for censored survival data. Biometrika,
    69, 553-566.

    Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> test = sf.logrank_test("Surv(time, status == 2) ~ sex", lung)
    >>> print(f"{test.statistic:.2f}, p = {test.pvalue:.4f}")
    10.33, p = 0.0013
    """
    options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
    name, weigh = _WEIGHTS[choose("method", method, _WEIGHTS)]
    has_powers = rho is not None or gamma is not None
    rho, gamma = rho or 0, gamma or 0
    if (method == "fleming-harrington") != has_powers or min(rho, gamma) < 0:
        raise ValueError(
            "method='fleming-harrington' goes with rho= or gamma=, each 0 or more, such as rho=1, gamma=0."
        )
    name = f"{name}({rho:g}, {gamma:g})" if has_powers else name
    return compare_groups(formula, _groups(formula, data, options), name, lambda km: weigh(km, rho, gamma))


def compare_groups(formula: str, groups: Groups, name: str, weigh: Callable[[ProductLimit], Array]) -> LogrankTest:
    """Return the test of some groups, given the function that finds ``K`` from the pooled curve."""
    rows = groups.data.with_weights_over(groups.data.mean_weight)  # Peto's n + 1 counts rows
    groups = replace(groups, data=rows)
    sets = RiskSets.of(rows.start, rows.stop, rows.event, rows.strata)
    pooled = ProductLimit.of(sets, groups.data.total_weights)
    p = _shares(groups, sets, pooled.n)
    notes = groups.all_notes(len(groups.labels) - 1)
    statistic, df = _statistic(groups, sets, pooled, p, weigh(pooled))
    observed = np.bincount(groups.codes, groups.data.total_weights * rows.event)
    if rows.weights is None:
        observed = np.round(observed).astype(int)
    else:
        notes.append("Observed and expected events are weighted, by weights of mean 1.")
    table = pd.DataFrame(
        {"n": groups.sizes().astype(int), "observed": observed, "expected": p @ pooled.d}, groups.labels
    )
    return LogrankTest(Caption(formula, groups.naming, notes), name, statistic, df, groups.inference.df, table)


def _groups(formula: str, data: TableLike, options: dict[str, Option]) -> Groups:
    """Read the groups, of which there must be two."""
    frame = read_frame(formula, data, options, FormulaSupport("logrank_test", ("strata", "cluster")), logrank_test)
    groups = grouped_rows(frame, specials=(None,))
    if len(groups.labels) < 2 or not groups.data.event.any():
        raise DataError(f"{formula!r} must give two or more groups, and some events, for there to be a test.")
    return groups


def _shares(groups: Groups, sets: RiskSets, n: Array) -> Array:
    """Return ``p``, with a row for each group and a column for each slot."""
    check_size(2 * len(n) * len(groups.labels), f"A test of {len(groups.labels):,} groups", "Merge groups.")
    counts = groups.data.total_weights
    members = (np.flatnonzero(groups.codes == k) for k in range(len(groups.labels)))
    return np.array([sets[rows].at_risk(counts[rows]) / n for rows in members])


def _statistic(groups: Groups, sets: RiskSets, pooled: ProductLimit, p: Array, K: Array) -> tuple[float, int]:
    """Return ``U' V^- U`` and the rank of ``V``."""
    n, d = pooled.n, pooled.d
    U = np.bincount(groups.codes, groups.data.total_weights * at_slots(K, sets.death_slot)) - p @ (K * d)

    def hypergeometric_variance() -> Array:
        spread = K**2 * d * ratio(n - d, n - 1)
        return np.diag(p @ spread) - (p * spread) @ p.T

    score = Statistic(lambda: RowInfluence(_influence(groups, sets, pooled.hazard, p, K)), hypergeometric_variance)
    return groups.score_test(U, groups.inference.variance(score), p @ (K**2 * d), groups.events(), p @ d)


def _influence(groups: Groups, sets: RiskSets, hazard: Array, p: Array, K: Array) -> Array:
    """Return each row's influence on ``U``, with a column for each group."""
    check_size(2 * len(sets) * len(p), f"A robust test of {len(p):,} groups", "Merge groups.")

    def martingale_sum(values: Array) -> Array:
        """The sum of ``values (dN - hazard)`` while each row is at risk."""
        return at_slots(values, sets.death_slot) - sets.totals(values * hazard)

    phi = np.column_stack([-martingale_sum(K * share) for share in p])
    phi[np.arange(len(sets)), groups.codes] += martingale_sum(K)
    return phi
