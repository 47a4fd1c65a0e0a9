"""The Kaplan-Meier estimator, and its results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Never

import numpy as np
import pandas as pd

from survformula._errors import choose, reject_unknown
from survformula._typing import ColumnLike, Missing, Numbers, Option, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import critical_value
from survformula.inference.survival_limits import CONF_TYPES
from survformula.regression.fitting.reading import FromFormula
from survformula.regression.prediction.curves import refuse_per, shown_as
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.reporting.render import Report
from survformula.storage.layouts import TEXT, Layout
from survformula.storage.records import Fields, Record

from .groups import design_df, grouped_rows
from .kaplan_meier_fit import METHODS, RECORD, KaplanMeierFit
from .naming import Printed
from .turnbull import TurnbullResults, turnbull_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KaplanMeier(FromFormula):
    """Kaplan-Meier and Nelson-Aalen curves for each combination of the variables on the right.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex"``, or ``~ 1`` for one curve. ``Surv(start, stop, event)`` gives late
        entry. Errors are Greenwood's, or robust with ``cluster(id)``, ``weights=`` or ``design=``. A left- or
        interval-censored response, such as ``Surv(lower, upper, type="interval2")``, gives Turnbull's estimate.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations. Journal of the American
    Statistical Association, 53, 457-481.

    Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored and truncated data.
    Journal of the Royal Statistical Society B, 38, 290-295.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> km = sf.KaplanMeier("Surv(time, status == 2) ~ sex", lung).fit()
    >>> km.table([365])[["group", "survival", "lower", "upper"]].round(2)
       group  survival  lower  upper
    0      1      0.34   0.26   0.43
    1      2      0.53   0.42   0.66
    """

    _interval_censoring = True

    def __init__(
        self, formula: str, data: TableLike, *, weights: ColumnLike = None, design: SurveyDesign | None = None,
        freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self._formula = formula
        self._groups = grouped_rows(self._read(formula, data, options))

    def fit(
        self, conf_type: str = "log", alpha: float = 0.05, *, method: str = "kaplan-meier", **unknown: Option
    ) -> "KaplanMeierResults | TurnbullResults":
        """Estimate each group's survival curve.

        Parameters
        ----------
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric. R's default is log, and Stata's log-log.
        alpha : float
            0.05 gives 95% limits.
        method : {"kaplan-meier", "fleming-harrington"}
            The latter is ``exp(-H)`` of Nelson and Aalen's estimate, R's ``stype=2``.

        Returns
        -------
        KaplanMeierResults, or for censoring intervals TurnbullResults
        """
        reject_unknown(unknown, ("conf_type", "alpha", "method"), "fit()")
        critical_value(alpha)
        choose("conf_type", conf_type, CONF_TYPES)
        choose("method", method, METHODS)
        if self._groups.data.upper is None:
            return KaplanMeierResults(self.formula, KaplanMeierFit.of(self._groups, alpha, conf_type, method))
        if method != "kaplan-meier":
            raise ValueError(f"method={method!r} needs exact times. Leave it out, for Turnbull's estimate.")
        return turnbull_curves(self.formula, self._groups)


class KaplanMeierResults(Printed):
    """Kaplan-Meier and Nelson-Aalen curves.

    Attributes
    ----------
    nobs, n_events : int
        The rows used, and their events.
    """

    def __init__(self, formula: str, fit: KaplanMeierFit) -> None:
        self._formula = formula
        self._fit = fit
        self.nobs = int(fit.groups.sizes().sum())
        self.n_events = int(fit.groups.events().sum())

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design, on which the limits use t."""
        return design_df(self._fit.groups.inference.df)

    def _record(self) -> Record:
        return _RECORD.write(fit=self._fit, formula=self._formula)

    def table(self, times: Numbers = None, kind: str = "survival", per: float = 1) -> pd.DataFrame:
        """Return the curves as a table.

        Parameters
        ----------
        times : array, optional
            By default, every time when a row ends. The curves are right-continuous steps, flat after the last
            row; asking for times looks them up and never changes them.
        kind : {"survival", "failure"}
            ``"failure"`` gives the risk ``1 - S`` in a column of that name, with its own error and limits.
        per : float
            Multiplies a risk: 1000 gives deaths per 1,000.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``time``, ``n_risk``; ``n_event`` and ``n_censored`` since the previous time; ``survival``,
            ``se``, ``lower``, ``upper``; and Nelson-Aalen's ``cumhaz`` and ``cumhaz_se``. With sampling weights
            the counts are sums of weights, and ``attrs["weighted"]`` lists them.
        """
        return shown_as(self._fit.table(times), kind, per)

    def quantile(self, q: Numbers = 0.5) -> pd.DataFrame:
        """Return the time by which a share ``q`` has had the event.

        Parameters
        ----------
        q : float or list of floats
            Between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each group (and each ``q`` of a list): ``estimate``, ``lower`` and ``upper``, NaN where the curve
            or its limit stays too high. As in R, a curve that rests at exactly ``1 - q`` gives the middle of that
            stretch.
        """
        shares = np.atleast_1d(q).astype(float)
        if not np.all((shares > 0) & (shares < 1)):
            raise ValueError(f"q={q!r} must lie between 0 and 1; 0.5 is the median.")
        labels = self._fit.groups.labels
        index = pd.MultiIndex.from_product([labels, shares], names=["group", "q"]) if np.ndim(q) else labels
        return pd.DataFrame(self._fit.quantiles(shares), index, ["estimate", "lower", "upper"])

    def rmst(self, tau: float) -> pd.DataFrame:
        """Return the restricted mean survival time, the area under the curve up to ``tau``.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        pandas.DataFrame
            A row for each group: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        [horizon] = read_grid(tau, "tau")
        return self._fit.restricted_mean(horizon)

    def rmst_contrast(self, tau: float, kind: str = "difference") -> pd.DataFrame:
        """Compare each later group's `rmst` with the first's.

        Parameters
        ----------
        tau : float
            The horizon.
        kind : {"difference", "ratio"}
            A ratio's limits and test are those of its log.

        Returns
        -------
        pandas.DataFrame
            A row for each later group: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        [horizon] = read_grid(tau, "tau")
        return self._fit.restricted_mean_contrast(horizon, kind)

    def hazard(self) -> pd.DataFrame:
        """Return the hazard ``d / (n * gap)`` at each event time, where the gap runs to the next event.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``time``, ``hazard``, ``se``, ``lower`` and ``upper``. The error is binomial, or robust with
            clusters or a design. A group's last event has no gap, and so NaN.
        """
        return self._fit.hazards.raw()

    def smoothed_hazard(self, times: Numbers = None, bandwidth: float | None = None) -> pd.DataFrame:
        """Return the Nelson-Aalen increments smoothed by an Epanechnikov kernel.

        Parameters
        ----------
        times : array, optional
            By default, 101 times across each group's events.
        bandwidth : float, optional
            The kernel's half-width; by default half the range of the event times, times ``events^(-1/5)``.

        Returns
        -------
        pandas.DataFrame
            As `hazard`. Events at time 0 are a probability and not a rate, so ``hazard`` leaves them out. Each
            group's rows give that probability as ``mass_at_zero``, and their share of its events as ``share_at_zero``.
        """
        return self._fit.hazards.smoothed(times, bandwidth)

    def summary(self) -> Report:
        """Return each group's size, events and median; where one is not reached, the risk at the end of follow-up.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        fit, medians = self._fit, self.quantile()
        blocks = [self._block(medians, ["median"], lambda value: "." if np.isnan(value) else f"{value:.6g}")]
        notes = [*fit.notes, f"Limits are on the {fit.conf_type} scale, from {self._errors_in_words()} errors."]
        if medians.estimate.isna().any():
            blocks = [*(blocks if medians.estimate.notna().any() else []), self._risks_at_the_end()]
        if fit.groups.data.weights is not None:
            notes.append("Rows and events are counted without their weights; table() has weighted numbers.")
        return Report(f"{METHODS[fit.method]} estimates", blocks, notes, self._formula)

    def _errors_in_words(self) -> str:
        return self._fit.groups.inference.in_words(
            "Greenwood" if self._fit.method == "kaplan-meier" else "Nelson-Aalen"
        )

    def _risks_at_the_end(self) -> Block:
        lasts = [run.stop - 1 for run in self._fit.counts.by_group()]
        last = self.table(kind="failure", per=1000).iloc[lasts]
        block = self._block(last[["failure", "lower", "upper"]], ["by time", "risk per 1,000"], lambda x: number(x, 1))
        rows = [[*row[:3], f"{time:g}", *row[3:]] for row, time in zip(block.rows, last.time, strict=True)]
        return replace(block, rows=rows)

    def _block(self, estimates: pd.DataFrame, headings: list[str], text: Callable[[float], str]) -> Block:
        """Put each group's size and events before an estimate and its limits."""
        groups = self._fit.groups
        parts = zip(groups.labels, groups.sizes(), groups.events(), estimates.to_numpy(), strict=True)
        rows = [
            [groups.naming.group(label), f"{n:,.0f}", f"{events:,.0f}", *map(text, values)]
            for label, n, events, values in parts
        ]
        header = [groups.naming.title, "rows", "events", *headings, *limit_headings(self._fit.alpha)]
        return Block(rows, "l".ljust(len(header), "r"), header)

    def plot(
        self, kind: str = "survival", *, ci: bool = True, censor_marks: bool = True, at_risk: bool | Numbers = False,
        ax: "Axes | None" = None, per: float = 1, labels: Mapping[str, str] | None = None,
    ) -> "Axes":  # fmt: skip
        """Plot the Kaplan-Meier curves.

        Parameters
        ----------
        kind : {"survival", "failure", "cumhaz", "hazard", "loglog"}
            ``"hazard"`` is the smoothed one, with any mass at time 0 stated above it. ``"loglog"`` is
            ``log(-log S)`` against log time, where proportional hazards show as parallel curves.
        ci : bool
            Shade the pointwise limits.
        censor_marks : bool
            Mark the times when rows are censored.
        at_risk : bool or list of times
            Print the numbers at risk under the axis.
        ax : matplotlib Axes, optional
            Where to draw.
        per : float
            Multiplies the risk of ``"failure"``.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots import curves

        choose("kind", kind, curves.AXIS_LABELS)
        if kind != "failure":
            refuse_per(per)
        naming = self._fit.groups.naming.updated(labels)
        names, drawn = naming.groups(self._fit.groups.labels), naming.in_words(self._fit.plotted(kind, per))
        with_numbers = at_risk is not False and at_risk is not None
        ax = curves.axes_for_groups(ax, len(names), with_numbers)
        curves.kaplan_meier(ax, drawn, names, kind, self._fit.origin, ci, censor_marks)
        curves.finish(ax, kind, naming.title, per)
        if with_numbers:
            at_times = self.table(curves.tick_times(ax) if at_risk is True else at_risk)
            curves.numbers_at_risk(ax, naming.in_words(at_times), names)
        return ax


_RECORD = Layout(KaplanMeierResults, fit=RECORD.spread, formula=TEXT)


def open_fit(fields: Fields) -> KaplanMeierResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)
