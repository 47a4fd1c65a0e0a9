"""One expression of a formula: reading it, evaluating it, and remembering what prediction must reuse."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, suggestion
from survformula._typing import Array, UserObject
from survformula.formula.syntax.formula import SPECIALS
from survformula.formula.syntax.grammar import read_tree
from survformula.formula.syntax.tokens import Token, as_written, label, tokenize
from survformula.formula.syntax.tree import Column, called_name, columns_in, last_name, outside_names

from .application import Findings, Learned, Unexplained
from .columns import Read, plain
from .evaluation import Evaluation
from .factors import Factor, as_factor, values_of
from .fitted_types import FittedTypes, types_that_matter
from .format1 import Format1Evaluation
from .gaps import PerRow, Value, is_plain_number, take
from .program import Program, program_of
from .scope import Scope
from .tables import Table, no_such_column
from .vocabulary import IN_PLACE_OF_PATSYS, VOCABULARY

_PASSING_ON = ("I", "offset", "tt", "const", "prop")
_BEFORE_CONSTRAINTS = 5  # arguments of cr and cc


@dataclass(frozen=True)
class Evaluated(PerRow):
    """An expression's value on the rows where it has one."""

    n_undefined: int = 0  # rows that had what it needs and got no value, such as the log of a negative number
    unmatched: Array | None = None  # the rows where %in% counted a gap as no match
    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class Expression:
    """An expression, and what its calls learned from the fitted data."""

    name: str
    columns: list[str]
    text: str | None = None  # as it was written; None for a plain column
    learned: Learned = field(default_factory=dict)
    # False if a row's value depends on other rows in a way that could not be remembered.
    row_by_row: bool = True
    types: FittedTypes = field(default_factory=dict)
    is_format1: bool = False  # see `format1`

    @classmethod
    def read(cls, text: str, table: Table, scope: Scope, caller: Mapping[str, UserObject]) -> "Expression":
        """Read an expression, and capture in ``scope`` the names that it takes from the caller."""
        tokens = tokenize(text)
        name, tree = label(tokens), read_tree(tokens, table.name_set)
        if isinstance(tree, Column):
            return cls(name, [tree.id])
        _refuse_stata_prefix(name, table)
        for outside, is_called in outside_names(tree):
            if not scope.capture(outside, is_called, caller):
                raise _unknown_name(outside, is_called, tokens, table)
        return cls(name, columns_in(tree), text)

    @property
    def program(self) -> Program:
        """The tree of an expression that is more than a column."""
        assert self.text is not None
        return program_of(self.text, tuple(self.columns))

    @property
    def compared_columns(self) -> list[str]:
        """The columns that the expression compares with values."""
        return [] if self.text is None else self.program.compared_columns

    @property
    def outer_call(self) -> ast.Call | None:
        """The call that gives the expression's value, apart from ``I()`` and similar wrappers."""
        node = None if self.text is None else self.program.tree
        while isinstance(node, ast.Call) and called_name(node) in _PASSING_ON and len(node.args) == 1:
            node = node.args[0]
        return node if isinstance(node, ast.Call) else None

    def centre_spline(self, scope: Scope) -> bool:
        """Centre patsy's ``cr`` or ``cc`` if it has no constraints, and say whether the expression was one."""
        call = self.outer_call
        if call is None or self.text is None or not _is_cubic_spline(call, scope):
            return False
        if len(call.args) > _BEFORE_CONSTRAINTS or any(each.arg in ("constraints", None) for each in call.keywords):
            return False
        tokens, end = tokenize(self.text), (call.end_col_offset or 0) - 1
        self.text = f"{as_written(tokens[:end]).rstrip(',')}, constraints='center'{as_written(tokens[end:])}"
        return True

    def learn(self, table: Table, scope: Scope, repeats: Array | None = None) -> Evaluated:
        """Evaluate on the fitted data, where each row may stand for ``repeats`` rows."""
        if self.text is None:
            return self._column(table)
        result, findings = self._run(table, scope, learning=True)
        if not len(result.value) and (empty := [name for name in self.columns if table.column(name).isna().all()]):
            raise DataError(f"{self.name} has no values: {' and '.join(empty)} is missing in every row.")
        if repeats is not None and any(self.learned.values()):
            self.learned.clear()
            self._run(table.take(np.repeat(np.arange(len(table)), repeats)), scope, learning=True)
            result = self._run(table, scope, learning=True)[0]
        if not self.is_format1:
            self.types = types_that_matter(self.program, self.columns, table)
        if findings.may_use_other_rows and len(result.value):
            self.row_by_row = not self.program.uses_neighbours and self._same_on_fewer_rows(table, scope, result)
        return self._described(result, findings)

    def evaluate(self, table: Table, scope: Scope) -> Evaluated:
        """Evaluate on new data, with the knots, centres and breaks of the fitted data."""
        if not self.row_by_row:
            raise FormulaError(
                f"{self.name} cannot be computed for new data, because a row's value depends on the other "
                "rows. Make it a column of the data before fitting, or use center(), scale() or cut()."
            )
        if self.text is None:
            return self._column(table)
        return self._described(*self._run(table, scope, learning=False))

    def _column(self, table: Table) -> Evaluated:
        [name] = self.columns
        values, was_single, _ = Read(table.as_stored(name)) if self.is_format1 else table.read(name)
        column = PerRow.of(values)
        return Evaluated(column.value, column.present, was_single)

    def _run(self, table: Table, scope: Scope, learning: bool) -> tuple[PerRow, Findings]:
        kind = Format1Evaluation if self.is_format1 else Evaluation
        evaluation = kind(self.program, table, scope, self.learned, self.types, learning)
        for name in self.columns:  # a column that is absent is an error of its own
            evaluation.column(name)
        if not len(table):
            return PerRow(pd.Series([], dtype=float)), evaluation.findings
        try:
            with np.errstate(all="ignore"):
                result = evaluation.result()
        except Unexplained as error:
            raise error.kind(f"{self.name} cannot be computed ({error}).{error.remedy}") from error.__cause__
        except (DataError, FormulaError) as error:
            raise type(error)(f"In {self.name}, {error}") from None
        except (TypeError, ValueError, RecursionError) as error:
            raise FormulaError(f"{self.name} cannot be computed ({type(error).__name__}: {error}).") from error
        if not isinstance(result, PerRow):
            raise self._not_for_each_row(table)
        return PerRow.of(self._variable(result.value, table), result.present), evaluation.findings

    def _not_for_each_row(self, table: Table) -> FormulaError:
        if isinstance(self.program.tree, ast.Name):
            return FormulaError(no_such_column(self.name, table.names))
        return FormulaError(f"{self.name} must give one value for each row. Refer to columns by their names alone.")

    def _variable(self, value: UserObject, table: Table) -> Value:
        """Return a result as a column, a factor or a matrix of numbers."""
        if isinstance(value, Factor):
            return value
        if np.ndim(value) == 1:
            column = plain(pd.Series(value))
            return as_factor(column) if column.dtype == object and self._makes_text(table) else column
        if np.ndim(value) != 2 or np.asarray(value).dtype.kind not in "biuf":
            raise FormulaError(f"{self.name} must give a column, or a matrix of numbers.")
        return np.asarray(value, dtype=float)

    def _makes_text(self, table: Table) -> bool:
        """Say whether text was asked for, as by ``z.astype(str)``, and so cannot be numbers that were misread."""
        if (call := self.outer_call) is not None and last_name(call) in ("ifelse", "where", "fillna"):
            return all(table.column(name).dtype.kind != "O" for name in self.columns)
        return call is not None or not isinstance(self.program.tree, ast.Call)

    def _described(self, result: PerRow, findings: Findings) -> Evaluated:
        undefined = np.False_ if result.present is None else findings.undefined & ~result.present
        days = [f"{self.name} counts differences of dates in days."] if findings.counted_days else []
        return Evaluated(
            result.value,
            result.present,
            n_undefined=int(np.sum(undefined)),
            unmatched=findings.unmatched if isinstance(findings.unmatched, np.ndarray) else None,
            cautions=[f"In {self.name}, {caution}" for caution in dict.fromkeys(findings.cautions)],
            notes=days,
        )

    def _same_on_fewer_rows(self, table: Table, scope: Scope, whole: PerRow) -> bool:
        """Catch functions such as a rank or the user's own centring, which would predict wrongly."""
        positions = np.arange(len(table)) if whole.present is None else np.flatnonzero(whole.present)
        size, inputs = len(positions), [take(table.column(name), positions) for name in self.columns]
        # A row at an extreme is the likeliest to change when it stands alone, as one above the median does.
        alone = {size // 2, *(row for each in (whole.value, *inputs) for row in _extreme_rows(each))}
        for rows in (*(np.array([row]) for row in alone), np.arange(size)[:: -max(size // 7, 2)]):
            try:
                part = self._run(table.take(positions[rows]), scope, learning=False)[0]
            except ValueError:
                return False
            if part.present is not None or not _are_equal(part.value, take(whole.value, rows)):
                return False
        return True


def _is_cubic_spline(call: ast.Call, scope: Scope) -> bool:
    if (name := called_name(call)) is None or columns_in(call.func):
        return False
    first, *attributes = name.split(".")
    function = reduce(lambda owner, part: getattr(owner, part, None), attributes, scope.lookup(first, not attributes))
    return any(IN_PLACE_OF_PATSYS.get(id(function), function) is VOCABULARY[each] for each in ("cr", "cc"))


def _are_equal(first: Value, second: Value) -> bool:
    a, b = (np.asarray(values_of(each)).ravel() for each in (first, second))
    if a.shape != b.shape:  # no columns at all are refused when new data give them
        return not a.size
    return np.allclose(a, b, rtol=1e-9, atol=0) if a.dtype.kind == b.dtype.kind == "f" else bool(np.all(a == b))


def _extreme_rows(value: Value) -> tuple[int, int]:
    if isinstance(value, Factor) or (isinstance(value, pd.Series) and not is_plain_number(value)):
        numbers = as_factor(value).codes
    else:
        numbers = np.nan_to_num(np.asarray(value).reshape(len(value), -1)[:, 0])
    return int(numbers.argmin()), int(numbers.argmax())


def _refuse_stata_prefix(name: str, table: Table) -> None:
    if (stata := re.fullmatch(r"(c|i|ib\d+)\.(.+)", name)) and stata[2] in table.names:
        ours = {"c": "{}", "i": "C({})"}.get(stata[1], f"C({{}}, Treatment(reference={stata[1][2:]}))")
        raise FormulaError(f"{name} is Stata's spelling. Write {ours.format(stata[2])}.")


def _unknown_name(name: str, is_called: bool, tokens: list[Token], table: Table) -> FormulaError:
    if is_called:
        hint = " Write factor(x), or C(x, Poly)." if name == "ordered" else suggestion(name, [*VOCABULARY, *SPECIALS])
        return FormulaError(f"The function {name!r} in {label(tokens)} is not defined.{hint}")
    written = next((token.text for token in tokens if token.text.split(".")[0] == name), name)
    return FormulaError(no_such_column(written, table.names))
