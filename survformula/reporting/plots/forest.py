"""Estimates with their limits, a line for each: ratios, and frailties."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from survformula._typing import Array
from survformula.reporting.cells import ratio_text

from . import canvas


class ForestRow(NamedTuple):
    """A line of a forest plot. ``values`` are a ratio and its limits; a heading over levels has none."""

    label: str
    names_variable: bool
    values: Array | None = None
    is_reference: bool = False


def forest(rows: list[ForestRow], xlabel: str, ax: Axes | None) -> Axes:
    """Draw ratios on a log scale, with their numbers beside them."""
    width = 5.6 + 0.075 * max(len(row.label) for row in rows)
    ax = canvas.axes(ax, (width, 1.1 + 0.24 * len(rows)))
    low, high = _span(np.array([row.values for row in rows if row.values is not None]))
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, linestyle="--")
    for y, row in enumerate(rows):
        if row.values is not None:
            _mark(ax, y, row.values, low, high, row.is_reference)
            _write_beside(ax, y, "reference" if row.is_reference else ratio_text(*row.values))
    ax.set_yticks(range(len(rows)), [canvas.literal(row.label) for row in rows], fontsize=9)
    for tick, row in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set_fontweight("bold" if row.names_variable else "normal")
    ax.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.4, -0.6), xlabel=xlabel)
    _plain_log_ticks(ax, high / low)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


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
            ax.plot(edge, y, arrow, color=canvas.INK, markersize=5, clip_on=False)


def _plain_log_ticks(ax: Axes, fold: float) -> None:
    locator = ticker.MaxNLocator(6) if fold < 5 else ticker.LogLocator(subs=(1, 2, 5) if fold < 500 else (1,))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def caterpillar(frailties: pd.DataFrame, ax: Axes | None) -> Axes:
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
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, linestyle="--")
    low, high = _span(table[["lower", "upper"]].to_numpy())
    ax.set(
        xscale="log",
        xlim=(low, high),
        xlabel="Predicted frailty (95% interval)",
        ylabel="Group" if is_few else "Rank of the group",
    )
    ax.margins(y=0.02)
    _plain_log_ticks(ax, high / low)
    return ax
