"""Figures, panels and the marks that all plots share."""

import math
import textwrap
from collections.abc import Sequence
from typing import TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survformula._typing import Array, Level

# Okabe and Ito's colours, which colour-blind readers can tell apart. The dashes serve in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
INK, GREY = _COLOURS[0], "0.45"

Drawn: TypeAlias = Axes | Figure  # the Axes of a plot with one panel, or else its Figure


def colour(k: int) -> str:
    """Return the colour of the k-th curve."""
    return _COLOURS[k % len(_COLOURS)]


def style(k: int) -> dict[str, str]:
    """Return the colour and dashes of the k-th curve."""
    return {"color": _COLOURS[k % len(_COLOURS)], "linestyle": _DASHES[k % len(_DASHES)]}


def literal(value: Level, width: int | None = None) -> str:
    """Return text that matplotlib will not read as mathematics, wrapped if a width is given."""
    text = str(value).replace("$", r"\$")
    return text if width is None else textwrap.fill(text, width, break_on_hyphens=False)


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """Return the user's axes as they are, or new ones."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(titles: Sequence[str], ax: Axes | None, xlabel: str, ylabel: str) -> tuple[Drawn, list[Axes]]:
    """Return what a plot should hand back, and a titled panel for each title."""
    if len(titles) == 1:
        ax = axes(ax)
        ax.set(title=literal(titles[0], 60), xlabel=xlabel, ylabel=ylabel)
        return ax, [ax]
    if ax is not None or not titles:
        raise ValueError(f"There are {len(titles)} panels to draw. With ax=, choose one by its name in columns=.")
    n_columns = min(math.ceil(math.sqrt(len(titles))), 4)
    n_rows = math.ceil(len(titles) / n_columns)
    figure = plt.figure(figsize=(2.9 * n_columns + 0.4, 2.3 * n_rows + 0.4), layout="constrained")
    grid = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(len(titles))]
    for panel, title in zip(grid, titles, strict=True):
        panel.set_title(literal(title, 34), fontsize=9)
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(xlabel, fontsize=11)
    figure.supylabel(ylabel, fontsize=11)
    return figure, grid


def curve(
    ax: Axes,
    x: Array,
    y: Array,
    limits: tuple[Array, Array] | None,
    k: int = 0,
    label: Level = None,
    steps: bool = True,
) -> None:
    """Draw the k-th curve, and shade its limits unless they are None."""
    drawstyle = "steps-post" if steps else "default"
    text = None if label is None else literal(label, 40)
    ax.plot(x, y, drawstyle=drawstyle, linewidth=1.5, label=text, color=colour(k), linestyle=_DASHES[k % len(_DASHES)])
    if limits is not None:
        lower, upper = limits
        if steps:  # corners written out, so that a missing last value does not cut off the step before it
            x, lower, upper = np.repeat(x, 2)[1:], np.repeat(lower, 2)[:-1], np.repeat(upper, 2)[:-1]
        ax.fill_between(x, lower, upper, color=colour(k), alpha=0.15, linewidth=0, rasterized=len(x) > 10_000)


def legend(ax: Axes, title: str = "", crowded: bool = False) -> None:
    """Name the curves if there are several; beside the plot, if there are many or they fill it."""
    lines = [line for line in ax.get_lines() if not str(line.get_label()).startswith("_child")]
    if len(lines) < 2:
        return
    is_many = len(lines) > 6
    is_beside = crowded or is_many
    ax.legend(
        lines,
        [str(line.get_label()) for line in lines],
        title=literal(title, 40) or None,
        frameon=False,
        loc="upper left" if is_beside else "best",
        bbox_to_anchor=(1.01, 1) if is_beside else None,
        fontsize=8 if is_many else None,
    )


def size_for(n_curves: int, extra_height: float = 0.0) -> tuple[float, float]:
    """Return a figure size with room for the legend."""
    return (6.4, 4.2 + extra_height) if n_curves <= 6 else (11.0, max(4.2, 0.32 * n_curves) + extra_height)


def include(ax: Axes, *heights: float, stops_at: float | None = None) -> None:
    """Make the vertical axis take in some heights. Fixed limits would clip what is drawn later, or on a shared axis."""
    ax.update_datalim([(1.0, y) for y in heights], updatex=False)
    if stops_at is not None and ax.lines:
        ax.lines[-1].sticky_edges.y.append(stops_at)
    ax.autoscale_view()


def guide(ax: Axes, y: float) -> None:
    """Draw a dashed line across the plot."""
    ax.axhline(y, color="black", linewidth=0.8, linestyle="--")


def points(ax: Axes, x: Array, y: Array) -> None:
    """Scatter points, fainter where there are many."""
    opacity = float(np.clip(20 / np.sqrt(max(len(x), 1)), 0.35, 0.8))
    ax.plot(
        x,
        y,
        ".",
        markersize=6 if len(x) < 5000 else 4,
        color="0.35",
        alpha=opacity,
        markeredgewidth=0,
        rasterized=len(x) > 5000,
    )
