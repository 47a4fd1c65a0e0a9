"""Apply functions to the rows of a table: to those rows where their arguments are known."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, suggestion
from survformula._typing import Array, UserObject
from survformula.formula.syntax.tree import columns_in, dotted_name, last_name, outside_names

from . import calls, python_calls
from .calls import Arguments
from .dates import is_temporal, kind_of
from .factors import Factor, values_of
from .fitted_types import FittedTypes, in_fitted_type
from .gaps import PerRow, present_in_all
from .operators import lists_a_gap
from .program import Program
from .scope import Scope
from .tables import Table
from .text import absent_value_notes, conversion_advice, labels_among_numbers, refuse_dates_as_text
from .traits import State, Traits, traits_of

Learned = dict[int, dict[str, UserObject]]  # by the number of the call


class Unexplained(Exception):
    """An error of a function that a formula called. Its ``remedy`` comes from the cause, if that is known."""

    def __init__(self, error: Exception, kind: type[ValueError] = FormulaError, remedy: str = "") -> None:
        super().__init__(f"{type(error).__name__}: {error}")
        self.kind, self.remedy = kind, remedy


class Application:
    """The table that an expression is evaluated on, what its calls have learned, and what they notice."""

    lets_python_see_gaps = True

    def __init__(
        self, program: Program, table: Table, scope: Scope, learned: Learned, types: FittedTypes, learning: bool
    ) -> None:
        self.program, self.table, self.scope = program, table, scope
        self.learned, self.types, self.learning = learned, types, learning
        self.findings = Findings(checks_labels=learning)
        self._columns: dict[str, PerRow] = {}

    def column(self, name: str) -> PerRow:
        """Return a column of the table."""
        if name not in self._columns:
            self._columns[name] = self.read(name)
        return self._columns[name]

    def read(self, name: str) -> PerRow:
        """Read a column. Bytes stay bytes for a formula that decodes them itself."""
        if self.program.decodes_bytes and pd.api.types.infer_dtype(stored := self.table.as_stored(name)) == "bytes":
            return PerRow.of(stored)
        values, was_single, _ = self.table.read(name)
        if name in self.types and not self.learning:
            values = in_fitted_type(values, name, self.types[name])
        if name in self.program.columns_with_gaps:
            values = python_calls.floats_if_exact(values)
        return PerRow.of(values, was_single=was_single)

    def state_of(self, node: ast.expr) -> State:
        """Return what a call has learned."""
        number = self.program.call_numbers.get(node)
        values = {} if number is None else self.learned.setdefault(number, {})
        return State(values, self.learning, self.findings.cautions if self.learning else [])

    # The caller's own vectors

    def uses_callers_names(self, node: ast.expr) -> bool:
        """Say whether a node may hold a vector of the caller's, such as ``d.age``."""
        return (
            self.learning and bool(self.scope.objects) and any(n in self.scope.objects for n, _ in outside_names(node))
        )

    def adopted(self, value: UserObject) -> UserObject:
        """Return a vector with a value for each row of the fitted table as a `PerRow`, and anything else as it is."""
        if not self.learning or not self.table.has_rows_of(value):
            return value
        self.findings.may_use_other_rows = True  # new data do not come with it
        values, was_single, _ = self.table.matched(value, "a Series of your own")
        return PerRow.of(values, was_single=was_single)

    # Applying

    def operate(self, node: ast.expr, operator: Callable[..., UserObject], *operands: UserObject) -> UserObject:
        """Apply an operator, row by row."""
        meets_column = any(isinstance(each, PerRow | pd.Series) for each in operands)
        values = [self.adopted(each) if meets_column else each for each in operands]
        if any(isinstance(each, PerRow) and each.value.ndim < 2 for each in values):
            calls.refuse_other_lengths(values, len(self.table))
        return self.apply(node, operator, Arguments(values))

    def call(self, node: ast.expr, function: UserObject, arguments: Arguments, state: State) -> UserObject:
        """Apply a function. If it gives no value for each row, though it used the data, keep its value."""
        result = self.apply(node, function, arguments, state)
        if not isinstance(result, PerRow) and self.learning and columns_in(node):
            state.values["summary"] = result
            self.findings.may_use_other_rows |= not isinstance(node, ast.Call)  # x[0] has nowhere to be kept
        return result

    def apply(self, node: ast.expr, function: UserObject, given: Arguments, state: State | None = None) -> UserObject:
        """Apply a function to the rows where its arguments are known."""
        function = self.meaning_of(function)
        traits, state = traits_of(function), state or State({}, self.learning)
        given = self.prepared(traits, given)
        rows = None if traits.summarises else present_in_all(given.per_row())
        if rows is not None and not rows.any():
            return calls.no_rows(rows)
        arguments = given.changed(lambda each: calls.given_as(traits.takes, each.on(rows)))
        result = self._result(node, function, arguments, state)
        if any(map(_is_difference, arguments.positional)) and traits.takes != "python" and not is_temporal(result):
            self.findings.counted_days = True
        is_by_row = bool(given.per_row()) or (traits.takes == "python" and bool(columns_in(node)))
        value = calls.as_rows(result, len(self.table) if rows is None else int(rows.sum())) if is_by_row else None
        if value is None or traits.summarises:
            return result
        self.findings.may_use_other_rows |= traits.takes == "python" and not isinstance(function, np.ufunc)
        return self.per_row(value, rows, given.hold_gaps())

    def meaning_of(self, function: UserObject) -> UserObject:
        """Return the function to call in place of one that a formula names."""
        return function

    def prepared(self, traits: Traits, given: Arguments) -> Arguments:
        """Return arguments as a function's traits ask for them."""
        if traits.compares and any(each.was_single for each in given.per_row()):
            given = calls.meeting_constants(given)
        return given.changed(PerRow.with_gaps) if traits.sees_gaps else given

    def in_units(self, function: UserObject, arguments: Arguments) -> Arguments:
        """Return arguments with dates and their differences as days, where the function would misread them."""
        if traits_of(function).takes == "python":
            return Arguments(python_calls.in_days_beside_numbers(function, arguments.positional), arguments.named)
        return calls.in_units(traits_of(function).takes, arguments)

    def per_row(self, value: UserObject, rows: Array | None, saw_gaps: bool) -> PerRow:
        """Return a function's answer for some rows."""
        result = PerRow.of(value, rows)
        if not saw_gaps and result.present is not None and result.present is not rows:
            has_no_answer = ~result.present if rows is None else rows & ~result.present
            self.findings.undefined = self.findings.undefined | has_no_answer
        return result

    def _result(self, node: ast.expr, function: UserObject, arguments: Arguments, state: State) -> UserObject:
        ready = function
        if traits_of(function).learns:
            ready = partial(function, state)
        elif hasattr(function, "__patsy_stateful_transform__"):
            ready = python_calls.patsy_transform(function, state)
        try:
            converted = self.in_units(function, arguments)
            return ready(*converted.positional, **converted.named)
        except (DataError, FormulaError):
            raise
        except Exception as error:
            raise self._explained(error, node, function, arguments) from error

    def _explained(self, error: Exception, node: ast.expr, function: UserObject, arguments: Arguments) -> Exception:
        """Find the cause of a failure: the arguments as written, text where numbers belong, or a misspelt name."""
        traits = traits_of(function)
        if isinstance(node, ast.Call) and isinstance(error, TypeError):
            name = re.sub("^(as|is|contr)_", r"\1.", dotted_name(node.func) or last_name(node))
            if found := calls.argument_error(name, function, arguments, traits.learns):
                return found
        needs_numbers = traits.takes in ("numbers", "values") or isinstance(function, np.ufunc)
        got_text = any(isinstance(each, pd.Series) and each.dtype.kind == "O" for each in arguments.positional)
        texts = [name for name in columns_in(node) if self.table.column(name).dtype.kind == "O"]
        if needs_numbers and got_text and texts and isinstance(error, TypeError | ValueError):
            return Unexplained(error, DataError, f" {conversion_advice(texts[0], self.table.column(texts[0]))}")
        if isinstance(error, AttributeError) and (written := dotted_name(node)) and columns_in(node):
            return Unexplained(error, remedy=suggestion(written, self.table.names))
        return Unexplained(error)


def _is_difference(x: UserObject) -> bool:
    return isinstance(x, pd.Series) and x.dtype.kind == "m"


@dataclass
class Findings:
    """The masks are over the rows of the table. Labels are checked in the fitted data alone."""

    checks_labels: bool
    cautions: list[str] = field(default_factory=list)
    undefined: Array | bool = False  # where a function had its arguments and gave no value, as log(-1) does
    unmatched: Array | bool = False  # where %in% counted a gap as no match
    counted_days: bool = False  # whether a difference of dates became a number
    may_use_other_rows: bool = False  # whether code ran whose value for a row may depend on the others

    def check_labels(self, left: UserObject, right: UserObject) -> None:
        """A misspelt label, or a code in place of a label, would match nothing in silence."""
        for column, values in ((left, right), (right, left)):
            if (labels := self._labels(column)) is not None and not isinstance(values, PerRow | pd.Series):
                self.cautions += absent_value_notes(labels, values)

    def check_order(self, left: UserObject, right: UserObject) -> None:
        """Dates as text have no useful order, and 98 for "don't know" would be compared as if it were measured."""
        for column, other in ((left, right), (right, left)):
            if (labels := self._labels(column)) is None:
                continue
            other_kind = kind_of(values_of(other.value) if isinstance(other, PerRow) else other)
            if not isinstance(labels.dtype, pd.CategoricalDtype):
                if other_kind == "text":
                    refuse_dates_as_text(labels)
            elif other_kind == "number" and (found := labels_among_numbers(labels)):
                self.cautions.append(found)

    def _labels(self, x: UserObject) -> pd.Series | None:
        if not self.checks_labels or not isinstance(x, PerRow):
            return None
        column = x.value.series() if isinstance(x.value, Factor) else x.value
        return pd.Series(column) if np.ndim(column) == 1 and column.dtype.kind == "O" else None

    def count_unmatched(self, x: UserObject, table: UserObject) -> None:
        """Remember the gaps on the left of ``%in%``, unless the formula lists ``NA`` on the right."""
        if isinstance(x, PerRow) and x.present is not None and not lists_a_gap(table):
            self.unmatched = self.unmatched | ~x.present
