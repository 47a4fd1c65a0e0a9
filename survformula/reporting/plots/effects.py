"""The effect of a variable, along its values."""

from collections.abc import Mapping

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from survformula._typing import Array

from . import canvas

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
    """Label it in plain numbers, with a tick at 1."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high / low < 8:
        ticks = np.array(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5]).tick_values(low, high))
        ax.yaxis.set_major_locator(ticker.FixedLocator(np.union1d(ticks[ticks > 0].round(9), 1).tolist()))
    else:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
