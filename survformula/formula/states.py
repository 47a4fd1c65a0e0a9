"""An event column that holds the state entered, with one value for no move."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, listing, suggestion, warn
from survformula._typing import Level

from .variables.factors import as_factor
from .variables.gaps import Value
from .variables.text import is_number, look_alike_notes

_MOST_STATES = 30


class States(NamedTuple):
    """Marks a model whose event column holds states. ``censored`` is the user's option, which may be None."""

    censored: Level | None

    def censored_value(self, whole: Value, name: str, notes: list[str]) -> Level:
        """Return the value that means no move, given the column on all the rows of the table."""
        if isinstance(whole, np.ndarray):
            raise FormulaError(f"{name} has several columns, and Surv() needs one for each argument.")
        declared = as_factor(whole)
        levels = declared.observed().levels
        if len(levels) > _MOST_STATES:
            raise DataError(
                f"The event column {name!r} has {len(levels):,} values, and must hold the cause or the state entered. "
                "The order is Surv(time, event)."
            )
        are_numbers = all(is_number(level) or isinstance(level, bool) for level in levels)
        notes += [] if are_numbers else look_alike_notes(name, [each for each in levels if isinstance(each, str)])
        if self.censored is None and not (are_numbers and 0 in levels):
            raise DataError(
                f"The event column {name!r} holds {listing(levels)}. Say which of them means no event, in censored=."
            )
        censored = 0 if self.censored is None else self.censored
        if not pd.api.types.is_scalar(censored):
            raise ValueError(f"censored={censored!r} must be one value of {name!r}.")
        if censored not in declared.levels:
            absent = f"{name!r} holds {listing(levels)}, and never censored={censored!r}"
            if are_numbers and isinstance(censored, str):
                raise DataError(f"The event column {absent}, which is text. Write the number without quotes.")
            if not (are_numbers and is_number(censored)):
                raise DataError(f"The event column {absent}.{suggestion(censored, levels)}")
            notes.append(warn(f"The event column {absent}, so every row ends in an event."))
        return censored


def has_moved(value: Value, censored: Level) -> pd.Series:
    """Say whether each row ends in a move."""
    factor = as_factor(value)
    return pd.Series(np.array([level != censored for level in factor.levels], dtype=bool)[factor.codes])
