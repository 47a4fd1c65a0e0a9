"""Values for the rows of a table, some of which may be missing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from survformula._typing import Array, UserObject

from .columns import plain
from .factors import Factor

Value: TypeAlias = pd.Series | Array | Factor  # a column, a matrix of numbers or a factor


@dataclass(frozen=True)
class PerRow:
    """A value for each row that has one. Leaving the gaps out lets a condition stay boolean, and a count whole."""

    value: Value
    present: Array | None = None  # which rows of the table those are; None for all
    was_single: bool = False  # see `precision`
    shows_gaps: bool = False  # whether the gaps were put back in

    @classmethod
    def of(cls, value: Value, rows: Array | None = None, was_single: bool = False) -> "PerRow":
        """Take the gaps out of a value for some rows."""
        if (is_missing := missing_in(value)) is None:
            return cls(value, rows, was_single)
        present = np.ones(len(value), dtype=bool) if rows is None else rows.copy()
        present[present] = ~is_missing
        return cls(take(value, ~is_missing), present, was_single)

    @property
    def is_logical(self) -> bool:
        """Whether the values are true or false."""
        return getattr(self.value, "dtype", None) == np.dtype(bool)

    def on(self, rows: Array | None) -> Value:
        """Return the value on the rows of a mask, all of which must be present."""
        if rows is None or rows is self.present:
            return self.value
        return take(self.value, rows if self.present is None else rows[self.present])

    def with_gaps(self) -> "PerRow":
        """Return a value for every row, with NaN or its like in the gaps, for a function that deals with them."""
        if self.present is None:
            return self
        return replace(self, value=_spread(self.value, self.present), present=None, shows_gaps=True)


def missing_in(value: Value) -> Array | None:
    """Return which rows are missing, or None if none is."""
    if isinstance(value, Factor):
        is_missing = value.codes < 0
    elif isinstance(value, pd.Series) and is_plain_number(value):
        is_missing = np.isnan(value.to_numpy())
    else:
        cells = np.asarray(pd.isna(value))
        is_missing = np.asarray(cells.any(axis=tuple(range(1, cells.ndim))))
    return is_missing if is_missing.any() else None


def is_plain_number(column: pd.Series) -> bool:
    """Say whether a column holds NumPy's numbers or booleans."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def take(value: UserObject, rows: Array) -> UserObject:
    """Return some rows on a fresh index. A column that owed its type to the others gets a `plain` one."""
    if isinstance(value, pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    if not isinstance(value, pd.Series):
        return value[rows]
    if is_plain_number(value):
        return pd.Series(value.to_numpy()[rows], copy=False)
    taken = value.iloc[rows].reset_index(drop=True)
    return plain(taken) if value.dtype == object or value.dtype.kind in "biuf" else taken


def _spread(value: Value, present: Array) -> Value:
    """Return a value on all rows. Booleans and integers get pandas' nullable types."""
    source = np.where(present, np.cumsum(present) - 1, -1)
    if isinstance(value, Factor):
        return replace(value, codes=np.append(value.codes, -1)[source])
    if np.ndim(value) > 1:
        return pd.api.extensions.take(np.asarray(value), source, allow_fill=True)
    column = pd.Series(value)
    nullable = {"b": "boolean", "i": "Int64"}.get(column.dtype.kind, column.dtype)
    return pd.Series(column.astype(nullable).array.take(source, allow_fill=True), dtype=nullable)


def present_in_all(values: Iterable[PerRow]) -> Array | None:
    """Return the rows that have every value, or None if all do."""
    masks = [each.present for each in values if each.present is not None]
    return None if not masks else masks[0] if len(masks) == 1 else np.all(masks, axis=0)


def per_row_in(arguments: UserObject) -> Iterator[PerRow]:
    """Yield the values for each row among some arguments, and in the lists that they hold."""
    if isinstance(arguments, PerRow):
        yield arguments
    elif type(arguments) in (list, tuple, dict):
        for each in arguments.values() if isinstance(arguments, dict) else arguments:
            yield from per_row_in(each)


def replaced_in(arguments: UserObject, change: Callable[[PerRow], UserObject]) -> UserObject:
    """Return the arguments with each vector among them changed."""
    if isinstance(arguments, PerRow):
        return change(arguments)
    if type(arguments) is dict:
        return {key: replaced_in(each, change) for key, each in arguments.items()}
    if type(arguments) in (list, tuple):
        return type(arguments)(replaced_in(each, change) for each in arguments)
    return arguments


def filled(x: UserObject) -> tuple[Array, Array]:
    """Return a column or a constant as an array in which another value stands in each gap, and where the gaps are."""
    is_missing = np.asarray(pd.isna(x))
    if np.ndim(x) != 1:
        return np.asarray(x, dtype=object if isinstance(x, str) else None), is_missing
    column = x if isinstance(x, pd.Series) else pd.Series(x)
    if is_missing.any() and not is_missing.all():
        column = take(column, np.where(is_missing, is_missing.argmin(), np.arange(len(column))))
    return np.asarray(column), is_missing


def with_missing(values: Array, is_missing: Array) -> UserObject:
    """Return a value with its gaps put back, which undoes `filled`."""
    is_missing = np.broadcast_to(is_missing, values.shape)
    if values.ndim == 0:
        return np.nan if is_missing else values[()]
    if not is_missing.any():
        return values
    return _spread(values[~is_missing], ~is_missing) if values.ndim == 1 else np.where(is_missing, np.nan, values)
