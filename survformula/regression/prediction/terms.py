"""Each term's part of the linear predictor, and the curve of an effect along its variable."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, listing, suggestion
from survformula._typing import Array, Level, Numbers
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.layout import Design, Term
from survformula.formula.variables.factors import as_factor
from survformula.formula.variables.tables import Table
from survformula.inference.hypotheses import critical_value
from survformula.numerics.coded import Matrix
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.testing.coefficients import Coefficients

from .rows import of_combinations

_POINTS = 200


def covariate_terms(coefficients: Coefficients) -> list[Term]:
    """Return the terms that have coefficients and are no part of the baseline."""
    return [term for term in coefficients.terms if term.columns and coefficients.is_covariate[term.columns].all()]


def parts(coefficients: Coefficients, X: Matrix) -> Array:
    """Return rows x terms of ``x'b``."""
    b, own = coefficients.estimate.params, [slice(term.start, term.stop) for term in covariate_terms(coefficients)]
    return np.reshape([X @ np.pad(b[at], (at.start, X.shape[1] - at.stop)) for at in own], (len(own), len(X))).T


def errors_of_parts(coefficients: Coefficients, X: Matrix) -> Array:
    """Return the standard error of each term's part of the linear predictor."""
    V, own = coefficients.covariance.matrix, [slice(term.start, term.stop) for term in covariate_terms(coefficients)]
    return np.reshape([of_combinations(X, V, at) for at in own], (len(own), len(X))).T


class Effect(NamedTuple):
    """A column's effect against its ``reference`` value, on the scale of the coefficients.

    ``curves`` has, for each section of the model, the estimate and its two limits at each of the ``values``.
    """

    column: str
    values: Array
    reference: float
    curves: dict[str, Array]
    observed: Array
    held: dict[str, Level]  # the columns that it shares a term with, at their typical values
    leaves_out_periods: bool


def effect_along(
    inputs: Inputs, coefficients: Coefficients, name: str, values: Numbers, reference: float | None, alpha: float
) -> Effect:
    """Add up the terms that use a column."""
    encoding = inputs.encoding
    column, using = _terms_using(encoding, coefficients, name)
    own = [term for term in using if _is_of_rows(encoding, coefficients, term)]
    observed = _observed(inputs, column, is_needed=values is None or reference is None)
    is_factor = any(
        coding.levels and column in _columns(encoding, [each]) for each, coding in encoding.design.codings.items()
    )
    reference = float(np.quantile(observed, 0.5, method="lower")) if reference is None else float(reference)
    grid = _grid(observed, reference, is_factor) if values is None else np.sort(np.atleast_1d(values).astype(float))
    others = sorted(_columns(encoding, [name for term in own for name in term.variables]) - {column})
    held = {other: _typical(inputs.column(other, "name").dropna()) for other in others}
    table = pd.DataFrame(
        {column: np.append(grid, reference)} | {k: v.array.repeat(len(grid) + 1) for k, v in held.items()}
    )
    rows = _design_rows(encoding, coefficients, own, Table(table))
    curves, V, z = {}, coefficients.mean_squared_error, critical_value(alpha, coefficients.df)
    for section in dict.fromkeys(map(coefficients.section_of, own)):
        at = [j for term in own for j in term.columns if _applies(coefficients, term, section)]
        difference = (rows[:-1] - rows[-1])[:, at]
        estimate, se = difference @ coefficients.estimate.params[at], of_combinations(difference, V[np.ix_(at, at)])
        curves[section] = estimate + np.outer(
            [0, -z, z], np.where(coefficients.estimate.infinite[at].any(), np.nan, se)
        )
        curves[section][0] = estimate
    held_values = {other: each.iloc[0] for other, each in held.items()}
    return Effect(column, grid, reference, curves, observed, held_values, len(own) < len(using))


def _typical(values: pd.Series) -> pd.Series:
    """Return the row with the median of numbers, or else with the first level."""
    if values.dtype.kind in "iuf":
        return values.sort_values().iloc[[(len(values) - 1) // 2]]
    return values.iloc[[as_factor(values).codes.argmin()]]


def _columns(encoding: Encoding, variables: list[str]) -> set[str]:
    return {each for name in variables if name in encoding.expressions for each in encoding.expressions[name].columns}


def _is_of_rows(encoding: Encoding, coefficients: Coefficients, term: Term) -> bool:
    """Say whether a term is free of the period."""
    codings = (encoding.row_design or encoding.design).codings
    return all(name in codings or name in coefficients.sections for name in term.variables)


def _applies(coefficients: Coefficients, term: Term, section: str) -> bool:
    return coefficients.section_of(term) == section or coefficients.sections.keys().isdisjoint(term.variables)


def _terms_using(encoding: Encoding, coefficients: Coefficients, name: str) -> tuple[str, list[Term]]:
    """Find the column that a name, or a term of one column, stands for."""
    terms = [(term, _columns(encoding, term.variables)) for term in covariate_terms(coefficients)]
    known = {
        column: column for term, columns in terms if _is_of_rows(encoding, coefficients, term) for column in columns
    }
    of_one = {term.name.replace(" ", ""): min(columns) for term, columns in terms if len(columns) == 1}
    if (column := known.get(name, of_one.get(str(name).replace(" ", "")))) not in known:
        listed = listing(sorted(known), 20) or "there are none"
        raise FormulaError(
            f"{name!r} is not among the columns that have coefficients: {listed}.{suggestion(name, known)}"
        )
    if column in _columns(encoding, encoding.names_of("tt")):
        raise FormulaError(f"The effect of {column!r} changes with time, so it has no one curve.")
    return str(column), [term for term, columns in terms if column in columns]


def _observed(inputs: Inputs, column: str, is_needed: bool) -> Array:
    if inputs.source is None or inputs.partitions:
        if is_needed:
            raise DataError("Without the fitted rows, plot_term() needs values= and reference=.")
        return np.empty(0)
    values = inputs.column(column, "name").dropna()
    if values.dtype.kind not in "iuf":
        raise DataError(f"{column!r} is not a number, so its effect has no curve. Use plot_forest().")
    return values.to_numpy(dtype=float)


def _grid(observed: Array, reference: float, is_factor: bool) -> Array:
    """A factor may have no level between the values that were seen."""
    distinct = np.sort(pd.unique(observed))
    if is_factor:
        return distinct[np.unique(np.linspace(0, len(distinct) - 1, 5 * _POINTS).round().astype(int))]
    return np.union1d(np.linspace(distinct[0], distinct[-1], _POINTS), reference)


def _design_rows(encoding: Encoding, coefficients: Coefficients, terms: list[Term], table: Table) -> Array:
    """Return rows of the design in which all columns but those of some terms are zero."""
    design, coded = encoding.design, {}
    for name in dict.fromkeys(name for term in terms for name in term.variables):
        if name in coefficients.sections:
            coded[name] = np.ones(len(table))
        elif (found := encoding.expressions[name].evaluate(table, encoding.scope)).present is None:
            coded[name] = design.codings[name].encode(found.value)
        else:
            raise DataError(f"{name} has no value at some of these points. Give other values= or reference=.")
    at, rows = [j for term in terms for j in term.columns], np.zeros((len(table), len(coefficients.names)))
    rows[:, at] = Design(design.codings, terms, [design.names[j] for j in at]).matrix(coded, len(table))
    return rows
