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
from survformula.inference.hypotheses import critical_value
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence, variance
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.reporting.plots import curves, diagnostics
from survformula.reporting.plots.canvas import Drawn

from .fit import CoxFit, PartialFit
from .proportionality import Transform, transformed_time
from .specification import CoxSpecification, Method, specify

_MOST_CURVES = 20


def schoenfeld(
    fit: PartialFit, titles: dict[str, str], transform: Transform, units: Units | None, ax: Axes | None
) -> Drawn:
    """Draw a natural spline through the scaled residuals of some coefficients, with 95% limits."""
    data, at = fit.spec.inputs.rows, [fit.names.index(name) for name in titles]
    residuals = fit.scaled_schoenfeld()[:, at]
    time, weight = data.stop[data.event], data.total_weights[data.event]
    g = transformed_time(data, time, transform)
    grid = np.linspace(g.min(), g.max(), 100)
    basis, on_grid = _spline_basis(g, grid)
    bread = np.linalg.pinv((basis.T * weight) @ basis)
    coefficients = bread @ ((basis.T * weight) @ residuals)
    if data.weights is None:
        covariances = [bread * each for each in weight.sum() * np.diag(fit.estimate.covariance)[at]]
    else:
        units = units or fit.spec.inputs.units()
        errors = residuals - basis @ coefficients
        covariances = [_sandwich(basis @ bread * each[:, None], data.event, units) for each in errors.T]
    smooth = on_grid @ coefficients
    variances = np.column_stack([np.sum(on_grid @ each * on_grid, axis=1) for each in covariances])
    margin = critical_value(0.05) * np.sqrt(np.maximum(variances, 0))
    trends = [
        diagnostics.Trend(title, fit.estimate.params[j], residuals[:, k], grid, smooth[:, k], margin[:, k])
        for k, (title, j) in enumerate(zip(titles.values(), at, strict=True))
    ]
    scale = transform if isinstance(transform, str) else "transformed"
    return diagnostics.schoenfeld(trends, time, g, None if scale == "identity" else scale, ax)


def _sandwich(of_deaths: Array, event: Array, units: Units) -> Array:
    """Return the robust covariance of a least-squares fit to the deaths, which takes the risk sets' means as known."""
    influence = np.zeros((len(event), of_deaths.shape[1]))
    influence[event] = of_deaths
    return variance(RowInfluence(influence), units)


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
        fit = CoxFit.of(
            specify(spec.inputs.formula, other, Method(_plain_ties(spec), False), spec.tt), None, MAX_ITERATIONS
        )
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
