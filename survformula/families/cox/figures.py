"""The numbers behind the plots that check proportional hazards. Importing this imports matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survformula._errors import DataError, UndefinedError, quietly
from survformula._typing import Array, Option
from survformula.formula.design.coding import is_categorical
from survformula.formula.frame import Frame
from survformula.formula.labels import level_words
from survformula.formula.variables.bases import ns
from survformula.formula.variables.factors import Factor, as_factor
from survformula.formula.variables.traits import State
from survformula.inference.delta import through_parameters
from survformula.inference.influence import RowInfluence
from survformula.inference.uncertainty import Inference, Statistic
from survformula.regression.fitting.tuning import tuned
from survformula.reporting.plots import curves, diagnostics
from survformula.reporting.plots.canvas import Drawn

from .fit import CoxFit, PartialFit
from .proportionality import Transform, transformed_time
from .specification import CoxSpecification, Method, specify

_MOST_CURVES = 20


def schoenfeld(
    fit: PartialFit, titles: dict[str, str], transform: Transform, inference: Inference, ax: Axes | None
) -> Drawn:
    """Draw a natural spline through the scaled residuals of some coefficients, with 95% limits."""
    data, residuals = fit.spec.inputs.rows, fit.scaled_schoenfeld()
    g, trends = transformed_time(data, data.stop[data.event], transform), []
    for name, title in titles.items():
        j = fit.names.index(name)
        trends.append(_trend(fit, j, title, residuals[:, j], g, inference))
    scale = transform if isinstance(transform, str) else "transformed"
    return diagnostics.schoenfeld(trends, None if scale == "identity" else scale, ax)


def _trend(fit: PartialFit, j: int, title: str, residuals: Array, g: Array, inference: Inference) -> diagnostics.Trend:
    """Smooth one coefficient's residuals, on the events that have one."""
    data, is_known = fit.spec.inputs.rows, ~np.isnan(residuals)
    rows, residuals, g = np.flatnonzero(data.event)[is_known], residuals[is_known], g[is_known]
    weight, grid = data.total_weights[rows], np.linspace(g.min(), g.max(), 100)
    basis, on_grid = _spline_basis(g, grid)
    bread = np.linalg.pinv((basis.T * weight) @ basis)
    coefficients = bread @ ((basis.T * weight) @ residuals)

    def influence() -> RowInfluence:
        """Return each event's influence on the least-squares trend, with the risk sets' means taken as known."""
        phi = np.zeros((len(data), len(bread)))
        phi[rows] = basis @ bread * (residuals - basis @ coefficients)[:, None]
        return RowInfluence(fit.of_own_rows(phi))

    covariance = inference.variance(Statistic(influence, lambda: bread * weight.sum() * fit.estimate.covariance[j, j]))
    margin = inference.margin(np.sqrt(np.maximum(through_parameters(on_grid, covariance), 0)), 0.05)
    return diagnostics.Trend(
        title, fit.estimate.params[j], data.stop[rows], g, residuals, grid, on_grid @ coefficients, margin
    )


def _spline_basis(x: Array, grid: Array) -> tuple[Array, Array]:
    """Return the columns of a natural spline at ``x``, and on a grid."""
    distinct = np.unique(x)
    if len(distinct) < 2:
        raise UndefinedError("All events are at one time, so there is no trend to plot.")
    knots = np.unique(np.quantile(x, [1 / 3, 2 / 3])) if len(distinct) > 5 else np.empty(0)
    knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
    state = State({}, learning=True)
    basis, on_grid = (ns(state, values, knots=knots, intercept=True) for values in (x, grid))
    return basis, on_grid


def loglog(spec: CoxSpecification, by: str, labels: Option, ax: Axes | None) -> Axes:
    """Refit with a baseline for each level of a column in place of its terms, and draw the logs of those baselines."""
    frame = spec.inputs.sample.frame
    uses = {name for name, each in frame.expressions.items() if by in each.columns}
    if others := [atom.name for atom in frame.parsed.specials("strata") if atom.name not in uses]:
        raise UndefinedError(f"plot_loglog() draws one curve for each level, and {others[0]} would give it several.")
    kept = [term for term in frame.parsed.terms if uses.isdisjoint(term)]
    other = frame.with_terms([term for term in kept if frame.parsed.atoms[term[0]].special != "frailty"])
    other.add_term("strata", by, _groups(frame, by, uses))
    with quietly():
        stratified = specify(spec.inputs.formula, other, Method(_plain_ties(spec), False), spec.tt)
        fit = tuned(stratified)
        assert isinstance(fit, CoxFit)
    baseline, levels = fit.baseline(), fit.spec.inputs.encoding.strata_levels
    table = pd.DataFrame({"time": baseline.slots.time, "y": np.log(baseline.cumhaz[:-1]), "n_censored": 0})
    names = pd.Index(map(level_words, levels))
    table = table.assign(group=names[baseline.slots.stratum], lower=np.nan, upper=np.nan)[table.time > 0]
    ax = curves.axes_for_groups(ax, len(names), with_numbers_at_risk=False)
    curves.kaplan_meier(ax, table, names, "loglog", origin=0.0, ci=False, censor_marks=False)
    curves.finish(ax, "loglog", frame.labels.updated(labels).variable(by))
    ax.set_title("At the mean of the other covariates", fontsize=10)
    return ax


def _plain_ties(spec: CoxSpecification) -> str:
    return "efron" if spec.method.is_exact else spec.method.ties


def _groups(frame: Frame, by: str, uses: set[str]) -> Factor:
    """Return the model's own factor of a column, such as ``cut(age, 3)``, or else the column's values."""
    alone = (frame.values[name] for name in frame.values if name in uses and frame.expressions[name].columns == [by])
    values = next(filter(is_categorical, alone), None)
    factor = as_factor(frame.table.column(by).iloc[frame.rows] if values is None else values).observed()
    if (factor.codes < 0).any() or len(factor.levels) > _MOST_CURVES:
        raise DataError(
            f"{by!r} must have a value in every fitted row, and {_MOST_CURVES} levels or fewer. Bin it with cut()."
        )
    return factor
