"""The model frame: every variable of a formula, on the rows that can be used."""

import copy
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace

import pandas as pd

from survformula._typing import Array, ColumnLike, Level, Option

from .labels import Labels
from .response import Outcome
from .states import States
from .survey.sampling import Sampling
from .syntax.formula import Atom, ParsedFormula
from .tallies import Tallies
from .variables.expression import Expression
from .variables.gaps import Value
from .variables.scope import Scope
from .variables.tables import Table


@dataclass(frozen=True)
class RowOptions:
    """The options that every model takes."""

    weights: ColumnLike = None
    freq_weights: ColumnLike = None
    subset: ColumnLike = None
    missing: str = "drop"
    timefix: bool = True
    design: Option = None
    labels: Option = None


ROW_OPTIONS = [each.name for each in fields(RowOptions)]


def row_options(
    weights: ColumnLike, design: Option, freq_weights: ColumnLike, subset: ColumnLike, missing: str, timefix: bool,
    labels: Option, unknown: Mapping[str, object],
) -> dict[str, Option]:  # fmt: skip
    """Gather a model's `RowOptions`, with any ``unknown`` keywords, which are refused with a suggestion when read."""
    return {**vars(RowOptions(weights, freq_weights, subset, missing, timefix, design, labels)), **unknown}


@dataclass(frozen=True)
class FormulaSupport:
    """What a model can use of the formula language."""

    model: str
    specials: Collection[str]
    interval_censoring: bool = False
    deferred: str | None = None  # a variable that the model supplies itself
    specials_in_memory: Collection[str] = ()  # for a model on a Dask DataFrame, those that it could otherwise use
    rows_are_cells: bool = False  # the rows of a table of deaths, whose limits of time are covariates like any other
    keeps_gaps: bool = False  # a row stays where a covariate is missing, and `Frame.values` has the gap
    states: States | None = None  # the event column holds the state entered, and the outcome says who moved


@dataclass(frozen=True)
class PartitionRules:
    """For a table that is one part of the data: it learns nothing, and follows what the parts have agreed so far."""

    event_code: int | None = None
    ties: tuple[Array, Array] | None = None  # see `near_ties`


@dataclass
class Frame:
    """Variables and outcome on the rows in use, with what is needed to evaluate them on new data."""

    parsed: ParsedFormula
    table: Table
    timefix: bool
    scope: Scope = field(default_factory=Scope)
    expressions: dict[str, Expression] = field(default_factory=dict)
    response: dict[str, Expression] = field(default_factory=dict)
    event_code: int = 1
    notes: list[str] = field(default_factory=list)
    losses: Counter[str] = field(default_factory=Counter)  # the rows dropped, by reason
    tallies: Tallies = field(default_factory=Counter)
    sampling: Sampling | None = None
    censored: Level | None = None  # the value of such a column that means no move
    labels: Labels = field(default_factory=Labels)
    weight_columns: list[str] = field(default_factory=list)  # those of the weights that were given by name
    values: dict[str, Value] = field(init=False)
    outcome: Outcome = field(init=False)
    weights: dict[str, Array] = field(init=False)
    rows: Array = field(init=False)  # positions in the table
    index: pd.Index = field(init=False)
    chosen: Array | None = None  # the positions that subset= selects
    deferred: list[str] = field(default_factory=list)  # the functions of such a variable, which have no values

    def with_terms(self, terms: list[tuple[str, ...]]) -> "Frame":
        """Return a frame of the same rows that a model may edit, with other terms of the same variables."""
        other, used = copy.copy(self), {name for term in terms for name in term}
        atoms = {
            name: self.parsed.atoms.get(name) or Atom(name, "", None)
            for name in [*self.parsed.atoms, *used]
            if name in used
        }
        other.parsed = replace(self.parsed, atoms=atoms, terms=sorted(terms, key=len))
        other.expressions = {name: each for name, each in self.expressions.items() if name in used}
        other.values = {name: each for name, each in self.values.items() if name in used}
        other.deferred = [name for name in self.deferred if name in used]
        other.outcome, other.notes = copy.copy(self.outcome), list(self.notes)
        return other

    def editable(self) -> "Frame":
        """Return a copy that a model may edit."""
        return self.with_terms(self.parsed.terms)

    def compared_text(self) -> list[str]:
        """Return the columns of text that the formula compares with values."""
        expressions = [*self.response.values(), *self.expressions.values()]
        names = dict.fromkeys(name for each in expressions for name in each.compared_columns)
        return [name for name in names if name in self.table.names and self.table.column(name).dtype.kind == "O"]

    def add_term(self, special: str, column: str, value: Value) -> None:
        """Add ``special(column)`` to the formula, with these values on the rows in use."""
        name = f"{special}({column})"
        if name not in self.parsed.atoms:
            self.parsed.atoms[name] = Atom(name, "", special)
            self.parsed.terms.append((name,))
            self.expressions[name], self.values[name] = Expression(name, [column]), value
