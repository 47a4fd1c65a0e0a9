"""The numbers behind the plots of state probabilities. Importing this imports matplotlib."""

import numpy as np
from matplotlib.axes import Axes

from survformula._typing import Array, Numbers
from survformula.families.curves.naming import Naming
from survformula.formula.cuts import read_grid
from survformula.formula.labels import level_words
from survformula.reporting.plots import curves, states
from survformula.reporting.plots.canvas import Drawn

from .fit import StateCurves


def _times(fit: StateCurves, group: int) -> Array:
    return np.append(fit.origin, fit.curves[group].sets.slots.time)


def curves_by_state(
    fit: StateCurves, naming: Naming, shown: list[int], per: float, ci: bool, at_risk: bool | Numbers, ax: Axes | None
) -> Axes:
    """Draw some states of each group."""
    names, with_numbers = naming.groups(fit.groups.labels), at_risk is not False and at_risk is not None
    drawn = []
    for k, (curve, se) in enumerate(zip(fit.curves, fit.errors, strict=True)):
        lower, upper = fit.groups.inference.probability_limits(curve.p, se, fit.alpha, fit.conf_type)
        drawn.append(
            states.Probabilities(names[k], _times(fit, k), *(per * each[:, shown] for each in (curve.p, lower, upper)))
        )
    kind = "incidence" if fit.moves.are_competing_risks and 0 not in shown else "probability"
    ax = curves.axes_for_groups(ax, len(names), with_numbers)
    states.side_by_side(ax, drawn, [level_words(fit.moves.states[j]) for j in shown], kind, naming.title, per, ci)
    if with_numbers:
        times = read_grid(curves.tick_times(ax) if at_risk is True else at_risk)
        curves.numbers_at_risk(ax, naming.in_words(fit.table(times, [0])), names)
    return ax


def stacked(fit: StateCurves, naming: Naming, shown: list[int], per: float, ax: Axes | None) -> Drawn:
    """Stack some states, in a panel for each group."""
    titles = [
        ": ".join(filter(None, [naming.title, name])) if naming.variables else ""
        for name in naming.groups(fit.groups.labels)
    ]
    drawn = [
        states.Probabilities(titles[k], _times(fit, k), per * curve.p[:, shown]) for k, curve in enumerate(fit.curves)
    ]
    return states.stacked(drawn, [level_words(fit.moves.states[j]) for j in shown], shown[0] == 0, per, ax)
