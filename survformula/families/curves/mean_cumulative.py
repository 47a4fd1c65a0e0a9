"""The mean number of recurrent events: the running sum of ``d / n``, with a robust variance over subjects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Never

import pandas as pd

from survformula._typing import Array, ColumnLike, Missing, Numbers, TableLike
from survformula.formula.frame import row_options
from survformula.formula.history import read_history, require_start_stop, subject_expression
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import critical_value
from survformula.numerics.risksets import at_slots
from survformula.regression.fitting.reading import FromFormula
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.reporting.render import Report
from survformula.storage.layouts import NUMBER, TEXT, TEXTS, Layout, floats, header
from survformula.storage.records import Fields, Record

from .counts import Counts
from .groups import design_df, grouped_rows
from .naming import Printed
from .records import COUNTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAMILY, VERSION = "mean_cumulative", 1


@dataclass(frozen=True, eq=False)
class MeanFit:
    """The mean and its standard error in each slot of the ``counts``."""

    counts: Counts
    alpha: float
    mean: Array
    se: Array
    notes: list[str]


class MeanCumulative(FromFormula):
    """The mean number of events for each subject by a given time, with Lawless and Nadeau's robust error.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, event) ~ arm + cluster(id)"``; a curve for each group.
    data : table
        Start-stop rows, which must not overlap within a subject.
    id : str, optional
        The column that names the subjects, where a cluster holds several.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Lawless, J. F. and Nadeau, C. (1995). Some simple robust methods for the analysis of recurrent events.
    Technometrics, 37, 158-168.

    Examples
    --------
    >>> import survformula as sf
    >>> bladder = sf.datasets.load("bladder2")
    >>> res = sf.MeanCumulative("Surv(start, stop, event) ~ rx + cluster(id)", bladder).fit()
    >>> res.table([24])[["group", "estimate", "se"]].round(2)
       group  estimate    se
    0      1      1.45  0.24
    1      2      0.89  0.21
    """

    def __init__(
        self, formula: str, data: TableLike, *, id: str | None = None, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        frame = self._read(formula, data, options)
        require_start_stop(frame, "MeanCumulative")
        read_history(frame, subject_expression(frame, id, "MeanCumulative")).refuse_overlaps()
        self._formula = formula
        self._groups = grouped_rows(frame)

    def fit(self, alpha: float = 0.05) -> "MeanCumulativeResults":
        """Estimate each group's mean cumulative function.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits, which are symmetric on the log scale.

        Returns
        -------
        MeanCumulativeResults
        """
        critical_value(alpha)
        counts = Counts(self._groups)
        # A subject's events are not independent, so the mean has no model-based variance.
        se = counts.inference.standard_errors(counts.cumulative_hazard()._replace(model_variance=None))
        notes = self._groups.all_notes()
        mean = counts.slots.running(counts.curve.hazard)
        se = se
        return MeanCumulativeResults(self.formula, MeanFit(counts, alpha, mean, se, notes))


class MeanCumulativeResults(Printed):
    """Curves of the mean number of events.

    Attributes
    ----------
    nobs, n_events : int
        The rows used, and their events.
    """

    def __init__(self, formula: str, fit: MeanFit) -> None:
        self._formula = formula
        self._fit = fit
        self.nobs = int(fit.counts.groups.sizes().sum())
        self.n_events = int(fit.counts.groups.events().sum())

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design, on which the limits use t."""
        return design_df(self._fit.counts.inference.df)

    def _record(self) -> Record:
        return _RECORD.write(formula=self._formula, fit=self._fit)

    def table(self, times: Numbers = None) -> pd.DataFrame:
        """Return the curves as a table.

        Parameters
        ----------
        times : array, optional
            By default, every time when a row ends.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``time``, ``n_risk``, ``n_event``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        table, slot = self._fit.counts.table(times)
        estimate, se = at_slots(self._fit.mean, slot), at_slots(self._fit.se, slot)
        lower, upper = self._fit.counts.inference.positive_limits(estimate, se, self._fit.alpha)
        return table.drop(columns="n_censored").assign(estimate=estimate, se=se, lower=lower, upper=upper)

    def summary(self) -> Report:
        """Return each group's events, and its mean at the end of follow-up.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        groups = self._fit.counts.groups
        last = self.table().iloc[[run.stop - 1 for run in self._fit.counts.by_group()]]
        rows = [
            [
                groups.naming.group(row.group),
                f"{events:,.0f}",
                f"{row.time:g}",
                *map(number, (row.estimate, row.se, row.lower, row.upper)),
            ]
            for row, events in zip(last.itertuples(), groups.events(), strict=True)
        ]
        header = [groups.naming.title, "events", "by time", "mean", "robust se", *limit_headings(self._fit.alpha)]
        block = Block(rows, "lrrrrrr", header)
        return Report("Mean cumulative number of events", [block], self._fit.notes, self._formula)

    def plot(self, *, ci: bool = True, ax: "Axes | None" = None, labels: Mapping[str, str] | None = None) -> "Axes":
        """Plot the mean cumulative functions.

        Parameters
        ----------
        ci : bool
            Shade the pointwise limits.
        ax : matplotlib Axes, optional
            Where to draw.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots.curves import mean_cumulative

        groups = self._fit.counts.groups
        naming = groups.naming.updated(labels)
        return mean_cumulative(naming.in_words(self.table()), naming.title, groups.data.entry.min(), ci, ax)


_FIT = Layout(MeanFit, groups=COUNTS.of("counts"), alpha=NUMBER, mean=floats("steps"), se=floats("steps"), notes=TEXTS)
_RECORD = Layout(MeanCumulativeResults, **header(FAMILY, VERSION), formula=TEXT, fit=_FIT.spread)


def open_fit(fields: Fields) -> MeanCumulativeResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)
