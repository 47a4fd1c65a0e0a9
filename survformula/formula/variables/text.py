"""Checks on columns of text: numbers that were read as text, and levels that differ by a typing slip."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing, suggestion, warn
from survformula._typing import Level, UserObject

from .columns import as_meant
from .factors import Factor, as_factor, r_text

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# Also decimal commas, thousands marks, percentages, currency and the typographic minus.
_WRITTEN_NUMBER = re.compile(r"[\s'$€£]*[-+\u2212]?[$€£]?\d[\d\s.,'\u2019]*[%$€£]?\s*")
_MISSING_MARK = re.compile(r"\s*(\.[a-z]?|-+|\?|n/?a|nan|null|none|#n/a|missing)?\s*", re.IGNORECASE)
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})([ T].*)?")
_BLANK_LEVEL = re.compile(r"(\.[a-z]?)?")  # also Stata's missing values, as text
_BLANKS = " \t\r\n\0\u200b\ufeff"


def is_number(value: Level) -> bool:
    """Say whether a value is a number, or looks like one."""
    return bool(_PLAIN_NUMBER.fullmatch(str(value)) or _WRITTEN_NUMBER.fullmatch(str(value)))


def conversion_advice(name: str, column: pd.Series) -> str:
    """Say what keeps a column from being numbers, and how to convert it."""
    values = list(column.dropna().unique()[:10_000])
    offending = [value for value in values if not _PLAIN_NUMBER.fullmatch(str(value))]
    if offending and all(_DATE.fullmatch(str(value)) for value in offending[:20]):
        return (
            f"{name!r} holds dates as text, such as {listing(offending[:2])}. Convert them with "
            "pd.to_datetime, and subtract the date of origin to get a duration."
        )
    found = f"{name!r} holds text, not numbers: {listing(offending or values)}."
    if isinstance(column.dtype, pd.CategoricalDtype) and any(not isinstance(value, str) for value in values):
        found = found if offending else f"{name!r} holds categories, as a reader makes of a number with a value label."
        if not offending:
            return f"{found} For the numbers write {numbers_of_categories(name)}."
        return (
            f"{found} For the numbers, read it without its value labels, as read_stata(convert_categoricals=False) "
            f"does. If the labels all mark missing values, {numbers_of_categories(name)} makes a gap of each label."
        )
    if any("," in str(value) and is_number(value) for value in offending):
        return f"{found} Read the file with decimal=',' or thousands=',', whichever the commas mean."
    if offending and not any(map(is_number, values)):
        return f"{found} Compare it with a value, as in I({name} == {values[0]!r})."
    errors = ", errors='coerce'" if offending else ""
    return f"{found} Convert it with data[{name!r}] = pd.to_numeric(data[{name!r}]{errors})."


def numbers_of_categories(name: str) -> str:
    """Return the expression for the numbers that some categories are."""
    return f"as.numeric(as.character({name if name.replace('.', '_').isidentifier() else f'`{name}`'}))"


def refuse_dates_as_text(column: pd.Series) -> None:
    """Refuse to put dates in the order of their text, unless that begins with the year."""
    values = [str(value) for value in column.unique()[:20]]
    if values and all(map(_DATE.fullmatch, values)) and not all(re.match(r"\d{4}-\d\d-\d\d", each) for each in values):
        raise DataError(
            f"the column holds dates as text, such as {listing(values[:2])}, which is not in their order. Convert it "
            "with pd.to_datetime."
        )


def labels_among_numbers(column: pd.Series) -> str | None:
    """Point out the labels in a column of numbers that is put in order."""
    levels = as_factor(column).observed().levels
    labels = [level for level in levels if isinstance(level, str)]
    if not labels or len(labels) == len(levels):
        return None
    return (
        f"the labels {listing(labels)} are compared as the codes that they stand for. If one means missing, leave "
        "its rows out with subset=."
    )


def refuse_numbers_as_text(name: str, factor: Factor, is_categories: bool) -> None:
    """Refuse text in which most rows that hold anything hold a number."""
    rows = np.bincount(factor.codes, minlength=len(factor.levels))
    numbers = np.array([is_number(level) for level in factor.levels], dtype=bool)
    blanks = np.array([bool(_MISSING_MARK.fullmatch(str(level))) for level in factor.levels], dtype=bool)
    if rows[numbers].sum() > rows[~numbers & ~blanks].sum():
        advice = conversion_advice(name, pd.Series(factor.levels, dtype="category" if is_categories else object))
        raise DataError(f"{advice} If these are categories, write C({name}).")


def absent_value_notes(column: pd.Series, values: UserObject) -> list[str]:
    """Name the values that a column of labels is compared with and never has. Refuse numbers among words."""
    listed = list(values) if isinstance(values, set | dict) else np.ravel(np.asarray(values, dtype=object)).tolist()
    listed, levels = [as_meant(value) for value in listed], as_factor(column).levels
    if not any(isinstance(level, str) for level in levels):
        return []
    known = set(map(r_text, levels))
    if not (absent := [value for value in listed if r_text(value) not in known and not pd.isna(value)]):
        return []
    if not isinstance(absent[0], str) and not any(map(is_number, levels)):
        raise DataError(f"the column holds the labels {listing(levels)}, not {listing(absent)}. Name one in quotes.")
    return [f"no row has the value {listing(absent)}; there are {listing(levels)}.{suggestion(absent[0], levels)}"]


def look_alike_notes(name: str, levels: list[Level]) -> list[str]:
    """Warn of levels that differ in nothing but case or surrounding spaces, and of blank ones."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[unicodedata.normalize("NFKC", level).strip(_BLANKS).casefold()].append(level)
    notes = []
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        notes.append(
            f"{name} has levels that differ only in case or spaces, and they are kept apart: "
            f"{listing(alike)}. To merge them, apply .str.strip().str.lower() to the column."
        )
    if blank := [level for key, group in spellings.items() if _BLANK_LEVEL.fullmatch(key) for level in group]:
        notes.append(f"{name} has the level {listing(blank)}. If it means missing, replace it with None.")
    return [warn(note) for note in notes]
