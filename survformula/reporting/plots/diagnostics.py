"""Plots of residuals and of replicates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from statsmodels.nonparametric.smoothers_lowess import lowess

from survformula._typing import Array

from . import canvas
from .canvas import Drawn


class Trend(NamedTuple):
    """A coefficient's scaled Schoenfeld residuals, and a smooth of them on a grid, with its margin of error."""

    name: str
    estimate: float
    time: Array
    g: Array
    residuals: Array
    grid: Array
    smooth: Array
    margin: Array


def schoenfeld(trends: list[Trend], scale: str | None, ax: Axes | None) -> Drawn:
    """Draw residuals against ``g(time)``. ``scale`` names that function, unless it is the identity."""
    xlabel = "Time" if scale is None else f"Time ({scale} scale)"
    drawn, panels = canvas.panels([trend.name for trend in trends], ax, xlabel, "Scaled Schoenfeld residual")
    for panel, trend in zip(panels, trends, strict=True):
        canvas.points(panel, trend.g, trend.residuals)
        canvas.guide(panel, trend.estimate)
        limits = trend.smooth - trend.margin, trend.smooth + trend.margin
        canvas.curve(panel, trend.grid, trend.smooth, limits, steps=False)
        if scale is not None:
            _label_with_times(panel, trend.time, trend.g)
    return drawn


def _label_with_times(ax: Axes, time: Array, g: Array) -> None:
    """Put ticks at five events that are about evenly spaced in ``g``."""
    ticks = np.unique([np.abs(g - at).argmin() for at in np.linspace(g.min(), g.max(), 5)])
    ticks = ticks[np.argsort(g[ticks])]
    ax.set_xticks(g[ticks], [f"{at:.4g}" for at in time[ticks]])


def residuals(x: Array, y: Array, xlabel: str, kind: str, ax: Axes | None) -> Axes:
    """Draw residuals with a smooth or, where ``x`` has few values, with their means."""
    ax = canvas.axes(ax)
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    canvas.points(ax, x, y)
    canvas.guide(ax, 0)
    if len(np.unique(x)) > 10:
        smooth = lowess(y, x, it=0, delta=0.01 * np.ptp(x))
        canvas.curve(ax, smooth[:, 0], smooth[:, 1], None, steps=False)
    else:
        means = pd.Series(y).groupby(x).mean()
        ax.plot(means.index, means, "o-", color=canvas.INK)
    ax.set(xlabel=canvas.literal(xlabel), ylabel=f"{kind.capitalize()} residual")
    return ax


def dfbeta(changes: pd.DataFrame, scaled: bool, ax: Axes | None) -> Drawn:
    """Draw each row's influence, in a panel for each column, and label the extreme rows."""
    ylabel = "Influence on the coefficient (standard errors)" if scaled else "Influence on the coefficient"
    drawn, panels = canvas.panels(list(changes.columns), ax, "Row", ylabel)
    for panel, change in zip(panels, changes.to_numpy().T, strict=True):
        panel.vlines(np.arange(len(change)), 0, change, color=canvas.INK, linewidth=0.6, rasterized=len(change) > 5000)
        panel.margins(y=0.12)
        for k, side in ((change.argmax(), "bottom"), (change.argmin(), "top")):
            panel.text(k, change[k], canvas.literal(changes.index[k]), fontsize=8, ha="center", va=side)
    return drawn


def coxsnell(residual: Array, cumhaz: Array, ax: Axes | None) -> Axes:
    """Draw the cumulative hazard of the Cox-Snell residuals over the diagonal."""
    ax = canvas.axes(ax, (4.8, 4.6))
    ax.plot([0, residual[-1]], [0, residual[-1]], color="black", linewidth=0.8, linestyle="--")
    canvas.curve(ax, residual, cumhaz, None)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    return ax


def replicates(
    table: pd.DataFrame,
    params: pd.Series,
    limits: pd.DataFrame | None,
    titles: dict[str, str],
    kind: str,
    ax: Axes | None,
) -> Drawn:
    """Draw a histogram of each column of replicates. The estimate is solid, and any limits are dashed."""
    drawn, panels = canvas.panels(
        [titles[name] for name in table], ax, f"Coefficient in the {kind} replicates", "Replicates"
    )
    for panel, (name, column) in zip(panels, table.items(), strict=True):
        values = column.to_numpy()
        panel.hist(values[np.isfinite(values)], bins=30, color=canvas.INK, alpha=0.6)
        panel.axvline(params[name], color="black", linewidth=1)
        for limit in [] if limits is None else filter(np.isfinite, limits.loc[name]):
            panel.axvline(limit, color="black", linewidth=0.8, linestyle="--")
        odd = {"at \u2212\u221e": np.isneginf(values), "at +\u221e": np.isposinf(values), "lost": np.isnan(values)}
        text = "\n".join(f"{where.sum():,} {what}" for what, where in odd.items() if where.any())
        panel.text(0.03, 0.97, text, transform=panel.transAxes, va="top", fontsize=8, color=canvas.colour(1))
    return drawn
