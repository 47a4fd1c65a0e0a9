"""The rows of a descriptive table that one variable gives."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError
from survformula._typing import Array
from survformula.formula.design.coding import as_numbers, is_categorical
from survformula.formula.frame import Frame
from survformula.formula.labels import level_words
from survformula.formula.variables.factors import as_factor, level_text
from survformula.formula.variables.gaps import PerRow, Value
from survformula.formula.variables.text import look_alike_notes, refuse_numbers_as_text

MISSING = "missing"
_FEW_VALUES = 8  # a number with more is cut at its quartiles
_MOST_LEVELS = 200


class Levels(NamedTuple):
    """Each row's level, or -1. ``names`` label a data frame, and a measurement has its three ``quartiles``."""

    codes: Array
    names: list[str]
    words: list[str]
    quartiles: Array | None = None


def levels_of(frame: Frame, name: str, weights: Array) -> Levels:
    """Return a factor's levels, a count's values, or a measurement's quarters."""
    known = PerRow.of(_values(frame, name))
    present = np.ones(len(weights), dtype=bool) if known.present is None else known.present
    if not present.any():
        levels = Levels(np.empty(0, dtype=np.intp), [], [])
    elif is_categorical(known.value) or len(np.unique(x := as_numbers(known.value, name))) <= _FEW_VALUES:
        levels = _own_levels(known.value, name, frame.notes)
    else:
        levels = _quarters(x, weights[present])
    codes = np.full(len(weights), -1)
    codes[present] = levels.codes
    return levels._replace(codes=codes)


def _values(frame: Frame, name: str) -> Value:
    """A basis, as in a model's formula, stands for its one column."""
    if not isinstance(value := frame.values[name], np.ndarray):
        return value
    if len(columns := frame.expressions[name].columns) != 1:
        raise FormulaError(f"{name} has several columns, so it has no levels. Name each column on its own.")
    return frame.table.take(frame.rows).column(columns[0])


def _own_levels(value: Value, name: str, notes: list[str]) -> Levels:
    factor = as_factor(value).observed()
    if isinstance(value, pd.Series) and value.dtype == object:
        refuse_numbers_as_text(name, factor, is_categories=False)
    if len(factor.levels) > _MOST_LEVELS:
        raise DataError(f"{name} has {len(factor.levels):,} levels, too many for a table. Leave it out, or merge them.")
    if isinstance(factor.levels[0], str):
        notes += look_alike_notes(name, factor.levels)
    return Levels(factor.codes, list(map(level_text, factor.levels)), list(map(level_words, factor.levels)))


def _quarters(x: Array, weights: Array) -> Levels:
    """Equal values stay together, so there may be fewer than four. Each is named by its least and greatest value."""
    shares = np.array([0.25, 0.5, 0.75])
    lower = np.quantile(x, shares, weights=weights, method="inverted_cdf")
    upper = -np.quantile(-x, 1 - shares, weights=weights, method="inverted_cdf")
    quartiles = (lower + upper) / 2  # as Stata does where a share is met exactly
    _, codes = np.unique(np.searchsorted(quartiles, x), return_inverse=True)
    ranges = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy()
    digits = next(
        n for n in range(3, 18) if len({value_text(value, n) for value in ranges.flat}) == len(set(ranges.flat))
    )
    names = [" to ".join(dict.fromkeys(value_text(value, digits) for value in ends)) for ends in ranges]
    return Levels(codes, names, names, quartiles)


def value_text(value: float, digits: int = 3) -> str:
    """Write a measurement with so many digits, and never fewer than its whole part has."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
