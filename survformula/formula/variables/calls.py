"""One call of a function or an operator: what it is given, what is made of its answer, and why it failed."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, listing, suggestion
from survformula._typing import Array, UserObject

from .columns import plain
from .dates import in_days, kind_of
from .factors import Factor
from .gaps import PerRow, per_row_in, replaced_in
from .precision import met
from .python_calls import for_python
from .traits import Takes


@dataclass(frozen=True)
class Arguments:
    """Constants and values for each row, by position and by name."""

    positional: list[UserObject]
    named: dict[str, UserObject] = field(default_factory=dict)

    def per_row(self) -> list[PerRow]:
        """Return the values for each row, also those in lists."""
        return list(per_row_in([self.positional, self.named]))

    def hold_gaps(self) -> bool:
        """Say whether gaps are shown to the function, or ``NA`` is written out: a gap in its answer is then no news."""
        is_written = any(
            isinstance(each, float) and np.isnan(each) for each in (*self.positional, *self.named.values())
        )
        return is_written or any(each.shows_gaps for each in self.per_row())

    def changed(self, change: Callable[[PerRow], UserObject]) -> "Arguments":
        """Return the arguments with each of the values for the rows changed."""
        return Arguments(*replaced_in([self.positional, self.named], change))

    def mapped(self, change: Callable[[UserObject], UserObject]) -> "Arguments":
        """Return the arguments with every one changed."""
        named = {name: change(each) for name, each in self.named.items()}
        return Arguments([change(each) for each in self.positional], named)


def given_as(takes: Takes, value: UserObject) -> UserObject:
    """Return a value in the form that a function takes."""
    if takes == "python":
        return for_python(value)
    if isinstance(value, Factor):
        return value if takes == "factors" else value.series()
    if np.ndim(value) > 1:
        return np.asarray(value)
    column = value if isinstance(value, pd.Series) else pd.Series(value)
    return column if column.dtype.name in ("float64", "int64", "bool", "Int64", "boolean") else plain(column)


def in_units(takes: Takes, arguments: Arguments) -> Arguments:
    """Give a function of numbers its dates, and their differences, as days."""
    return arguments.mapped(in_days) if takes == "numbers" else arguments


def meeting_constants(arguments: Arguments) -> Arguments:
    """Move the values of a single-precision column onto the numbers that it is compared with; see `precision`."""
    everything = [*arguments.positional, *arguments.named.values()]
    constants = [np.ravel(each) for each in everything if not any(per_row_in(each)) and kind_of(each) == "number"]
    numbers = np.concatenate([np.empty(0), *constants]).astype(float)

    def moved(column: PerRow) -> PerRow:
        if not column.was_single or not isinstance(column.value, pd.Series) or column.value.dtype.kind != "f":
            return column
        return replace(column, value=pd.Series(met(column.value.to_numpy(), numbers)))

    return arguments.changed(moved)


def as_rows(result: UserObject, n_rows: int) -> UserObject | None:
    """Return a function's answer if it has an entry for each row, and otherwise None."""
    if not (isinstance(result, Factor | list) or getattr(result, "ndim", 0) > 0) or len(result) != n_rows:
        return None
    if isinstance(result, list):
        return np.array(result) if np.ndim(result[0]) else pd.Series(result)
    return result.reset_index(drop=True) if isinstance(result, pd.Series | pd.DataFrame) else result


def refuse_other_lengths(operands: list[UserObject], n_rows: int) -> None:
    """Refuse a vector that is combined with a column row by row, and does not have its length. R would recycle it."""
    for each in operands:
        if isinstance(each, pd.Series | np.ndarray) and each.ndim == 1 and len(each) != 1:
            raise DataError(
                f"a vector of {len(each):,} values meets a column of {n_rows:,} rows. To compare a column with several "
                "values write %in%; to use a vector of your own, make it a column."
            )


def argument_error(name: str, function: UserObject, arguments: Arguments, learns: bool) -> FormulaError | None:
    """Return the error for a call that does not fit its function's arguments, or None if it does."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # written in C
        return None
    parameters = list(signature.parameters.values())[int(learns) :]
    try:
        signature.replace(parameters=parameters).bind(*arguments.positional, **arguments.named)
    except TypeError as error:
        known = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        unknown = [each for each in arguments.named if each not in known]
        problem = f"has no argument {unknown[0]!r}.{suggestion(unknown[0], known)}" if unknown else f"fails: {error}."
        return FormulaError(f"{name}() {problem} Its arguments are {listing(known, 12)}.")
    return None


def no_rows(rows: Array) -> PerRow:
    """Return the value of a call that no row has all the arguments for."""
    return PerRow(pd.Series([], dtype=float), rows)
