"""The numbers behind the plot of adjusted curves. Importing this imports matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survformula._errors import listing
from survformula._typing import Level
from survformula.formula.labels import level_words
from survformula.reporting.plots import canvas, curves


def of_state(table: pd.DataFrame, state: Level | None) -> pd.DataFrame:
    """Return the rows of one state, if there are states."""
    states = list(table.state.unique()) if "state" in table else []
    if state is not None and state not in states:
        raise ValueError(f"state={state!r} is not among the model's states: {listing(states) or 'it has none'}.")
    return table[table.state == (states[1] if state is None else state)] if states else table


def adjusted(table: pd.DataFrame, kind: str, per: float, title: str, steps: bool, ci: bool, ax: Axes | None) -> Axes:
    """Draw the table of `AdjustedCurves`, whose estimate stands before ``se``."""
    by_value = table.groupby("value", sort=False)
    ax = canvas.axes(ax, canvas.size_for(by_value.ngroups))
    for k, (value, rows) in enumerate(by_value):
        time, y, lower, upper = rows[["time", rows.columns[-4], "lower", "upper"]].to_numpy(dtype=float).T
        if kind == "loglog":
            is_drawn = (time > 0) & (y < 1)
            with np.errstate(all="ignore"):
                time, (y, lower, upper) = time[is_drawn], np.log(-np.log([y, upper, lower]))[:, is_drawn]
        canvas.curve(ax, time, y, (lower, upper) if ci else None, k, level_words(value), steps)
    curves.finish(ax, kind, title, per)
    state = f": {canvas.literal(level_words(table.state.iloc[0]))}" if "state" in table else ""
    ax.set_ylabel(f"{ax.get_ylabel()}{state} (adjusted)")
    return ax
