"""The dates of a birth history, in century-month codes, and the checks that they can be such."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing
from survformula._typing import Array
from survformula.formula.response import refuse_rows
from survformula.formula.variables.tables import Table
from survformula.formula.variables.text import conversion_advice

_LATEST_MONTH = 3000  # the year 2149, which leaves room for the Nepali calendar
_OLDEST_DEATH = 600  # in months; no respondent has a child who died at 50, so more is a code


class BirthHistory(NamedTuple):
    """Months since January 1900, and the completed months of age at death, which is NaN for the living."""

    birth: Array
    interview: Array
    age_at_death: Array

    @classmethod
    def read(cls, table: Table, birth: str, interview: str, age_at_death: str) -> "BirthHistory":
        """Read three columns, and refuse what cannot have happened."""
        born, seen, age = _months(table, birth), _months(table, interview), _whole_numbers(table, age_at_death)
        is_code = (age < 0) | (age > _OLDEST_DEATH)
        refuse_rows(
            is_code,
            f"{age_at_death!r} holds {listing(np.unique(age[is_code]).astype(int))}, which is no age in months,",
            table.index,
            "Such a code means that the age is not known. Use the imputed age, which is b7 in DHS files, or impute it.",
        )
        remedy = "Correct them, or take them out of the table."
        refuse_rows(born > seen, f"The birth {birth!r} is after the interview {interview!r}", table.index, remedy)
        problem = f"The death, at {birth!r} + {age_at_death!r}, is after the interview {interview!r}"
        refuse_rows(
            born + age > seen, problem, table.index, f"The age must be in months, and missing for the living. {remedy}"
        )
        if not np.isnan(age).any():
            raise DataError(f"{age_at_death!r} has a value in every row. It must be missing for those who are alive.")
        _refuse_deaths_without_age(table, age, age_at_death)
        return cls(born, seen, age)


def _refuse_deaths_without_age(table: Table, age: Array, age_at_death: str) -> None:
    """DHS's ``b5`` says who is alive, in codes or in any language. The dead have the value of those with an age."""
    if "b5" not in table.names:
        return
    alive = table.column("b5")
    if len(of_dead := alive[~np.isnan(age)].dropna().unique()) == 1 and alive.nunique() == 2:
        refuse_rows(
            np.isnan(age) & alive.isin(of_dead).to_numpy(),
            f"{age_at_death!r} is missing, though 'b5' says that the child died,",
            table.index,
            "Such children would count as alive. Use the imputed age, which is b7 in DHS files, or impute it.",
        )


def _whole_numbers(table: Table, name: str) -> Array:
    column = table.column(name)
    if column.dtype.kind in "mM":
        raise DataError(
            f"{name!r} holds dates, and must hold months. A century-month code is 12 (year - 1900) + month."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(
            f"{name!r} holds categories, as a reader makes of a number with a value label, and must hold months. Read "
            "it without the labels, as read_stata(convert_categoricals=False) does."
        )
    if column.dtype.kind not in "iuf":
        raise DataError(f"A number of months is needed. {conversion_advice(name, column)}")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(
        np.abs(values - np.round(values)) > 0, f"{name!r} is not a whole number", table.index, "Give completed months."
    )
    return values


def _months(table: Table, name: str) -> Array:
    values = _whole_numbers(table, name)
    refuse_rows(np.isnan(values), f"{name!r} is missing", table.index, "Impute the dates, as DHS files have them.")
    is_code = (values < 1) | (values > _LATEST_MONTH)
    problem = f"{name!r} holds {listing(np.unique(values[is_code]), 3)}, which is no century-month code,"
    refuse_rows(is_code, problem, table.index, "That is 12 (year - 1900) + month.")
    return values
