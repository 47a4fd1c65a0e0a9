"""The comparison of any two levels of a factor."""

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing, suggestion, warn
from survformula._typing import Level
from survformula.formula.variables.factors import level_name, r_text
from survformula.inference.hypotheses import critical_value, normal_pvalue

from .coefficients import Coefficients


def contrast(coefficients: Coefficients, name: str, level: Level, reference: Level, alpha: float) -> pd.Series:
    """Return the difference between two levels of a factor, with its test, and its limits on the scale of ratios."""
    term, levels, rows = coefficients.factor_term(name)
    if any(term.name in other.variables and len(other.variables) > 1 for other in coefficients.terms):
        warn(f"{term.name} is in an interaction: this holds where the other variables are 0 or at their reference.")
    row = rows[level_position(level, levels, term.name)] - rows[level_position(reference, levels, term.name)]
    [coef], [[variance]] = coefficients.combination(row[None])
    if direction := coefficients.divergence(row[None])[0]:
        coef = np.inf * direction
    df = coefficients.for_test_of(row[None]).df
    with np.errstate(all="ignore"):
        se = np.sqrt(variance)
        margin = critical_value(alpha, df) * se
        values = {"coef": coef, "se": se, "z": coef / se, "pvalue": float(normal_pvalue(coef / se, df))}
        limits = {"lower": coef - margin, "upper": coef + margin}
        if coefficients.ratio:
            limits = {each: np.exp(value) for each, value in {coefficients.ratio.name: coef, **limits}.items()}
    return pd.Series(values | limits, name=f"{level} vs {reference}")


def level_position(level: Level, levels: list[Level], name: str) -> int:
    """Find a level by its value, or by its text as R or a table prints it."""
    if level in levels:
        return levels.index(level)
    for texts, wanted in ((list(map(r_text, levels)), r_text(level)), (list(map(level_name, levels)), level)):
        if isinstance(wanted, str) and wanted in texts:
            return texts.index(wanted)
    raise DataError(f"{name} has no level {level!r}. Its levels are {listing(levels)}.{suggestion(level, levels)}")
