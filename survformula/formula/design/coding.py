"""How one variable becomes columns: its levels and contrasts, or its width."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from survformula._errors import DataError, FormulaError, listing, warn
from survformula._typing import Array, Level
from survformula.formula.response import refuse_extreme
from survformula.formula.variables.dates import in_days
from survformula.formula.variables.factors import Factor, as_factor, level_name, values_of
from survformula.formula.variables.gaps import Value
from survformula.formula.variables.text import (
    conversion_advice,
    is_number,
    look_alike_notes,
    numbers_of_categories,
    refuse_numbers_as_text,
)

MOST_LEVELS = 4000


@dataclass
class Contrast:
    """A row of ``matrix`` for each level, and patsy's ending for the name of each column."""

    matrix: Array
    suffixes: list[str]


@dataclass
class Coding:
    """A variable's learned encoding. ``levels`` is None for numbers."""

    name: str
    levels: list[Level] | None = None
    width: int = 1
    contrasts: dict[bool, Contrast] = field(default_factory=dict)  # by whether a level is left out
    parts: list[str] = field(default_factory=list)  # the variables that a matrix of several is made of

    def suffixes(self, reduced: bool) -> list[str]:
        """Return the endings of the column names."""
        if self.levels is not None:
            return self.contrasts[reduced].suffixes
        return [""] if self.width == 1 else [f"[{part}]" for part in self.parts or range(self.width)]

    def columns(self, values: Array, reduced: bool) -> Array:
        """Return the columns for level codes or numbers."""
        return (
            values.reshape(len(values), self.width) if self.levels is None else self.contrasts[reduced].matrix[values]
        )

    def encode(self, value: Value) -> Array:
        """Return new values as codes of the learned levels, or as numbers."""
        if self.levels is not None:
            return as_factor(value).matched(self.levels, self.name)
        numbers = as_numbers(value, self.name)
        if numbers.size != len(numbers) * self.width:
            raise DataError(f"{self.name} had {self.width} columns in the fitted data, and must have them here.")
        return numbers


def is_categorical(value: Value) -> bool:
    """Say whether a variable is a factor, as text, booleans and categories are."""
    return isinstance(value, Factor) or value.dtype.kind in "bO"


def as_numbers(value: Value, name: str, fitted: bool = False) -> Array:
    """Return finite numbers; if they are to be ``fitted``, of a size whose squares can be computed."""
    column = values_of(value)
    if column.dtype.kind == "M":
        raise DataError(
            f"{name} holds dates, and a covariate needs a unit. Write as.numeric({name}) for the days since 1970, "
            f"or {name}.dt.year."
        )
    column = in_days(column)
    if column.dtype.kind not in "biuf":
        raise DataError(f"{name} must be numbers. {conversion_advice(name, column)}")
    numbers = np.asarray(column, dtype=float)
    size = max(-numbers.min(initial=0), numbers.max(initial=0))
    if not np.isfinite(size):
        raise DataError(
            f"{name} is infinite in {np.isinf(numbers).sum():,} of its values. "
            "Correct them, shift the variable before taking its log, or leave the rows out with subset=."
        )
    if fitted:
        refuse_extreme(size, name)
    return numbers


def observed_factor(value: Value, name: str, notes: list[str]) -> Factor:
    """Return a variable as a factor of the levels in use, with notes on any that need a look."""
    if isinstance(value, np.ndarray):
        raise FormulaError(f"{name} has several columns, so it cannot define groups.")
    factor = as_factor(value)
    observed = factor.observed()
    if len(observed.levels) < len(factor.levels):
        seen = set(observed.levels)
        unused = [level for level in factor.levels if level not in seen]
        notes.append(f"{name} has no rows at {listing(unused)}; such levels are left out.")
    if observed.levels and isinstance(observed.levels[0], str):
        notes += look_alike_notes(name, observed.levels)
    return observed


def learn_coding(
    value: Value, name: str, n_subjects: float, notes: list[str], is_strata: bool = False
) -> tuple[Coding, Array]:
    """Learn a covariate's encoding, and return it with the level codes or numbers."""
    if not is_categorical(value):
        if values_of(value).dtype.kind == "m":
            notes.append(f"{name} holds time differences, which are read as days.")
        numbers = as_numbers(value, name, fitted=True)
        return Coding(name, width=1 if numbers.ndim == 1 else numbers.shape[1]), numbers
    if isinstance(value, pd.Series) and value.dtype == bool:
        value = Factor(value.to_numpy().astype(np.intp), [False, True])
        return factor_coding(value, name), value.codes
    declared = as_factor(value)
    is_partly_labelled = len({isinstance(level, str) for level in declared.levels}) == 2  # as read_stata leaves ages
    if isinstance(value, pd.Series) and (value.dtype == object or is_partly_labelled):
        refuse_numbers_as_text(name, declared, is_categories=value.dtype != object)
    factor = observed_factor(declared, name, notes)
    _check_levels(factor, declared.levels, name, n_subjects, is_strata)
    notes += _positional_reference_notes(factor, name)
    if len(factor.levels) == 1:
        notes.append(warn(f"{name} is {factor.levels[0]!r} in every row used, so it has no effect to estimate."))
    return factor_coding(factor, name), factor.codes


def numeric_category_notes(value: Value, name: str) -> list[str]:
    """Point out a column of categories that are all numbers, which a reader makes when a missing code has a label."""
    if not isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return []
    levels = as_factor(value).observed().levels
    if len(levels) < 3 or not all(map(is_number, levels)):
        return []
    return [
        f"{name} holds categories that are all numbers, so each has a coefficient. Write C({name}) to say so, or "
        f"{numbers_of_categories(name)} for one slope."
    ]


def _check_levels(factor: Factor, declared: list[Level], name: str, n_subjects: float, is_strata: bool) -> None:
    n_levels = len(factor.levels)
    if n_levels > MOST_LEVELS or n_levels > max(50, n_subjects / 2):
        remedy = (
            "Merge the strata, or use CoxPH, whose strata need no coefficients."
            if is_strata
            else "If it is an id, put it in cluster(), strata() or frailty(); if a measurement, use it as a number."
        )
        raise DataError(
            f"{name} has {n_levels:,} levels in {len(factor):,} rows, which would make a design of "
            f"{8 * n_levels * len(factor) / 1e6:,.1f} MB with a coefficient for each level. {remedy}"
        )
    reference = getattr(factor.contrast, "reference", None)
    if reference is not None and reference in declared and reference not in factor.levels:
        raise DataError(f"The reference level {reference!r} of {name} has no rows. Choose another.")


def _positional_reference_notes(factor: Factor, name: str) -> list[str]:
    """patsy takes a number that is not a level for a position. Among levels that are numbers, that is rarely meant."""
    reference, levels = getattr(factor.contrast, "reference", None), factor.levels
    if not isinstance(reference, int) or reference in levels or not -len(levels) <= reference < len(levels):
        return []
    note = f"{name} has no level {reference}, so that is a position from 0: the reference is {levels[reference]!r}."
    return [note if isinstance(levels[0], str) or reference < 0 else warn(note)]


def factor_coding(factor: Factor, name: str) -> Coding:
    """Return the contrasts that patsy gives a factor."""
    shown = [level_name(level) if isinstance(level, tuple) else level for level in factor.levels]
    coding = Coding(name, factor.levels)
    for reduced in (True, False):
        try:
            coded = code_contrast_matrix(not reduced, shown, factor.contrast, default=patsy.Treatment)
        except (patsy.PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
            raise FormulaError(
                f"The contrast of {name} cannot be used: {error}. Its levels are {listing(shown)}."
            ) from None
        if len(coded.matrix) != len(shown):
            raise FormulaError(f"The contrast of {name} needs a row for each of its levels, {listing(shown)}.")
        coding.contrasts[reduced] = Contrast(np.asarray(coded.matrix, dtype=float), list(coded.column_suffixes))
    return coding
