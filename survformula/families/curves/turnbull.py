"""Turnbull's estimate of survival from censoring intervals; `numerics.interval_masses` has the method."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import choose, warn
from survformula._typing import Array, Numbers
from survformula.formula.cuts import read_grid
from survformula.numerics.interval_masses import TOLERANCE, likeliest_masses
from survformula.regression.prediction.curves import check_per, refuse_per
from survformula.reporting.blocks import Block
from survformula.reporting.render import Report
from survformula.storage.layouts import Layout, data_frame, header
from survformula.storage.records import Fields, Record

from .groups import Caption, Groups
from .naming import Printed
from .records import CAPTION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAMILY, VERSION = "turnbull", 1
_INTERVALS = ("group", "left", "right", "mass", "survival")
_TOTALS = ("group", "rows", "events", "loglik")


class TurnbullResults(Printed):
    """The likeliest curve for times that are known up to intervals. It has no standard errors.

    The data say how far survival falls in each of its `intervals`, but not where, so it is undefined inside them.

    Attributes
    ----------
    nobs, n_events : int
        The rows used, and those of them that had an event.
    llf : float
        The log-likelihood.
    """

    def __init__(self, caption: Caption, intervals: pd.DataFrame, totals: pd.DataFrame) -> None:
        self._caption, self._intervals, self._totals = caption, intervals, totals
        self.nobs, self.n_events, self.llf = (
            int(totals.rows.sum()),
            int(totals.events.sum()),
            float(totals["loglik"].sum()),
        )

    def _record(self) -> Record:
        return _RECORD.write(caption=self._caption, intervals=self._intervals, totals=self._totals)

    @property
    def intervals(self) -> pd.DataFrame:
        """Where each ``group``'s curve falls: by ``mass``, from ``left`` to ``right``, to ``survival``."""
        return self._intervals.copy()

    def table(self, times: Numbers = None) -> pd.DataFrame:
        """Return the curves as a table.

        Parameters
        ----------
        times : array, optional
            By default, the ends of each group's intervals.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``time`` and ``survival``, which is NaN inside an interval. It lies between ``at_least`` and
            ``at_most``, which are not confidence limits.
        """
        parts = []
        for label, own in self._intervals.groupby("group", sort=False):
            ends = np.union1d(own.left, own.right)
            at = ends[np.isfinite(ends)] if times is None else read_grid(times)
            heights, n_ended = np.append(1.0, own.survival), np.searchsorted(own.right, at, side="right")
            n_begun = np.maximum(np.searchsorted(own.left, at, side="left"), n_ended)
            curve = {"survival": np.where(n_begun == n_ended, heights[n_ended], np.nan)}
            bounds = {"at_least": heights[n_begun], "at_most": heights[n_ended]}
            parts.append(pd.DataFrame({"group": label, "time": at, **curve, **bounds}))
        return pd.concat(parts, ignore_index=True)

    def quantile(self, q: float = 0.5) -> pd.DataFrame:
        """Return the interval in which the share that has had the event reaches ``q``, and passes it.

        Parameters
        ----------
        q : float
            Between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each group: ``left``, ``right``, and an ``estimate`` that is NaN unless those are equal.
        """
        if not 0 < q < 1:
            raise ValueError(f"q={q!r} must lie between 0 and 1; 0.5 is the median.")
        table, margin = self._intervals, 10 * TOLERANCE
        reached, passed = (
            table[table.survival <= 1 - q + each].groupby("group", sort=False) for each in (margin, -margin)
        )
        first = pd.DataFrame({"left": reached.left.first(), "right": passed.right.first()})
        return first.assign(estimate=first.left.where(first.left == first.right))

    def summary(self) -> Report:
        """Return each group's size, events, and the interval that holds its median.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()``, ``to_docx()`` and ``to_excel()``.
        """
        formula, naming, notes = self._caption
        rows = [
            [naming.group(own.group), f"{own.rows:,.0f}", f"{own.events:,.0f}", f"{median.left:g}", f"{median.right:g}"]
            for own, median in zip(self._totals.itertuples(), self.quantile().itertuples(), strict=True)
        ]
        block = Block(rows, "lrrrr", [naming.title, "rows", "events", "earliest median", "latest median"])
        reading = "The curve is undefined inside its intervals, and has no confidence limits. For those, fit AFT."
        return Report("Turnbull estimates", [block], [*notes, reading], formula)

    def plot(
        self,
        kind: str = "survival",
        *,
        per: float = 1,
        labels: Mapping[str, str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the curves where they are defined, with a box over each interval in which one is not.

        Parameters
        ----------
        kind : {"survival", "failure"}
            Survival, or the risk ``1 - S``.
        per : float
            Multiplies the risk.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots import curves

        (check_per if choose("kind", kind, ("survival", "failure")) == "failure" else refuse_per)(per)
        naming, drawn = self._caption.naming.updated(labels), dict[str, tuple[Array, Array, Array]]()
        for label, own in self._intervals.groupby("group", sort=False):
            heights = np.append(1.0, own.survival)
            drawn[naming.group(label)] = (
                own.left.to_numpy(),
                own.right.to_numpy(),
                heights if kind == "survival" else per * (1 - heights),
            )
        ax = curves.with_gaps(drawn, ax)
        curves.finish(ax, kind, naming.title, per)
        return ax


def turnbull_curves(formula: str, groups: Groups) -> TurnbullResults:
    """Estimate each group's curve. An interval from 0 includes 0, as a left-censored time does."""
    data, notes = groups.data, list(groups.notes)
    assert data.upper is not None
    right = np.where(data.event, data.stop, data.upper)
    is_closed = data.event | ((data.stop == 0) & np.isfinite(right))
    parts, logliks = [], []
    for k, label in enumerate(groups.labels):
        found = likeliest_masses(
            *(each[groups.codes == k] for each in (data.stop, right, is_closed, data.total_weights))
        )
        after = np.append(np.cumsum(found.mass[:0:-1])[::-1], 0)
        parts.append(pd.DataFrame(dict(zip(_INTERVALS, (label, *found[:3], after), strict=True))))
        logliks.append(found.loglik)
        if found.excess > 1000 * TOLERANCE:
            notes.append(warn(f"The estimate for group {label!r} did not converge. Round the limits of the intervals."))
    totals = groups.labels, groups.sizes(), np.bincount(groups.codes, data.frequencies * data.failed), logliks
    caption = Caption(formula, groups.naming, notes)
    return TurnbullResults(
        caption, pd.concat(parts, ignore_index=True), pd.DataFrame(dict(zip(_TOTALS, totals, strict=True)))
    )


_RECORD = Layout(
    TurnbullResults,
    **header(FAMILY, VERSION),
    caption=CAPTION.spread,
    intervals=data_frame(*_INTERVALS),
    totals=data_frame(*_TOTALS),
)


def open_fit(fields: Fields) -> TurnbullResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)
