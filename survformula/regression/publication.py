"""A fit as a journal prints it: by variable, with each factor's reference level in its place."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing, suggestion, warn
from survformula._typing import Array, Level
from survformula.formula.design.layout import Design, Term
from survformula.formula.variables.factors import level_name, level_text, r_text
from survformula.inference.hypotheses import critical_value, normal_pvalue, wald_tail
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number, pvalue_text, ratio_text

from .coefficients import Coefficients, main_effect_contrast


class Line(NamedTuple):
    """A level or a column; ``position`` is its place in ``params``, or None for a reference level."""

    label: str
    position: int | None


class Variable(NamedTuple):
    """The lines of one term."""

    name: str
    lines: list[Line]

    @property
    def is_one_line(self) -> bool:
        """Whether it needs no heading, as a number with one coefficient does not."""
        return len(self.lines) == 1 and self.lines[0].label == self.name

    @property
    def positions(self) -> list[int]:
        """The places of its coefficients in ``params``."""
        return [line.position for line in self.lines if line.position is not None]


def variables(coefficients: Coefficients) -> list[Variable]:
    """Return each term that has a ratio or, in a model without ratios, is a covariate."""
    shown = [term for term in coefficients.terms if term.columns and coefficients.has_ratio[term.columns].all()]
    return [Variable(term.name, _lines(term, coefficients.design)) for term in shown]


def _lines(term: Term, design: Design) -> list[Line]:
    """Return a line for each level of a factor in treatment coding, and else for each column."""
    coding = design.codings.get(term.name)
    if coding is not None and coding.levels is not None:
        matrix = main_effect_contrast(term, design)
        if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all() and (matrix.sum(axis=1) <= 1).all():
            positions = [term.start + int(row.argmax()) if row.any() else None for row in matrix]
            return [Line(level_text(level), at) for level, at in zip(coding.levels, positions, strict=True)]
    return [Line(design.names[j], j) for j in term.columns]


def table(coefficients: Coefficients, shown: Array, pvalues: Array, alpha: float) -> tuple[Block, pd.DataFrame]:
    """Return the table as text and as numbers, given `Coefficients.shown` and the p-values of the same method."""
    ratio = coefficients.ratio
    with np.errstate(over="ignore"):
        shown = np.exp(shown) if ratio else shown
    rows, numbers = [], {}
    for variable in variables(coefficients):
        positions = variable.positions
        joint = pvalues[positions[0]] if len(positions) == 1 else _joint_pvalue(coefficients, positions)
        if not variable.is_one_line:
            rows.append([variable.name, "", "", pvalue_text(joint) if len(variable.positions) > 1 else ""])
        for label, j in variable.lines:
            if j is None:
                values = [1.0 if ratio else 0.0, np.nan, np.nan, np.nan]
                cells = ["reference", ""]
            else:
                values = [*shown[j], pvalues[j]]
                cells = [_estimate_text(shown[j], ratio is not None), pvalue_text(pvalues[j])]
            numbers[variable.name, "" if variable.is_one_line else label] = [*values, joint]
            rows.append([label if variable.is_one_line else f"  {label}", *cells, ""])
    estimate = ratio.name if ratio else "coef"
    index = pd.MultiIndex.from_tuples(list(numbers), names=["variable", "level"])
    frame = pd.DataFrame(list(numbers.values()), index, [estimate, "lower", "upper", "pvalue", "joint_pvalue"])
    header = ["", f"{estimate.replace('_', ' ').capitalize()} ({100 * (1 - alpha):g}% CI)", "p", "Joint p"]
    return Block(rows, "lrrr", header), frame


def _joint_pvalue(coefficients: Coefficients, positions: list[int]) -> float:
    estimable = [j for j in positions if coefficients.estimate.estimable[j]]
    return float(wald_tail(*coefficients.joint_wald(estimable), coefficients.df))


def _estimate_text(values: Array, is_ratio: bool) -> str:
    return ratio_text(*values) if is_ratio or np.isnan(values[0]) else "{} ({} to {})".format(*map(number, values))


def contrast(coefficients: Coefficients, name: str, level: Level, reference: Level, alpha: float) -> pd.Series:
    """Return the difference between two levels of a factor, with its test, and its limits on the scale of ratios."""
    term, levels, rows = coefficients.factor_term(name)
    if any(term.name in other.variables and len(other.variables) > 1 for other in coefficients.terms):
        warn(f"{term.name} is in an interaction: this holds where the other variables are 0 or at their reference.")
    row = rows[_position(level, levels, term.name)] - rows[_position(reference, levels, term.name)]
    [coef], [[variance]] = coefficients.combination(row[None])
    if direction := coefficients.divergence(row[None])[0]:
        coef = np.inf * direction
    with np.errstate(all="ignore"):
        se = np.sqrt(variance)
        margin = critical_value(alpha, coefficients.df) * se
        values = {"coef": coef, "se": se, "z": coef / se, "pvalue": float(normal_pvalue(coef / se, coefficients.df))}
        limits = {"lower": coef - margin, "upper": coef + margin}
        if coefficients.ratio:
            limits = {each: np.exp(value) for each, value in {coefficients.ratio.name: coef, **limits}.items()}
    return pd.Series(values | limits, name=f"{level} vs {reference}")


def _position(level: Level, levels: list[Level], name: str) -> int:
    """Find a level by its value, or by its text as R or a table prints it."""
    if level in levels:
        return levels.index(level)
    for texts, wanted in ((list(map(r_text, levels)), r_text(level)), (list(map(level_name, levels)), level)):
        if isinstance(wanted, str) and wanted in texts:
            return texts.index(wanted)
    raise DataError(f"{name} has no level {level!r}. Its levels are {listing(levels)}.{suggestion(level, levels)}")
