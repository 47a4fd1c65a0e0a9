"""The numbers behind the plots of a regression fit. Importing this imports matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from survformula._typing import Array, ColumnLike, Level, Option, TableLike
from survformula.formula.design.coding import as_numbers
from survformula.formula.design.encoding import Encoding
from survformula.formula.labels import Labels, level_words
from survformula.formula.variables.factors import r_text
from survformula.formula.variables.tables import Table
from survformula.numerics.product_limit import ProductLimit
from survformula.numerics.risksets import RiskSets
from survformula.reporting.plots import canvas, curves, diagnostics
from survformula.reporting.plots import coefficients as effects

from .fitting.fit import Fit, Ratio
from .fitting.inputs import Inputs
from .prediction.terms import Effect

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_CURVES = 40


def is_over_data(newdata: TableLike, by: ColumnLike, options: dict[str, Option]) -> bool:
    """Say whether a fit is to be drawn over the data's own curves, and refuse the other plot's options."""
    if newdata is not None and by is not None:
        raise ValueError("by= compares the fit with the fitted data, so it cannot be used with newdata.")
    if newdata is None and options and "id" not in options:
        raise ValueError(f"{next(iter(options))}= needs newdata, with a row for each curve.")
    return newdata is None and not options


def residuals_against(
    inputs: Inputs, against: ColumnLike, residuals: Array, kind: str, labels: Option, ax: Axes | None
) -> Axes:
    """Draw residuals against a column, on the rows where it is known."""
    label = against if isinstance(against, str) else str(getattr(against, "name", None) or "")
    column = inputs.column(against, "against")
    x = as_numbers(column.dropna(), label or "against=")
    return diagnostics.residuals(
        x, residuals[column.notna()], inputs.encoding.labels.updated(labels).variable(label), kind, ax
    )


def coxsnell(fit: Fit, ax: Axes | None) -> Axes:
    """Draw Nelson and Aalen's estimate for the Cox-Snell residuals, which should be censored unit exponentials.

    A start-stop row's own residual is one too, as that law has no memory.
    """
    weights = fit.spec.inputs.rows.total_weights
    estimate = ProductLimit.of(RiskSets.of(None, fit.expected(), fit.observed() > 0), weights)
    return diagnostics.coxsnell(np.append(0, estimate.slots.time), np.append(0, np.cumsum(estimate.hazard)), ax)


def predictions(
    predict: Callable[[], "Dataset"], kind: str, rows: TableLike, encoding: Encoding, labels: Option,
    steps: bool, ci: bool, ax: Axes | None,
) -> Axes:  # fmt: skip
    """Draw a curve for each of the ``rows``, or for each covariate path if they are None."""
    names = None if rows is None else curve_names(rows, encoding, labels)
    predicted = predict().sortby("time")
    if names is None:
        names = list(predicted.obs.values) if labels is None or isinstance(labels, Mapping) else labels
    limits = (predicted["lower"].values, predicted["upper"].values) if ci else None
    return curves.predictions(predicted.time.values, predicted[kind].values, limits, names, kind, steps, ax)


def curve_names(rows: TableLike, encoding: Encoding, labels: Option) -> Sequence[Level]:
    """Return a name for each row's curve: the user's list, or else what tells the rows apart."""
    if len(table := Table(rows)) > _MOST_CURVES:
        raise ValueError(f"{len(table):,} curves cannot be told apart. Pass a row for each kind of subject to show.")
    if labels is None or isinstance(labels, Mapping):
        return _in_each_stratum(table, encoding, encoding.labels.updated(labels))
    return labels


def _in_each_stratum(table: Table, encoding: Encoding, labels: Labels) -> list[str]:
    names = _differences(table, encoding, labels)
    if not encoding.lacks_strata(table.to_frame()):
        return names
    variable = ", ".join(map(labels.variable, encoding.names_of("strata")))
    strata = [f"{variable} = {level_words(level)}" for level in encoding.strata_levels]
    return strata if len(names) == 1 else [f"{name}, {stratum}" for name in names for stratum in strata]


def _differences(table: Table, encoding: Encoding, labels: Labels) -> list[str]:
    """Label rows by the formula's columns in which they differ."""
    used = dict.fromkeys(name for each in encoding.expressions.values() for name in each.columns)
    varying = {
        name: table.column(name).tolist() for name in used if name in table.names and table.column(name).nunique() > 1
    }
    texts = [
        ", ".join(f"{labels.variable(name)} = {r_text(values[k])}" for name, values in varying.items())
        for k in range(len(table))
    ]
    return [text or str(label) for text, label in zip(texts, table.index, strict=True)]


def effect(found: Effect, ratio: Ratio | None, labels: Labels, ci: bool, rug: bool, ax: Axes | None) -> Axes:
    """Draw an effect along its column."""
    ax = effects.along(found.values, found.curves, ratio is not None, found.observed if rug else np.empty(0), ci, ax)
    measure = "Hazard difference" if ratio is None else ratio.name.replace("_", " ").capitalize()
    ax.set(xlabel=canvas.literal(labels.variable(found.column)), ylabel=f"{measure}, against {found.reference:g}")
    conditions = [f"{labels.variable(name)} = {r_text(value)}" for name, value in found.held.items()]
    conditions += ["without its terms in the period"] if found.leaves_out_periods else []
    ax.set_title(canvas.literal(", ".join(conditions), 70), fontsize=10)
    return ax
