"""The public face of adjusted curves."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, choose, quietly, warn
from survformula._typing import Array, Level, Numbers, Option, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.labels import level_words
from survformula.inference.delta import Contrast
from survformula.inference.hypotheses import critical_value
from survformula.inference.uncertainty import Inference
from survformula.regression.fitting.specification import Specification
from survformula.regression.prediction.curves import check_per, shown_as, thinned
from survformula.reporting.blocks import INDENT, Block
from survformula.reporting.cells import Interval, fixed, pvalue_text, ratio_text, with_limits
from survformula.reporting.render import FramedReport, Report

from .cautions import Cautions, past_follow_up, without_uninformed_errors, without_vanishing_errors
from .means import Averager, Mean, quadrature
from .scenarios import Scenario, Standard, read_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 200  # times


class AdjustedCurves:
    """The curves of one population, had everyone in it each value of a variable.

    Errors are by the delta method, with the covariates held fixed.

    Attributes
    ----------
    variable : str
        The column that is set.
    values : list
        Its values. Each later one is compared with the first.
    """

    def __init__(
        self, spec: Specification, averager: Averager, inference: Inference, cautions: Cautions, variable: str,
        values: Option, data: TableLike, alpha: float,
    ) -> None:  # fmt: skip
        critical_value(alpha)
        standard = Standard.read(spec, variable, data)
        self.variable = standard.column
        self.values = standard.default_values() if values is None else read_values(values)
        self._standard, scenarios = standard.scenarios(self.values, is_fitted=data is None)
        self._scenarios = [averager.pooled(each) for each in scenarios]
        self._averager, self._inference, self._alpha, self._cautions = averager, inference, alpha, cautions
        self._notes = [] if cautions.general is None or data is not None else [warn(cautions.general)]

    def __repr__(self) -> str:
        values = ", ".join(map(level_words, self.values))
        return f"<Curves with {self.variable} set to {values}, over {len(self._standard.table):,} rows>"

    # The means, and their variances

    def _grid(self, times: Numbers) -> Array:
        """Read ``times=``. A smooth model is made to be extrapolated, and steps are not."""
        if times is None:
            return self._averager.times
        grid = read_grid(times)
        if self._averager.has_steps:
            self._past_follow_up(grid.max())
        return grid

    def _past_follow_up(self, time: float) -> list[str]:
        return past_follow_up(self._standard.spec.inputs, time, self.values, self._scenarios)

    def _means(self, times: Array) -> list[Mean]:
        means = [self._averager.mean(each, times) for each in self._scenarios]
        means = without_uninformed_errors(means, self._scenarios, self._cautions)
        if not self._cautions.has_infinite_estimates:
            return means
        return without_vanishing_errors(means, [each.value for each in self._risks(means)])

    def _variance(self, gradient: Array, times: Array) -> Array:
        """Return states x times of variances."""
        return np.array([self._averager.errors.at_each_time(each, times) for each in gradient])

    def _areas(self, tau: float) -> tuple[list[Mean], Callable[[Array], Array]]:
        """Return each area with its gradient at every node, and the function that gives an area's variance."""
        [horizon] = read_grid(tau, "tau")
        if not 0 < horizon < np.inf:
            raise ValueError(f"tau={tau!r} must be a time after 0.")
        self._past_follow_up(horizon)
        if self._cautions.of_areas:
            warn(self._cautions.of_areas)
        nodes, weights = quadrature(horizon, self._averager.times, self._averager.has_steps)
        areas = [self._averager.area(each, nodes, weights) for each in self._scenarios]
        areas = without_uninformed_errors(areas, self._scenarios, self._cautions)
        if self._cautions.has_infinite_estimates:
            is_survival = self._averager.quantity == "survival"
            areas = without_vanishing_errors(
                areas, [horizon - each.value if is_survival else each.value for each in areas]
            )
        return areas, lambda gradient: np.array([[self._averager.errors.of_sum(each, nodes)] for each in gradient])

    def _frame(self, values: list[Level], times: Array | None, columns: list[dict[str, Array]]) -> pd.DataFrame:
        """Stack states x times of columns, for each value."""
        keys = {"value": values, "state": self._averager.states, "time": times}
        used = {name: pd.Index(each, tupleize_cols=False) for name, each in keys.items() if each is not None}
        places = np.indices([len(each) for each in used.values()]).reshape(len(used), -1)
        labels = {name: each[at] for (name, each), at in zip(used.items(), places, strict=True)}
        return pd.DataFrame(labels | {name: np.ravel([each[name] for each in columns]) for name in columns[0]})

    def _contrasts(self, means: list[Mean], kind: str, variance: Callable[[Array], Array]) -> list[dict[str, Array]]:
        if len(means) < 2:
            raise UndefinedError("A contrast needs two or more values=.")
        first, found = means[0], []
        for later in means[1:]:
            contrast = Contrast.of(kind, later.value, first.value)
            by_later, by_first = (slope[:, :, None] for slope in contrast.slopes)
            with np.errstate(all="ignore"):
                gradient = by_later * later.gradient + by_first * first.gradient
                found.append(contrast.columns(variance(gradient), self._alpha, self._inference))
        return found

    def _risks(self, means: list[Mean]) -> list[Mean]:
        return (
            [Mean(1 - each.value, -each.gradient) for each in means] if self._averager.quantity == "survival" else means
        )

    # Tables

    def table(self, times: Numbers = None, kind: str | None = None, per: float = 1) -> pd.DataFrame:
        """Return the adjusted curves.

        Parameters
        ----------
        times : array, optional
            By default, the event times, or a grid for a smooth model.
        kind : {"survival", "failure"}, optional
            ``"failure"`` gives the risk ``1 - S`` in a column of that name.
        per : float
            Multiplies a risk: 1000 gives deaths per 1,000.

        Returns
        -------
        pandas.DataFrame
            A row for each ``value``, and then ``time``, with ``survival``, ``se``, ``lower`` and ``upper``. After
            `FineGray` the estimate is ``incidence``. After `MultiStateCox` it is each ``state``'s ``probability``.
        """
        grid, quantity, columns = self._grid(times), self._averager.quantity, []
        for value, gradient in self._means(grid):
            with np.errstate(all="ignore"):
                se = np.where(np.isnan(value), np.nan, np.sqrt(np.maximum(self._variance(gradient, grid), 0)))
                lower, upper = self._limits(value, se)
            columns.append({quantity: value, "se": se, "lower": lower, "upper": upper})
        table = self._frame(self.values, grid, columns)
        return (
            shown_as(table, kind or "survival", per) if quantity == "survival" else _scaled(table, quantity, kind, per)
        )

    def _limits(self, value: Array, se: Array) -> tuple[Array, Array]:
        """Return the limits of adjusted curves, on the scale of the model's own predictions."""
        if self._averager.quantity == "survival":
            return self._inference.survival_limits(value, se / value, self._alpha, "log")
        return self._inference.probability_limits(value, se, self._alpha, "log-log")

    def contrast(self, times: Numbers = None, kind: str = "difference", *, of: str | None = None) -> pd.DataFrame:
        """Compare each later value with the first.

        Parameters
        ----------
        times : array, optional
            As for `table`.
        kind : {"difference", "ratio"}
            A ratio's limits and test are those of its log.
        of : {"survival", "failure"}, optional
            By default, the curves of `table`. ``"failure"`` gives the risk difference or the risk ratio.

        Returns
        -------
        pandas.DataFrame
            A row for each later ``value``, and then ``time``: ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``.
        """
        grid, quantity = self._grid(times), self._averager.quantity
        is_of_risks = choose("of", of or quantity, (quantity, "failure")) == "failure"
        means = self._risks(self._means(grid)) if is_of_risks else self._means(grid)
        return self._frame(self.values[1:], grid, self._contrasts(means, kind, lambda each: self._variance(each, grid)))

    def _by_value(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_index([name for name in ("value", "state") if name in table])

    def rmst(self, tau: float) -> pd.DataFrame:
        """Return the area under each curve from 0 to ``tau``: the restricted mean survival time.

        After `FineGray` it is the time lost to the cause, and after `MultiStateCox` the time spent in each state.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        pandas.DataFrame
            A row for each value: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        (areas, variance), columns = self._areas(tau), []
        for area, gradient in areas:
            columns.append(self._inference.limits(area, np.sqrt(np.maximum(variance(gradient), 0)), self._alpha))
        return self._by_value(self._frame(self.values, None, columns))

    def rmst_contrast(self, tau: float, kind: str = "difference") -> pd.DataFrame:
        """Compare each later value's `rmst` with the first's.

        Parameters
        ----------
        tau : float
            The horizon.
        kind : {"difference", "ratio"}
            As for `contrast`.

        Returns
        -------
        pandas.DataFrame
            A row for each later value: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        areas, variance = self._areas(tau)
        return self._by_value(self._frame(self.values[1:], None, self._contrasts(areas, kind, variance)))

    def attributable_fraction(self, times: Numbers = None) -> pd.DataFrame:
        """Return the share of the events by each time that would not occur, had everyone the first value.

        That is ``1 - F0 / F``, where ``F`` is the mean risk of the rows as they are and ``F0`` that at the first value.

        Parameters
        ----------
        times : array, optional
            As for `table`.

        Returns
        -------
        pandas.DataFrame
            A row for each ``time``: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. The limits and the test
            are those of ``log(F0 / F)``.
        """
        grid = self._grid(times)
        rows: list[Scenario] = [self._averager.pooled(self._standard.as_observed()), self._scenarios[0]]
        risks = self._risks([self._averager.mean(each, grid) for each in rows])
        [ratio] = self._contrasts(risks, "ratio", lambda each: self._variance(each, grid))
        fraction = ratio | {"estimate": 1 - ratio["estimate"], "lower": 1 - ratio["upper"], "upper": 1 - ratio["lower"]}
        return self._frame(self.values[:1], grid, [fraction]).drop(columns="value")

    def summary(
        self,
        times: Numbers = None,
        per: float = 1000,
        *,
        labels: Mapping[str, str] | None = None,
        title: str = "Adjusted risks",
    ) -> Report:
        """Return the risks, their differences and their ratios, as a table for a paper.

        Parameters
        ----------
        times : array, optional
            The times by which the risks are taken; by default, the last of those of `table`.
        per : float
            Multiplies the risks and their differences.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        title : str
            The caption.

        Returns
        -------
        FramedReport
            It prints as text, and has ``to_docx()``, ``to_excel()``, ``as_html()``, ``as_latex()`` and ``to_frame()``.
        """
        times = self._averager.times[-1] if times is None else times
        quantity = "failure" if self._averager.quantity == "survival" else self._averager.quantity
        notes = [
            f"Each risk is the mean over {len(self._standard.table):,} rows, each given that value.",
            *self._notes,
        ]
        notes += [f"The risk is that of {cause}." for cause in self._standard.spec.cause_in_words]
        notes += self._past_follow_up(read_grid(times).max())
        with quietly():
            risks = self.table(times, quantity, per).rename(columns={quantity: "estimate"})
            kinds = ("difference", "ratio") if len(self.values) > 1 else ()
            contrasts = {kind: self.contrast(times, kind, of="failure") for kind in kinds}
        if self._cautions.has_infinite_estimates:
            notes.append("Some estimates of the fit are infinite. A risk that is zero for that reason has no limits.")
        return risk_report(title, self._words(labels), risks, contrasts, per, self._alpha, notes)

    # The plot

    def _words(self, labels: Option) -> str:
        return self._standard.spec.inputs.encoding.labels.updated(labels).variable(self.variable)

    def plot(
        self, kind: str | None = None, times: Numbers = None, *, per: float = 1, ci: bool = True,
        state: Level | None = None, labels: Mapping[str, str] | None = None, ax: "Axes | None" = None,
    ) -> "Axes":  # fmt: skip
        """Plot the adjusted curves.

        Parameters
        ----------
        kind : {"survival", "failure", "loglog"}, optional
            By default, the curves of `table`. ``"loglog"`` is ``log(-log S)`` against log time. It shows what the model
            assumes; to check that, use ``plot_loglog``.
        times : array, optional
            By default, up to 200 of those of `table`.
        per : float
            Multiplies a risk.
        ci : bool
            Shade the pointwise limits.
        state : optional
            After `MultiStateCox`, the state to draw; by default the first after the initial one.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        inputs = self._standard.spec.inputs
        ends = [0] if inputs.source is None else [0, inputs.last_time()]
        grid = (
            np.union1d(ends, thinned(self._averager.times, _MOST_DRAWN)) if times is None else np.sort(read_grid(times))
        )
        kind = kind or self._averager.quantity
        with quietly():  # a curve that goes on flat is plain to see
            table = figures.of_state(self.table(grid, "survival" if kind == "loglog" else kind, per), state)
        return figures.adjusted(table, kind, per, self._words(labels), self._averager.has_steps, ci, ax)


def _scaled(table: pd.DataFrame, quantity: str, kind: str | None, per: float) -> pd.DataFrame:
    """Multiply curves that are risks already."""
    choose("kind", kind or quantity, (quantity, "failure"))
    check_per(per)
    return table.assign(**{name: per * table[name] for name in (quantity, "se", "lower", "upper")})


_LIMITS = ["estimate", "lower", "upper"]


def risk_report(
    title: str, variable: str, risks: pd.DataFrame, contrasts: dict[str, pd.DataFrame], per: float, alpha: float,
    notes: list[str],
) -> FramedReport:  # fmt: skip
    """Lay out the values under a heading for each time.

    ``risks`` are multiplied by ``per``, and ``contrasts`` are not.
    """
    keys = [name for name in ("state", "time") if name in risks]
    frame = risks.drop_duplicates([*keys, "value"])
    for kind, table in contrasts.items():
        scaled = table[_LIMITS] * (per if kind == "difference" else 1)
        own = scaled.assign(pvalue=table.pvalue).add_prefix(f"{kind}_").join(table[[*keys, "value"]])
        frame = frame.merge(own.drop_duplicates([*keys, "value"]), how="left")
    digits, rows = 1 if per >= 100 else 4, []
    for (*state, time), block in frame.groupby(keys, sort=False):
        heading = f"{level_words(state[0])} at time {time:g}" if state else f"By time {time:g}"
        rows.append([heading, *[""] * (4 if contrasts else 1)])
        for position, (_, row) in enumerate(block.iterrows()):
            compared = ["reference", "", "reference"] if not position else _compared(row, digits)
            value = INDENT + level_words(block.value.iloc[position])
            rows.append([value, _with_limits(row[_LIMITS], digits), *(compared if contrasts else [])])
    unit = "" if per == 1 else f" per {per:,g}"
    of_contrasts = [with_limits("Difference", alpha), "p", with_limits("Ratio", alpha)] if contrasts else []
    header = [variable, with_limits(f"Risk{unit}", alpha), *of_contrasts]
    return FramedReport(title, [Block(rows, "l".ljust(len(header), "r"), header)], notes, frame)


def _with_limits(values: pd.Series, digits: int) -> str:
    return Interval.between(*(fixed(value, digits) for value in values))


def _compared(row: pd.Series, digits: int) -> list[str]:
    difference, ratio = (row[[f"{kind}_{name}" for name in _LIMITS]] for kind in ("difference", "ratio"))
    return [_with_limits(difference, digits), pvalue_text(row.difference_pvalue), ratio_text(*ratio)]
