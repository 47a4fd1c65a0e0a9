"""Evaluate the tree of an expression on a table.

Each node gives a constant or a `PerRow`. A row is missing in a result when it is missing in an argument that the result
needs there: so the expression is evaluated first, as in R, and rows are dropped afterwards.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from survformula._typing import UserObject
from survformula.formula.syntax.tree import Column, chain_of, columns_in, dotted_name, last_name, outside_names

from . import python_calls
from .calls import Arguments, as_rows
from .dates import days_as_difference
from .factors import values_of
from .functions import identity, if_else
from .gaps import PerRow, replaced_in
from .operators import OPERATORS, matches
from .python_application import PythonApplication
from .python_calls import GAP_TESTS, LOOKUPS, Step
from .traits import traits_of
from .vocabulary import IN_PLACE_OF_NUMPYS, IN_PLACE_OF_PATSYS, VOCABULARY

_ONE_TEST = (
    "the test of an ifelse() is the same for all rows, so as in R it gives one value: that of the first row. "
    "To choose a whole column write (yes if test else no)."
)


class Evaluation(PythonApplication):
    """One evaluation of an expression."""

    def result(self) -> UserObject:
        """Return the value of the whole expression."""
        tree = self.program.tree
        value = self.value(tree)
        if isinstance(value, PerRow) or not self.learning:
            return value
        if self.table.has_rows_of(value):
            return self.adopted(value)
        own_rows = as_rows(value, len(self.table))  # a matrix of the caller's, or a vector for the chosen rows alone
        self.findings.may_use_other_rows = True
        return value if own_rows is None else PerRow.of(own_rows)

    def value(self, node: ast.expr) -> UserObject:
        """Return a constant, or a `PerRow`."""
        match node:
            case Column(name):
                return self.column(name)
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.scope.lookup(name)
            case ast.BinOp():
                first, steps = chain_of(node)
                result = self.value(first)
                for step in steps:
                    result = self.operate(step, OPERATORS[type(step.op)], result, self.value(step.right))
                return result
            case ast.UnaryOp(operator, operand):
                return self.operate(node, OPERATORS[type(operator)], self.value(operand))
            case ast.BoolOp(operator, operands):
                return self._all_joined(node, type(operator), map(self.value, operands))
            case ast.Compare():
                return self._comparisons(node)
            case ast.IfExp(test, yes, no):
                return self._conditional(node, self.value(test), yes, no)
            case ast.Call() if not self._is_method(node):
                return self._call(node)
            case ast.Call() | ast.Attribute() | ast.Subscript():
                return self._method(node)
        return self._collection(node)

    # Operators

    def _all_joined(self, node: ast.expr, operator: type[ast.boolop], operands: Iterable[UserObject]) -> UserObject:
        return reduce(lambda a, b: self.operate(node, OPERATORS[operator], a, b), operands)

    def _comparisons(self, node: ast.Compare) -> UserObject:
        """``a < b < c`` is ``a < b & b < c``."""
        sides = [self.value(side) for side in (node.left, *node.comparators)]
        tests = [self.compare(node, *each) for each in zip(node.ops, sides, sides[1:], strict=False)]
        return self._all_joined(node, ast.And, tests)

    def compare(self, node: ast.expr, test: ast.cmpop, left: UserObject, right: UserObject) -> UserObject:
        """Return the result of one comparison, such as ``age > 60``."""
        if isinstance(test, ast.NotIn):
            return self.operate(node, OPERATORS[ast.Not], self.compare(node, ast.In(), left, right))
        if isinstance(test, ast.In):
            return self._membership(node, OPERATORS[ast.In], left, right)
        if isinstance(test, ast.Eq | ast.NotEq):
            self.findings.check_labels(left, right)
        else:
            self.findings.check_order(left, right)
        return self.operate(node, OPERATORS[type(test)], left, right)

    def _membership(
        self, node: ast.expr, test: Callable[..., UserObject], x: UserObject, table: UserObject
    ) -> UserObject:
        if isinstance(table, PerRow):  # a row's answer then depends on the other rows
            table, self.findings.may_use_other_rows = pd.Series(python_calls.for_python(table.value)).unique(), True
        x = self.adopted(x) if isinstance(x, pd.Series) else x
        self.findings.check_labels(x, table)
        if test is matches:
            self.findings.count_unmatched(x, table)
        return self.apply(node, test, Arguments([x, table]))

    def _conditional(self, node: ast.expr, test: UserObject, yes: ast.expr, no: ast.expr) -> UserObject:
        if isinstance(test, PerRow):
            return self.operate(node, VOCABULARY["ifelse"], test, self.value(yes), self.value(no))
        return self.value(yes if test else no)

    # Calls

    def _is_method(self, node: ast.Call) -> bool:
        """Say whether a call is a method of some data: the table's, or the caller's own."""
        start, _ = python_calls.steps_of(node)
        is_callers = isinstance(start, ast.Name) and isinstance(
            self.scope.objects.get(start.id), pd.DataFrame | pd.Series
        )
        return isinstance(node.func, ast.Attribute | ast.Subscript | ast.Call) and (
            is_callers or bool(columns_in(node.func))
        )

    def _call(self, node: ast.Call) -> UserObject:
        """Call a function. A summary of the data, such as ``mean(age)``, keeps its fitted value."""
        if "summary" in (state := self.state_of(node)).values:
            return state.values["summary"]
        found = self.scope.lookup(node.func.id, True) if isinstance(node.func, ast.Name) else self.value(node.func)
        function, arguments = IN_PLACE_OF_PATSYS.get(id(found), found), self._arguments(node)
        if function is identity and len(arguments.positional) == 1 and not arguments.named:
            return arguments.positional[0]
        if function is matches:
            return self._membership(node, function, *arguments.positional)
        if function is if_else and self._has_one_test(node, arguments):
            arguments = arguments.changed(_first_value)
            self.findings.cautions.append(_ONE_TEST)
        if id(function) in IN_PLACE_OF_NUMPYS and self.has_gaps_to_choose_among(arguments):
            function = IN_PLACE_OF_NUMPYS[id(function)]
        arguments = self._with_own_vectors(node, function, arguments)
        if traits_of(function).takes == "python":
            return self.call_python(node, function, arguments, self._operand_nodes([node]))
        return self.call(node, function, arguments, state)

    def _has_one_test(self, node: ast.Call, arguments: Arguments) -> bool:
        """Say whether ``ifelse`` has one test, and so one value. The caller's switch picks a column."""
        if not self.learning or not node.args or node is self.program.tree or self.uses_callers_names(node.args[0]):
            return False
        test = arguments.positional[0]
        return not isinstance(test, PerRow) and np.ndim(test) == 0 and bool(arguments.per_row())

    def has_gaps_to_choose_among(self, arguments: Arguments) -> bool:
        """Say whether a call of NumPy's ``where``, ``select`` or logic needs our version."""
        return len(arguments.positional) > 1 and any(each.present is not None for each in arguments.per_row())

    def _arguments(self, node: ast.Call) -> Arguments:
        named: dict[str, UserObject] = {}
        for keyword in node.keywords:
            value = self.value(keyword.value)
            named |= value if keyword.arg is None else {keyword.arg: value}
        return Arguments(self._items(node.args), named)

    def _with_own_vectors(self, node: ast.Call, function: UserObject, arguments: Arguments) -> Arguments:
        """Match a vector of the caller's to the rows, if it is used row by row."""
        traits = traits_of(function)
        is_by_row = bool(arguments.per_row()) if traits.takes == "python" else not traits.summarises
        if not is_by_row or last_name(node) in LOOKUPS or not self.uses_callers_names(node):
            return arguments
        return arguments.mapped(lambda each: self.adopted(each))

    def _method(self, node: ast.Call | ast.Attribute | ast.Subscript) -> UserObject:
        """Evaluate attributes and subscripts of a value, and the call that may end them."""
        if "summary" in (state := self.state_of(node)).values:
            return state.values["summary"]
        start, nodes = python_calls.steps_of(node)
        receiver, steps = self._receiver(start, nodes[0]), [self._step(each) for each in nodes]
        if isinstance(receiver, pd.DataFrame) and isinstance(
            column := python_calls.follow(receiver, steps[0]), pd.Series
        ):
            receiver, steps = column, steps[1:]  # d.age.isin(...) is a call on the caller's column
        match steps:
            case [("attribute", "isin"), ("call", ([values], _))]:
                self.findings.check_labels(receiver, values)
        operands = [start, *self._operand_nodes(nodes)]
        return self.call_python(node, python_calls.follow, Arguments([receiver, *steps]), operands)

    def _receiver(self, start: ast.expr, first_step: ast.expr) -> UserObject:
        """``((end - born) / 2).dt.days`` asks for the difference of dates that our arithmetic has made days."""
        receiver = self.value(start)
        is_days = isinstance(receiver, PerRow) and self.findings.counted_days and not dotted_name(start)
        if is_days and getattr(first_step, "attr", "") == "dt" and receiver.value.dtype.kind == "f":
            return replace(receiver, value=days_as_difference(pd.Series(receiver.value)))
        return receiver

    def _step(self, node: ast.expr) -> Step:
        if isinstance(node, ast.Call):
            arguments = self._arguments(node)
            if last_name(node) not in LOOKUPS and self.uses_callers_names(node):
                arguments = arguments.mapped(lambda each: self.adopted(each))
            return "call", (arguments.positional, arguments.named)
        if isinstance(node, ast.Subscript):
            return "item", self.value(node.slice)
        assert isinstance(node, ast.Attribute)
        return "attribute", node.attr

    @staticmethod
    def _operand_nodes(steps: list[ast.expr]) -> list[ast.expr]:
        calls = [step for step in steps if isinstance(step, ast.Call)]
        return [each for call in calls for each in (*call.args, *(keyword.value for keyword in call.keywords))]

    # Lists, and what Python evaluates itself

    def _items(self, nodes: list[ast.expr]) -> list[UserObject]:
        items: list[UserObject] = []
        for node in nodes:
            items += self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)]
        return items

    def _collection(self, node: ast.expr) -> UserObject:
        match node:
            case ast.List(items):
                return self._items(items)
            case ast.Tuple(items):
                return tuple(self._items(items))
            case ast.Set(items):
                return set(self._items(items))
            case ast.Dict(keys, values):
                return dict(zip(self._items([key for key in keys if key]), self._items(values), strict=True))
            case ast.Slice(lower, upper, step):
                return slice(*(None if each is None else self.value(each) for each in (lower, upper, step)))
        return self._plain_python(node)

    def _plain_python(self, node: ast.expr) -> UserObject:
        names = {name: self.scope.lookup(name, is_called) for name, is_called in outside_names(node)}
        columns = {name: self.column(name) for name in columns_in(node)}
        if self.lets_python_see_gaps and GAP_TESTS.intersection(_calls_in(node)):
            columns = replaced_in(columns, PerRow.with_gaps)
        if isinstance(node, ast.Lambda):
            whole = {name: python_calls.for_python(each.value) for name, each in columns.items()}
            return python_calls.run_as_python(node, whole | names)
        return self.apply(node, lambda own: python_calls.run_as_python(node, own | names), Arguments([columns]))


def _first_value(x: PerRow) -> UserObject:
    return pd.Series(values_of(x.value)).iloc[0] if x.present is None or x.present[0] else np.nan


def _calls_in(node: ast.expr) -> list[str]:
    return [last_name(each) for each in ast.walk(node) if isinstance(each, ast.Call)]
