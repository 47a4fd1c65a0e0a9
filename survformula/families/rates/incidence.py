"""Incidence rates, and their results.

Exact limits for Poisson counts (Garwood 1936), and for the ratio of two (Clopper and Pearson 1934).

Given their sum, the first of two counts is binomial, with odds of the rate ratio times the ratio of person-time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Never

import numpy as np
import pandas as pd
from scipy import special

from survformula._errors import UndefinedError, choose, reject_unknown
from survformula._typing import Array, ColumnLike, Missing, Numbers, Option, TableLike
from survformula.families.curves.groups import Groups, design_df, grouped_rows
from survformula.families.curves.naming import Printed
from survformula.families.curves.records import GROUPS
from survformula.formula.cuts import Intervals, read_cuts, snapped
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import critical_value
from survformula.regression.fitting.reading import FromFormula
from survformula.regression.prediction.curves import check_per
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.reporting.render import Report
from survformula.storage.layouts import FLAG, NUMBER, TEXT, TEXTS, Layout, floats, header
from survformula.storage.records import Fields, Record

from .person_time import PersonTime

FAMILY, VERSION = "incidence_rates", 1
_METHODS = ("log", "exact")


@dataclass(frozen=True, eq=False)
class RateCells:
    """Rows in groups, and the intervals that their follow-up is cut into."""

    groups: Groups
    cuts: Array
    right: bool
    timefix: bool

    @property
    def intervals(self) -> Intervals:
        """The intervals of time, which run from zero or from an earlier entry."""
        return Intervals(np.concatenate([[min(0.0, self.groups.data.entry.min())], self.cuts, [np.inf]]), self.right)

    def person_time(self) -> PersonTime:
        """Count the events and the time in each cell."""
        data, cuts = self.groups.data, self.cuts if self.timefix else np.empty(0)
        return PersonTime.of(self.groups, self.intervals, snapped(data.entry, cuts), snapped(data.stop, cuts))

    def labels(self) -> pd.DataFrame:
        """Return the group of each cell and, if there are cuts, its interval."""
        intervals, n_groups = self.intervals, len(self.groups.labels)
        table = pd.DataFrame({"group": self.groups.labels.repeat(len(self.cuts) + 1)})
        columns = {"interval": np.array(intervals.labels), "start": intervals.edges[:-1], "stop": intervals.edges[1:]}
        return table.assign(**{name: np.tile(each, n_groups) for name, each in columns.items() if len(self.cuts)})


class IncidenceRates(FromFormula):
    """Events over person-time, by group and interval: as Stata's ``stptime`` and ``strate``, and R's ``pyears``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex"``, or ``~ 1`` for one rate. ``Surv(start, stop, event)`` gives late entry.
        Errors are Poisson's, or robust with ``cluster(id)``, ``weights=`` or ``design=``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    cuts : list of float, optional
        The boundaries after zero; intervals are ``(a, b]``, and the last is open-ended. By default there is one.
    right : bool
        False gives intervals ``[a, b)``, for ages in completed months: an event at a cut falls after it.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II: The Design and Analysis of
    Cohort Studies. IARC.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> rates = sf.IncidenceRates("Surv(time, status == 2) ~ sex", lung).fit()
    >>> rates.table(per=1000)[["group", "rate", "lower", "upper"]].round(2)
       group  rate  lower  upper
    0      1  2.87   2.38   3.45
    1      2  1.74   1.33   2.27
    """

    def __init__(
        self, formula: str, data: TableLike, cuts: Numbers = None, *, right: bool = True, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        boundaries = read_cuts([] if cuts is None else cuts)
        frame = self._read(formula, data, options)
        self._formula = formula
        self._cells = RateCells(grouped_rows(frame), boundaries, bool(right), frame.timefix)

    def fit(self, alpha: float = 0.05, **unknown: Option) -> "IncidenceResults":
        """Count the events and the time.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        IncidenceResults
        """
        reject_unknown(unknown, ("alpha",), "fit()")
        critical_value(alpha)
        groups, counts = self._cells.groups, self._cells.person_time()
        notes = groups.all_notes()
        return IncidenceResults(self.formula, self._cells, counts, alpha, notes)


class IncidenceResults(Printed):
    """Incidence rates.

    Attributes
    ----------
    nobs, n_events : int
        The rows used, and their events.
    """

    def __init__(self, formula: str, cells: RateCells, counts: PersonTime, alpha: float, notes: list[str]) -> None:
        self._formula, self._cells, self._counts = formula, cells, counts
        self._alpha, self._notes = alpha, notes
        self.nobs = int(cells.groups.sizes().sum())
        self.n_events = int(cells.groups.events().sum())

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design, on which the limits use t."""
        return design_df(self._counts.inference.df)

    def _record(self) -> Record:
        return _RECORD.write(formula=self._formula, cells=self._cells, alpha=self._alpha, notes=self._notes)

    def _is_exact(self, method: str) -> bool:
        is_exact = choose("method", method, _METHODS) == "exact"
        if is_exact and not self._counts.inference.is_model_based:
            raise UndefinedError(
                "method='exact' takes the events to be Poisson, which with weights, clusters or a design they are not. "
                "Use method='log'."
            )
        return is_exact

    def _log_limits(self, estimate: Array, log_se: Array) -> tuple[Array, Array]:
        factor = np.exp(self._counts.inference.margin(log_se, self._alpha))
        return estimate / factor, estimate * factor

    def table(self, per: float = 1, method: str = "log") -> pd.DataFrame:
        """Return the incidence rates.

        Parameters
        ----------
        per : float
            The rate is per so many units of time at risk.
        method : {"log", "exact"}
            Limits that are symmetric in the log, which a cell without events lacks; or exact Poisson limits.

        Returns
        -------
        pandas.DataFrame
            A row for each group and each interval in which anyone is at risk: ``group``; with cuts ``interval``,
            ``start`` and ``stop``; ``n_event``, ``time_at_risk``, ``rate``, ``se``, ``lower`` and ``upper``. With
            sampling weights the events and the time are sums of weights, and ``attrs["weighted"]`` lists them.
        """
        check_per(per)
        D, T, is_weighted = self._counts.D, self._counts.T, self._cells.groups.data.weights is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            rate, log_se = per * D / T, np.sqrt(self._counts.log_rate_variance())
            lower, upper = self._log_limits(rate, log_se)
            if self._is_exact(method):
                lower, upper = (per * limit / T for limit in count_limits(D, self._alpha))
            columns = {"n_event": D if is_weighted else np.round(D).astype(int), "time_at_risk": T, "rate": rate}
            table = self._cells.labels().assign(**columns, se=rate * log_se, lower=lower, upper=upper)
        if is_weighted:
            table.attrs["weighted"] = ["n_event", "time_at_risk"]
        return table[D + T > 0].reset_index(drop=True)

    def ratios(self, method: str = "log") -> pd.DataFrame:
        """Return the ratio of each later group's rate to the first group's, in each interval.

        Parameters
        ----------
        method : {"log", "exact"}
            Wald's limits and test of the log ratio; or the exact ones, given the two groups' total of events.

        Returns
        -------
        pandas.DataFrame
            A row for each group and each interval in which both groups are at risk, labelled as in `table`: ``ratio``,
            ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        K, n_later = self._counts.n_intervals, len(self._cells.groups.labels) - 1
        if not n_later:
            raise UndefinedError("ratios() needs two or more groups. Put a factor on the right of the formula.")
        (D, D0), (T, T0) = ((each[K:], np.tile(each[:K], n_later)) for each in (self._counts.D, self._counts.T))
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate, log_se = (D / T) / (D0 / T0), np.sqrt(self._counts.log_ratio_variance())
            lower, upper = self._log_limits(estimate, log_se)
            pvalue = self._counts.inference.pvalue(np.log(estimate) / log_se)
            if self._is_exact(method):
                lower, upper = (odds * T0 / T for odds in odds_limits(D, D0, self._alpha))
                pvalue = equal_rates_pvalue(D, D0, T / (T + T0))
            table = self._cells.labels()[K:].assign(ratio=estimate, se=estimate * log_se, lower=lower, upper=upper)
        return table.assign(pvalue=pvalue)[(T > 0) & (T0 > 0)].reset_index(drop=True)

    def summary(self, per: float = 1000, method: str = "log") -> Report:
        """Return the rates for printing.

        Parameters
        ----------
        per, method
            As for `table`.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        table = self._cells.groups.naming.in_words(self.table(per, method))
        names = [name for name in ("group", "interval") if name in table]
        digits = 2 if per > 1 and table.rate[table.rate > 0].min() >= 1 else 4
        rows = [
            [*(str(row[name]) for name in names), f"{row['n_event']:,.0f}", _time_text(row["time_at_risk"])]
            + [number(row[name], digits) for name in ("rate", "lower", "upper")]
            for row in table.to_dict("records")
        ]
        rate = "rate" if per == 1 else f"rate per {per:,g}"
        header = [
            self._cells.groups.naming.title,
            *names[1:],
            "events",
            "time at risk",
            rate,
            *limit_headings(self._alpha),
        ]
        notes = [*self._notes, "Limits are exact." if method == "exact" else "Limits are symmetric in the log rate."]
        if table.attrs:
            notes.append("The events and the time at risk are weighted.")
        return Report("Incidence rates", [Block(rows, "l" * len(names) + "rrrrr", header)], notes, self._formula)


def _time_text(time: float) -> str:
    return f"{time:,.0f}" if time >= 1000 else f"{time:.4g}"


_CELLS = Layout(
    RateCells, groups=GROUPS, cuts=floats(None), closed_on_right=FLAG.of("right"), ties_near_times=FLAG.of("timefix")
)
_RECORD = Layout(
    lambda formula, cells, alpha, notes: IncidenceResults(formula, cells, cells.person_time(), alpha, notes),
    **header(FAMILY, VERSION),
    formula=TEXT,
    cells=_CELLS.spread,
    alpha=NUMBER,
    notes=TEXTS,
)


def open_fit(fields: Fields) -> IncidenceResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)


def count_limits(D: Array, alpha: float) -> tuple[Array, Array]:
    """Return the means at which ``D`` or more, and ``D`` or fewer, have the chance ``alpha / 2``."""
    return np.where(D > 0, special.gammaincinv(np.maximum(D, 1), alpha / 2), 0.0), special.gammaincinv(
        D + 1, 1 - alpha / 2
    )


def odds_limits(D: Array, D0: Array, alpha: float) -> tuple[Array, Array]:
    """Return limits for the ratio of the means of ``D`` and ``D0``."""
    lower = np.where(D > 0, special.betaincinv(np.maximum(D, 1), D0 + 1, alpha / 2), 0.0)
    upper = np.where(D0 > 0, special.betaincinv(D + 1, np.maximum(D0, 1), 1 - alpha / 2), 1.0)
    return lower / (1 - lower), upper / (1 - upper)


def equal_rates_pvalue(D: Array, D0: Array, share: Array) -> Array:
    """Return twice the smaller tail of ``D``, whose chance under equal rates is its ``share`` of the time."""
    n = (D + D0).astype(int)
    at_most, at_least = special.bdtr(D, n, share), special.bdtr(D0, n, 1 - share)
    return np.minimum(2 * np.minimum(at_most, at_least), 1.0)
