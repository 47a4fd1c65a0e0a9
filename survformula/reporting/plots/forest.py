"""Estimates with their limits, a line for each: ratios, and frailties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from survformula._typing import Array
from survformula.reporting.estimates import Column, Estimate

from . import canvas

_MARGIN = 0.04  # of the axis, on either side; it keeps arrows clear of the labels


class _Row(NamedTuple):
    """A line of a forest plot. A heading has no estimate."""

    label: str
    is_bold: bool
    line: Estimate | None = None
    is_section: bool = False


def _rows(column: Column) -> list[_Row]:
    rows, section = [], ""
    for variable in column.variables:
        if variable.section != section:
            rows.append(_Row(section := variable.section, is_bold=True, is_section=True))
        if not variable.is_one_line:
            rows.append(_Row(variable.words, is_bold=True))
        rows += [_Row(line.words, variable.is_one_line, line) for line in variable.lines if not line.is_test]
    return rows


def forest(column: Column, alpha: float, ax: Axes | None) -> Axes:
    """Draw ratios on a log scale, with their numbers beside them."""
    if not (rows := _rows(column)):
        raise ValueError("The model has no covariates to plot.")
    ax = canvas.axes(ax, (5.6 + 0.075 * max(len(row.label) for row in rows), 1.1 + 0.24 * len(rows)))
    values = {
        y: np.array([row.line.estimate, row.line.lower, row.line.upper]) for y, row in enumerate(rows) if row.line
    }
    low, high = _ratio_axis(ax, np.array(list(values.values())))
    for y, row in enumerate(rows):
        if row.line:
            _mark(ax, y, values[y], low, high, row.line.is_reference)
            _write_beside(ax, y, column.cells(row.line)[0])
        elif row.is_section:
            ax.axhspan(y - 0.45, y + 0.45, color="0.92", linewidth=0, zorder=0)
    ax.set_yticks(range(len(rows)), [canvas.literal(row.label) for row in rows], fontsize=9)
    for tick, row in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set(fontweight="bold" if row.is_bold else "normal", fontstyle="italic" if row.is_section else "normal")
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=f"{column.measure} ({100 * (1 - alpha):g}% confidence interval)")
    ax.tick_params(axis="y", length=0, pad=6)
    ax.spines["left"].set_visible(False)
    return ax


def _ratio_axis(ax: Axes, values: Array) -> tuple[float, float]:
    """Make a log axis that takes in the values and 1, and return the range that can be drawn."""
    low, high = _span(values)
    ax.set_xscale("log")
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, linestyle="--")
    ax.update_datalim([(low, 0), (high, 0)], updatey=False)
    ax.margins(x=_MARGIN)
    ax.xaxis.set_major_locator(_RatioLocator())
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return low, high


class _RatioLocator(ticker.Locator):
    """Round ratios, of which one is always 1."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        """Count outward from 1: in equal steps over a narrow range, and else by 1, 2 and 5 or by powers of ten."""
        low, high = sorted((vmin, vmax))
        if high / low < 5:
            step = np.diff(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)[:2]).item()
            ticks = 1 + step * np.arange(np.ceil((low - 1) / step), (high - 1) / step + 1)
        elif high / low < 500:
            ticks = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel()
        else:
            ticks = 10.0 ** (np.arange(-8, 9) * (1 if high / low < 1e6 else 2))
        return [tick for tick in ticks.round(12).tolist() if low <= tick <= high]


def _write_beside(ax: Axes, y: int, text: str) -> None:
    ax.annotate(
        text, (1, y), (8, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center", fontsize=9
    )


def _span(values: Array) -> tuple[float, float]:
    shown = np.append(values[np.isfinite(values) & (values > 0)], 1.0)
    low, high = max(shown.min(), 1e-4), min(shown.max(), 1e4)
    margin = max((high / low) ** 0.05, 1.005)
    return low / margin, high * margin


def _mark(ax: Axes, y: int, values: Array, low: float, high: float, is_reference: bool) -> None:
    """Draw one estimate. What runs off the axis ends in an arrow."""
    estimate, lower, upper = np.clip(values, low, high)
    ax.plot([lower, upper], [y, y], color=canvas.INK, linewidth=1.3)
    if low < estimate < high:
        ax.plot(
            estimate, y, "s", color=canvas.INK, markersize=5, markerfacecolor="white" if is_reference else canvas.INK
        )
    for edge, arrow in ((low, "<"), (high, ">")):
        if edge in (estimate, lower, upper):
            ax.plot(edge, y, arrow, color=canvas.INK, markersize=5)


def caterpillar(frailties: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Draw a table of ``frailty``, ``lower`` and ``upper`` in order; the groups are named if there is room."""
    table = frailties.sort_values("frailty", kind="stable")
    is_few = len(table) <= 60
    rank = np.arange(1, len(table) + 1)
    ax = canvas.axes(ax, (6.0, 1.2 + 0.15 * len(table) if is_few else 4.6))
    if is_few:
        ax.hlines(rank, table.lower, table.upper, color=canvas.INK, linewidth=1)
        ax.set_yticks(rank, [canvas.literal(label) for label in table.index], fontsize=8)
    else:
        ax.fill_betweenx(
            rank, table.lower, table.upper, step="mid", color=canvas.INK, alpha=0.2, linewidth=0, rasterized=True
        )
    ax.plot(table.frailty, rank, "o" if is_few else "-", color=canvas.INK, markersize=3.5)
    ax.set_xlim(_ratio_axis(ax, table[["lower", "upper"]].to_numpy()))
    ax.set(xlabel="Predicted frailty (95% interval)", ylabel=canvas.literal(name if is_few else f"{name}, by rank"))
    ax.margins(y=0.02)
    return ax
