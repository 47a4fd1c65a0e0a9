"""Actuarial life tables. Their formulas are in `actuarial`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Never

import numpy as np
import pandas as pd

from survformula._errors import FormulaError, choose
from survformula._typing import ColumnLike, Missing, Numbers, TableLike
from survformula.formula.cuts import Intervals, read_cuts, snapped
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.regression.fitting.reading import FromFormula
from survformula.regression.prediction.curves import shown_as
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.reporting.render import Report
from survformula.storage.layouts import FLAG, INTEGER, NUMBER, Layout, data_frame, header
from survformula.storage.records import Fields, Record

from .actuarial import Actuarial
from .groups import Caption, design_df, grouped_rows
from .naming import Printed
from .records import CAPTION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAMILY, VERSION = "life_table", 1
_COLUMNS = (
    *("group", "start", "stop", "n_risk", "n_event", "n_censored", "survival", "se", "lower", "upper"),
    *("hazard", "hazard_se", "hazard_lower", "hazard_upper"),
)


class LifeTable(FromFormula):
    """An actuarial life table on the intervals ``[a, b)``, as Stata's ``ltable``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex"``, or ``~ 1`` for one table. Errors are Greenwood's, or robust with
        ``cluster(id)``, ``weights=`` or ``design=``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    cuts : list of float
        The boundaries after zero. The last interval is open-ended.
    right : bool
        True gives intervals ``(a, b]``.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Cutler, S. J. and Ederer, F. (1958). Maximum utilization of the life table method in analyzing survival. Journal of
    Chronic Diseases, 8, 699-712.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.LifeTable("Surv(time, status == 2) ~ 1", lung, cuts=[180, 365]).fit()
    >>> res.table()[["start", "stop", "n_risk", "survival"]].round(2)
       start   stop  n_risk  survival
    0    0.0  180.0     228      0.72
    1  180.0  365.0     160      0.42
    2  365.0    inf      65      0.08
    """

    def __init__(
        self, formula: str, data: TableLike, *, cuts: Numbers, right: bool = False, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self.cuts = read_cuts(cuts)
        self._formula = formula
        frame = self._read(formula, data, options)
        self._groups = grouped_rows(frame)
        rows = self._groups.data
        if rows.start is not None:
            raise FormulaError("LifeTable needs Surv(time, event). For late entry use KaplanMeier.")
        self._intervals = Intervals(np.concatenate([[0], self.cuts, [np.inf]]), bool(right))
        self._times = snapped(rows.stop, self.cuts) if frame.timefix else rows.stop

    def fit(self, conf_type: str = "log-log", alpha: float = 0.05) -> "LifeTableResults":
        """Compute the life table.

        Parameters
        ----------
        conf_type : {"log-log", "log", "plain"}
            The scale on which the limits of survival are symmetric. The default is Stata's.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        LifeTableResults
        """
        groups = self._groups
        actuarial = Actuarial(groups, self._intervals, self._intervals.of(self._times))
        notes = groups.all_notes()
        table = actuarial.table(alpha, conf_type)
        table.insert(0, "group", groups.labels.repeat(len(self.cuts) + 1))
        shown = Shown(alpha, self._intervals.right, groups.data.weights is not None, groups.inference.df)
        return LifeTableResults(
            Caption(self.formula, groups.naming, notes), table[table.n_risk > 0].reset_index(drop=True), shown
        )


class Shown(NamedTuple):
    """How a life table is to be read."""

    alpha: float
    right: bool
    is_weighted: bool
    df: float | None


class LifeTableResults(Printed):
    """An actuarial life table."""

    def __init__(self, caption: Caption, table: pd.DataFrame, shown: Shown) -> None:
        self._caption = caption
        self._table = table
        self._shown = shown

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design, on which the limits use t."""
        return design_df(self._shown.df)

    def _record(self) -> Record:
        return _RECORD.write(caption=self._caption, shown=self._shown, table=self._table)

    def table(self, kind: str = "survival", per: float = 1) -> pd.DataFrame:
        """Return the life table.

        Parameters
        ----------
        kind : {"survival", "failure"}
            ``"failure"`` gives the risk ``1 - S`` in a column of that name, with its own error and limits.
        per : float
            Multiplies a risk: 1000 gives deaths per 1,000.

        Returns
        -------
        pandas.DataFrame
            A row for each group and each interval that anyone enters: ``group``, ``start``, ``stop``, ``n_risk``,
            ``n_event``, ``n_censored``; ``survival`` at the interval's end, ``se``, ``lower``, ``upper``; ``hazard``,
            ``hazard_se``, ``hazard_lower`` and ``hazard_upper``. With sampling weights the counts are sums of weights,
            and ``attrs["weighted"]`` lists them.
        """
        table = self._table.copy()
        if self._shown.is_weighted:
            table.attrs["weighted"] = ["n_risk", "n_event", "n_censored"]
        return shown_as(table, kind, per)

    def summary(self, kind: str = "survival", per: float = 1) -> Report:
        """Return the table for printing.

        Parameters
        ----------
        kind, per
            As for `table`.

        Returns
        -------
        A table that prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        digits, table = 4 if per == 1 else 1, self.table(kind, per).rename(columns={kind: "estimate"})
        rows = [
            [
                self._caption.naming.group(row.group),
                Intervals(np.array([row.start, row.stop]), self._shown.right).labels[0],
            ]
            + [f"{count:,.0f}" for count in (row.n_risk, row.n_event, row.n_censored)]
            + [number(value, digits) for value in (row.estimate, row.se, row.lower, row.upper)]
            + [number(row.hazard)]
            for row in table.itertuples()
        ]
        formula, naming, notes = self._caption
        notes = (
            [*notes, "The numbers entering, of events and censored are weighted."] if self._shown.is_weighted else notes
        )
        name = kind if kind == "survival" else "cum. risk" if per == 1 else f"cum. risk per {per:,g}"
        limits = limit_headings(self._shown.alpha)
        header = [naming.title, "interval", "entering", "events", "censored", name, "std err", *limits, "hazard"]
        return Report("Actuarial life table", [Block(rows, "ll" + "r" * 8, header)], notes, formula)

    def plot(
        self,
        kind: str = "survival",
        *,
        ci: bool = True,
        ax: "Axes | None" = None,
        per: float = 1,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Plot the life table.

        Parameters
        ----------
        kind : {"survival", "failure", "hazard"}
            What to draw.
        ci : bool
            Shade the pointwise limits.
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
        from survformula.reporting.plots.curves import life_table

        is_hazard = choose("kind", kind, ("survival", "failure", "hazard")) == "hazard"
        naming, table = self._caption.naming.updated(labels), self.table("survival" if is_hazard else kind, per)
        return life_table(naming.in_words(table), naming.title, kind, ci, per, ax)


_SHOWN = Layout(
    Shown,
    alpha=NUMBER,
    closed_on_right=FLAG.of("right"),
    weighted=FLAG.of("is_weighted"),
    degrees_of_freedom=INTEGER.or_null.of("df"),
)
_RECORD = Layout(
    LifeTableResults,
    **header(FAMILY, VERSION),
    caption=CAPTION.spread,
    shown=_SHOWN.spread,
    table=data_frame(*_COLUMNS),
)


def open_fit(fields: Fields) -> LifeTableResults:
    """Return the results in a saved record."""
    return _RECORD.read(fields)
