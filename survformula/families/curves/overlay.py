"""A fit drawn over what the data say by themselves. Importing this imports matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survformula._typing import Array, ColumnLike, Level, Option
from survformula.formula.design.coding import observed_factor
from survformula.formula.design.encoding import NewData
from survformula.formula.labels import Labels, level_words
from survformula.formula.sample import SurvivalData
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.prediction.curves import Predictor, hazard_of, thinned
from survformula.reporting.plots.curves import FittedCurve, fit_over_data

from .groups import Groups
from .kaplan_meier_fit import KaplanMeierFit
from .naming import Naming

_MOST_GROUPS = 20
_MOST_STEPS = 200  # of a fitted curve, each of which takes a pass over the rows
_BEFORE_ZERO = -1.0  # a step from here takes in events at time 0


def over_kaplan_meier(
    inputs: Inputs, predictor: Predictor, times: Array, kind: str, by: ColumnLike, ci: bool, labels: Option,
    ax: Axes | None, *, survival_steps: bool = True, hazard_steps: bool = False,
) -> Axes:  # fmt: skip
    """Draw each group's fitted survival or hazard over its own estimate. The flags say which curves are steps."""
    groups = _groups(inputs, by, inputs.encoding.labels.updated(labels))
    fitted = []
    for k, label in enumerate(groups.labels):
        data = inputs.rows.take(np.flatnonzero(groups.codes == k))
        grid = _grid(data, times, refine=not survival_steps)
        if kind == "survival":
            increments = _average_increments(predictor, data, np.append(_BEFORE_ZERO, grid[1:]))
            fitted.append(FittedCurve(label, grid, np.exp(-np.cumsum(np.append(0, increments))), survival_steps))
        else:
            fitted.append(_hazard_curve(label, predictor, data, grid, hazard_steps))
    return fit_over_data(
        KaplanMeierFit.of(groups, 0.05, "log").plotted(kind), fitted, kind, groups.naming.title, ci, ax
    )


def _groups(inputs: Inputs, by: ColumnLike, labels: Labels) -> Groups:
    """Return the fitted rows in the groups of ``by=``."""
    data = inputs.rows
    if by is None:
        return Groups(data, np.zeros(len(data), dtype=np.intp), pd.Index(["all"]), Naming(), [])
    column = inputs.column(by, "by")
    title = by if isinstance(by, str) else ""
    factor = observed_factor(column, title, [])
    if column.isna().any() or len(factor.levels) > _MOST_GROUPS:
        raise ValueError(
            f"by= must have a value in every fitted row, and {_MOST_GROUPS} levels or fewer. Bin it with cut()."
        )
    return Groups(data, factor.codes, pd.Index(map(level_words, factor.levels)), Naming([title], labels), [])


def _grid(data: SurvivalData, times: Array, refine: bool) -> Array:
    """Return the times within a group's follow-up; on request, with more where its events crowd."""
    times = thinned(np.union1d(0, times[times > 0]), _MOST_STEPS)
    if refine and data.event.any():
        times = np.union1d(times, np.quantile(data.stop[data.event], np.linspace(0, 1, 21)))
    return times[: max(np.searchsorted(times, data.stop.max(), side="right"), 2)]


def _average_increments(predictor: Predictor, data: SurvivalData, grid: Array) -> Array:
    """Return, over each step of the grid, minus the log of the mean fitted survival of those at risk."""
    hazard = hazard_of(predictor, NewData.fitted(data))
    increments = np.zeros(len(grid) - 1)
    for k in range(len(increments)):
        has_entered = data.start is None or data.start < grid[k + 1]
        at_risk = np.flatnonzero(has_entered & (data.stop > grid[k]))
        if len(at_risk):
            ends = np.broadcast_to(grid[k : k + 2], (len(at_risk), 2))
            survival = np.exp(-hazard(at_risk, ends, False).since_first().value[:, 0])
            increments[k] = -np.log(max(np.average(survival, weights=data.total_weights[at_risk]), 1e-300))
    return increments


def _hazard_curve(label: Level, predictor: Predictor, data: SurvivalData, grid: Array, steps: bool) -> FittedCurve:
    """Return the mean hazard over each step of the grid. Like the smoothed one, it leaves out a mass at time 0."""
    [at_zero] = _average_increments(predictor, data, np.array([_BEFORE_ZERO, 0.0]))
    increments = _average_increments(predictor, data, grid)
    widths = np.diff(grid)
    rates = increments / np.where(widths > 0, widths, np.nan)
    if steps:
        return FittedCurve(label, grid, np.append(rates, rates[-1]), steps, bool(at_zero > 0))
    return FittedCurve(label, (grid[1:] + grid[:-1]) / 2, rates, steps, bool(at_zero > 0))
