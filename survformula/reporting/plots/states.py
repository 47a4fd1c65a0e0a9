"""The probabilities of several states."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from survformula._typing import Array

from . import canvas, curves
from .canvas import Drawn


class Probabilities(NamedTuple):
    """A group's steps, as times x states."""

    label: str
    time: Array
    p: Array
    lower: Array | None = None
    upper: Array | None = None


def side_by_side(
    ax: Axes, groups: list[Probabilities], states: list[str], kind: str, title: str, per: float, ci: bool
) -> None:
    """Draw each state of each group. Where there are several of both, a group has a colour and a state has dashes."""
    for k, (label, time, p, lower, upper) in enumerate(groups):
        for j, state in enumerate(states):
            limits = (lower[:, j], upper[:, j]) if ci and lower is not None and upper is not None else None
            name = state if len(groups) == 1 else label if len(states) == 1 else f"{label}: {state}"
            canvas.curve(ax, time, p[:, j], limits, j if len(groups) == 1 else k, name)
            if len(states) > 1:
                ax.lines[-1].set(linestyle=canvas.style(j)["linestyle"])
    curves.finish(ax, kind, title if len(groups) > 1 else "", per)
    if len(states) == 1:
        ax.set_ylabel(f"{ax.get_ylabel()}: {canvas.literal(states[0])}")


def stacked(
    groups: list[Probabilities], states: list[str], begins_with_initial: bool, per: float, ax: Axes | None
) -> Drawn:
    """Stack the states in a panel for each group.

    The initial one is grey and on top, so that the others rise from 0.
    """
    if ax is not None and len(groups) > 1:
        raise ValueError(
            "A stacked plot has a panel for each group, so it cannot use ax=. Fit one group, with subset=."
        )
    drawn, panels = canvas.panels(
        [each.label for each in groups], ax, "Time", "Probability" if per == 1 else f"Probability per {per:,g}"
    )
    order = np.roll(np.arange(len(states)), -int(begins_with_initial))
    colours = ["0.88" if begins_with_initial and not j else canvas.colour(k) for k, j in enumerate(order)]
    for panel, group in zip(panels, groups, strict=True):
        layers = panel.stackplot(group.time, group.p.T[order], colors=colours, step="post", linewidth=0, alpha=0.85)
        panel.margins(0)
        if panel is not panels[0]:
            panel.sharey(panels[0])
    names = [canvas.literal(states[j], 25) for j in order]
    panels[-1].legend(layers[::-1], names[::-1], frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9)
    return drawn
