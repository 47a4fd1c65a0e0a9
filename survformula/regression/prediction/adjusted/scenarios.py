"""The rows that are averaged over, with one column set to a value and the formula evaluated afresh."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, count_of, listing, suggestion, warn
from survformula._typing import Array, Level, Option, TableLike
from survformula.formula.design.encoding import Encoding, NewData
from survformula.formula.design.wording import Wording
from survformula.formula.selection import read_weights
from survformula.formula.variables.factors import as_factor, shown_levels
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import Matrix
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.fitting.specification import Specification

_FEW_VALUES = 10  # a number with more has its quartiles as the default values


class Scenario(NamedTuple):
    """Encoded rows, with shares that add up to 1."""

    X: Matrix
    offset: Array
    strata: Array | None
    share: Array


@dataclass(frozen=True)
class Standard:
    """The rows of a standard population, their weights, and the ``column`` that is to be set."""

    spec: Specification
    table: pd.DataFrame
    weights: Array
    column: str

    @classmethod
    def read(cls, spec: Specification, variable: str, data: TableLike) -> "Standard":
        """Take the fitted rows, or those of ``data`` that are complete."""
        column = _column_of(variable, spec.inputs.encoding)
        if data is None:
            return cls(spec, *_fitted_rows(spec.inputs), column)
        table = Table(data)
        return cls(spec, table.to_frame(), _weights_of(table, spec.inputs), column)

    def default_values(self) -> list[Level]:
        """Return the column's values, with the fit's reference level first; of a measurement, its quartiles."""
        inputs = self.spec.inputs
        has_rows = inputs.source is not None and inputs.partitions is None
        table = inputs.sample.frame.table.take(inputs.sample.frame.rows) if has_rows else Table(self.table)
        column = table.column(self.column).dropna()
        if column.dtype.kind in "iuf" and column.nunique() > _FEW_VALUES and not self._is_factor_of_its_values(column):
            return self._typical_values(column)
        values, references = shown_levels(as_factor(column).observed().levels), self._references()
        return sorted(values, key=lambda value: value not in references)

    def _typical_values(self, column: pd.Series) -> list[Level]:
        """Return the median in each level of a factor that is cut from the column, or else the quartiles."""
        encoding = self.spec.inputs.encoding
        for name in self._own_factors():
            bands = encoding.expressions[name].evaluate(Table({self.column: column}), encoding.scope)
            known = column if bands.present is None else column[bands.present]
            return known.groupby(as_factor(bands.value).codes).quantile(0.5, interpolation="lower").tolist()
        return list(dict.fromkeys(column.quantile([0.25, 0.5, 0.75], interpolation="nearest").tolist()))

    def _own_factors(self) -> list[str]:
        encoding = self.spec.inputs.encoding
        factors = (name for name, coding in encoding.design.codings.items() if coding.levels is not None)
        return [
            name
            for name in factors
            if name in encoding.expressions and encoding.expressions[name].columns == [self.column]
        ]

    def _is_factor_of_its_values(self, column: pd.Series) -> bool:
        codings = self.spec.inputs.encoding.design.codings
        return any(column.isin(codings[name].levels or ()).all() for name in self._own_factors())

    def _references(self) -> list[Level]:
        encoding = self.spec.inputs.encoding
        wording, own = Wording(encoding.design, encoding.labels, self.spec.sections), self._own_factors()
        lines = (line for term in encoding.design.terms for line in wording.lines(term) if line.position is None)
        parts = (line.parts[0] for line in lines if line.parts[0].variable in own)
        return [(encoding.design.codings[part.variable].levels or [])[part.level or 0] for part in parts]

    def _with_value(self, value: Level) -> pd.DataFrame:
        """Return the table with the column set to one value. A column of categories keeps them, and their order."""
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise ValueError(f"values= must be single values of {self.column!r}, and not {value!r}.")
        dtype = self.table[self.column].dtype if self.column in self.table else None
        is_category = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
        values = pd.Series(value, self.table.index, dtype=dtype if is_category else None)
        return self.table.assign(**{self.column: values.array})

    def scenarios(self, values: list[Level], is_fitted: bool) -> tuple["Standard", list[Scenario]]:
        """Return the rows that are complete at every value, and those rows at each."""
        encoded = [self.spec.new_rows(self._with_value(value)) for value in values]
        is_complete = np.all([new.complete for new in encoded], axis=0) & ~np.isnan(self.weights)
        if not is_complete.all():
            rows = count_of((~is_complete).sum(), "row")
            if is_fitted or not is_complete.any():
                raise DataError(
                    f"With {self.column} set to these values, the formula has no value in {rows}. Choose other "
                    "values, or fill in the gaps that these bring into play."
                )
            warn(f"{rows} of data= are left out of the average, for missing values.")
        kept = replace(self, table=self.table[is_complete], weights=self.weights[is_complete])
        return kept, [kept._scenario(new, is_complete[new.complete]) for new in encoded]  # noqa: SLF001

    def as_observed(self) -> Scenario:
        """Return the rows with their own values."""
        new = self.spec.new_rows(self.table)
        if not new.complete.all():
            raise DataError(f"The attributable fraction needs {self.column!r} in every row of data=.")
        return self._scenario(new, new.complete)

    def _scenario(self, new: NewData, rows: Array) -> Scenario:
        at = slice(None) if rows.all() else rows
        strata = None if new.strata is None else new.strata[at]
        return Scenario(new.X[at], new.offset[at], strata, self.weights / self.weights.sum())


def read_values(values: Option) -> list[Level]:
    """Read the option ``values=`` of ``adjusted_curves``."""
    listed = [values] if isinstance(values, str) or not np.iterable(values) else list(values)
    if not listed or len(set(map(repr, listed))) < len(listed):
        raise ValueError("values= must have one or more values, all different.")
    return [value.item() if isinstance(value, np.number | np.bool_) else value for value in listed]


def _column_of(variable: str, encoding: Encoding) -> str:
    """Return the column that ``variable`` names, itself or as the one column of a term."""
    used = {
        *(encoding.row_design or encoding.design).codings,
        *encoding.names_of("strata"),
        *encoding.names_of("offset"),
    }
    expressions = {name: each for name, each in encoding.expressions.items() if name in used}
    columns = list(dict.fromkeys(name for each in expressions.values() for name in each.columns))
    if variable in columns:
        return variable
    if variable in expressions and len(own := expressions[variable].columns) == 1 and own[0] in columns:
        return own[0]
    known = f"Its columns are {listing(columns, 20)}." if columns else "It has none."
    raise FormulaError(f"{variable!r} is not among the model's covariates. {known}{suggestion(variable, columns)}")


def _fitted_rows(inputs: Inputs) -> tuple[pd.DataFrame, Array]:
    frame, data = inputs.sample.frame, inputs.rows
    if data.deaths is not None:
        raise DataError(
            "The rows of a table of deaths are cells, and not people. Pass data= with a row for each person."
        )
    outcome = frame.outcome
    if outcome.start is not None and np.isin(outcome.start[outcome.start > outcome.start.min()], outcome.stop).any():
        warn("The average is over start-stop rows. If a subject has several, pass data= with one row for each subject.")
    columns = frame.table.take(frame.rows).used_columns()
    return pd.DataFrame(columns, copy=False), np.prod([np.ones(len(frame.rows)), *frame.weights.values()], axis=0)


def _weights_of(table: Table, inputs: Inputs) -> Array:
    """Return the product of the fit's weights, where other data have columns of the same names."""
    names = [name for name in inputs.encoding.weight_columns if name in table.name_set]
    if len(names) < len(inputs.encoding.weight_columns) or (
        not names and inputs.facts.kinds_of_weight and inputs.facts.design is None
    ):
        named = listing(inputs.encoding.weight_columns) or "which were not given by name"
        warn(f"data= lacks the fit's weights ({named}), so the average is without them.")
    return np.prod([np.ones(len(table)), *(read_weights(name, "weights", table) for name in names)], axis=0)
