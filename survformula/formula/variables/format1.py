"""What an expression meant in the release that wrote format 1.

A fit saved then goes on predicting with the columns that it was fitted with. Its operators and functions were NumPy's,
on columns as they were stored. A row was left out if any column was missing, unless the formula looked for that
column's gaps; then everything saw them as NaN.
"""

import ast
import math
import operator
from functools import reduce

import numpy as np
import pandas as pd

from survformula._typing import Array, UserObject
from survformula.formula.syntax.tree import columns_in

from . import factor_functions
from .calls import Arguments
from .evaluation import Evaluation
from .factors import Factor, r_text
from .gaps import PerRow
from .operators import OPERATORS, Binary, as_text_if_either_is, counted
from .python_calls import columns_given_to
from .traits import State, Traits, formula_function
from .vocabulary import VOCABULARY

_SAW_GAPS = {"is_na", "isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"}


class Format1Evaluation(Evaluation):
    """One evaluation of an expression, under the rules of format 1."""

    lets_python_see_gaps = False  # those that it saw are in the columns already

    def read(self, name: str) -> PerRow:
        """Read a column as it is stored."""
        values = self.table.as_stored(name)
        if name not in columns_given_to(_SAW_GAPS, [self.program.tree]):
            return PerRow.of(values)
        return PerRow(values.astype(float) if isinstance(values.dtype, pd.Int64Dtype) else values)

    def compare(self, node: ast.expr, test: ast.cmpop, left: UserObject, right: UserObject) -> UserObject:
        """A comparison with an undefined value was missing, unless the formula looked for gaps; then it was false."""
        if columns_in(node) and not columns_given_to(_SAW_GAPS, [self.program.tree]):
            left, right = (PerRow.of(x.value, x.present) if isinstance(x, PerRow) else x for x in (left, right))
        return super().compare(node, test, left, right)

    def has_gaps_to_choose_among(self, arguments: Arguments) -> bool:
        """NumPy's functions were NumPy's."""
        return False

    def meaning_of(self, function: UserObject) -> UserObject:
        """Return the function as format 1 defined it."""
        return _AS_THEY_WERE.get(id(function), function)

    def prepared(self, traits: Traits, given: Arguments) -> Arguments:
        """No function was shown further gaps."""
        return given

    def in_units(self, function: UserObject, arguments: Arguments) -> Arguments:
        """A date counted in the unit that pandas held it in."""
        return arguments

    def per_row(self, value: UserObject, rows: Array | None, saw_gaps: bool) -> PerRow:
        """An undefined value stayed NaN until the end."""
        return PerRow(value, rows)


def _arithmetic(operation: Binary) -> Binary:
    return lambda a, b: operation(counted(a), counted(b))


def _equality(test: Binary) -> Binary:
    return lambda a, b: test(*as_text_if_either_is(a, b))


def _within(a: UserObject, b: UserObject) -> pd.Series:
    a, b = as_text_if_either_is(a, list(b) if isinstance(b, set) else b)
    return pd.Series(a).isin(np.atleast_1d(b))


def _if_else(test: UserObject, yes: UserObject, no: UserObject) -> UserObject:
    if isinstance(yes, str) or isinstance(no, str):
        return np.where(test, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
    return np.where(test, yes, no)


def _combine(*values: UserObject) -> Array:
    return np.concatenate([np.atleast_1d(value) for value in values]) if values else np.empty(0)


def _text(level: UserObject) -> str:
    return str(level) if isinstance(level, pd.Timestamp) else r_text(level)


@formula_function("factors", learns=True)
def _as_numeric(state: State, x: UserObject) -> UserObject:
    is_dates = not isinstance(x, Factor) and np.ndim(x) == 1 and x.dtype.kind == "M"
    return pd.to_numeric(x) * 1.0 if is_dates else factor_functions.as_numeric(state, x)


@formula_function("factors", learns=True)
def _as_integer(state: State, x: UserObject) -> UserObject:
    return np.trunc(_as_numeric(state, x))


@formula_function("values", learns=True)
def _cut(state: State, x: UserObject, *args: UserObject, **kwargs: UserObject) -> UserObject:
    return factor_functions.cut(state, np.asarray(x, dtype=float), *args, **kwargs)


_OPERATORS: dict[type[ast.AST], UserObject] = {
    ast.Add: _arithmetic(operator.add),
    ast.Sub: _arithmetic(operator.sub),
    ast.Mult: _arithmetic(operator.mul),
    ast.Div: _arithmetic(operator.truediv),
    ast.FloorDiv: _arithmetic(operator.floordiv),
    ast.Mod: _arithmetic(operator.mod),
    ast.Eq: _equality(operator.eq),
    ast.NotEq: _equality(operator.ne),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: _within,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_FUNCTIONS: dict[str, UserObject] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan")
    },
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "round": lambda x, digits=0: np.round(x, digits),
    "ifelse": _if_else,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "c": formula_function("values", summarises=True)(_combine),
    "cut": _cut,
    "as_character": lambda x: pd.Series(x).astype(object).map(_text),
    "as_numeric": _as_numeric,
    "as_integer": _as_integer,
}
_AS_THEY_WERE = {
    **{id(OPERATORS[kind]): function for kind, function in _OPERATORS.items()},
    **{id(VOCABULARY[name]): function for name, function in _FUNCTIONS.items()},
}
