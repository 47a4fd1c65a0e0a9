"""Effects that change with time, or along a variable's values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from survformula._typing import Array

from . import canvas
from .canvas import Drawn

if TYPE_CHECKING:
    from xarray import Dataset


_BAND: dict = {"color": canvas.GREY, "linewidth": 0.8, "linestyle": "--"}


def time_varying(
    curves: "Dataset", titles: dict[str, str], origin: float | None, bands: "Dataset | None", ax: Axes | None
) -> Drawn:
    """Draw the titled terms of curves on ``(time, term)``. Cumulative ones start at an ``origin``; rates have none."""
    drawn, panels = canvas.panels(
        list(titles.values()), ax, "Time", "Hazard difference" if origin is None else "Cumulative coefficient"
    )
    for panel, name in zip(panels, titles, strict=True):
        own = curves.sel(term=name)
        points = np.column_stack([own.time, own.estimate, own.lower, own.upper])
        if origin is not None:
            points = np.vstack([[origin, 0, 0, 0], points])
        time, y, lower, upper = points.T
        panel.axhline(0, color="black", linewidth=0.8)
        canvas.curve(panel, time, y, (lower, upper), steps=origin is not None)
        if origin is None and (mass := float(own.mass_at_zero)):
            panel.set_title(f"{panel.get_title()}\nNot shown: a jump of {mass:.2g} at time 0".lstrip(), fontsize=9)
        if bands is not None:
            _draw_band(panel, bands.sel(term=name))
    if bands is not None:
        _explain(drawn, bands.attrs.get("alpha", 0.05))
    return drawn


def _draw_band(ax: Axes, band: "Dataset") -> None:
    """A band flares at the end, and would flatten the curve if the axis took in all of it."""
    low, high = ax.dataLim.intervaly
    margin = (high - low) / 2
    for edge in (band.lower, band.upper):
        ax.add_artist(Line2D(band.time, edge, drawstyle="steps-post", **_BAND))
    canvas.include(ax, max(float(band.lower.min()), low - margin), min(float(band.upper.max()), high + margin))


def _explain(drawn: Drawn, band_alpha: float) -> None:
    """Say which limits are shaded and which are dashed."""
    keys = [
        Patch(color=canvas.INK, alpha=0.15, linewidth=0, label="95% limits at each time"),
        Line2D([], [], label=f"{100 * (1 - band_alpha):g}% band for the whole curve", **_BAND),
    ]
    if isinstance(drawn, Axes):
        drawn.legend(handles=keys, frameon=False, fontsize=9)
    else:
        drawn.legend(handles=keys, frameon=False, fontsize=9, ncols=2, loc="outside upper center")


_MOST_TICKS_IN_A_RUG = 500


def along(x: Array, curves: Mapping[str, Array], is_ratio: bool, rug: Array, ci: bool, ax: Axes | None) -> Axes:
    """Draw curves, each an estimate and two limits; as ratios, they are the logs of what is drawn."""
    ax = canvas.axes(ax, canvas.size_for(len(curves)))
    for k, (label, curve) in enumerate(curves.items()):
        with np.errstate(over="ignore"):
            y, lower, upper = np.exp(curve) if is_ratio else curve
        canvas.curve(ax, x, y, (lower, upper) if ci else None, k, label or None, steps=False)
    canvas.guide(ax, float(is_ratio))
    canvas.legend(ax)
    if is_ratio:
        _log_scale(ax)
    if len(rug):
        shown = np.quantile(rug, np.linspace(0, 1, min(len(rug), _MOST_TICKS_IN_A_RUG)), method="nearest")
        ax.vlines(np.unique(shown), 0, 0.025, transform=ax.get_xaxis_transform(), color=canvas.GREY, linewidth=0.6)
    return ax


def _log_scale(ax: Axes) -> None:
    """Put an axis on the log scale, labelled in plain numbers, with a tick at 1."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high / low < 8:
        ticks = np.array(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5]).tick_values(low, high))
        ax.yaxis.set_major_locator(ticker.FixedLocator(np.union1d(ticks[ticks > 0].round(9), 1).tolist()))
    else:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
