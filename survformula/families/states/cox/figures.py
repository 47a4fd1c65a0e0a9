"""The numbers behind the plots of a multi-state fit. Importing this imports matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes

from survformula._typing import ColumnLike, Level, Option
from survformula.formula.labels import level_words
from survformula.regression.figures import residuals_against
from survformula.regression.fitting.inputs import Inputs
from survformula.reporting.plots import canvas, diagnostics, states
from survformula.reporting.plots.canvas import Drawn

if TYPE_CHECKING:
    from xarray import Dataset


def residuals(
    inputs: Inputs, table: pd.DataFrame, linear: pd.DataFrame, kind: str, against: ColumnLike, labels: Option,
    ax: Axes | None,
) -> Drawn:  # fmt: skip
    """Draw each column of residuals, on the rows that are at risk of its transition."""
    drawn, panels = canvas.panels([name.replace("->", "to") for name in table], ax, "", "")
    for panel, (name, column) in zip(panels, table.items(), strict=True):
        if against is None:
            diagnostics.residuals(linear[name].to_numpy(), column.to_numpy(), "Linear predictor", kind, panel)
        else:
            residuals_against(inputs, against, column.to_numpy(), kind, labels, panel)
    return drawn


def probabilities(
    found: "Dataset", names: Sequence[Level], stacked: bool, has_initial: bool, ci: bool, ax: Axes | None
) -> Drawn:
    """Draw the states of a prediction."""
    arrays = zip(names, found.probability.values, found.lower.values, found.upper.values, strict=True)
    rows = [states.Probabilities(str(name), found.time.values, *own) for name, *own in arrays]
    words = list(map(level_words, found.state.values))
    if stacked:
        return states.stacked(rows, words, has_initial, 1, ax)
    ax = canvas.axes(ax, canvas.size_for(len(rows) * len(words)))
    states.side_by_side(ax, rows, words, "probability", "", 1, ci)
    return ax
