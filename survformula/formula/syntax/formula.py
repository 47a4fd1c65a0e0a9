"""A formula taken apart: its response, its variables, and the terms that they form."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from survformula._errors import FormulaError

from .cursor import tokens_of
from .grammar import read_tree
from .random_effects import grouping_of, level_terms
from .terms import Algebra, is_operation
from .tokens import Token, as_written, label, outermost, shortened, split, tokenize
from .tree import COLON, MEMBERSHIP, called_name, columns_in, dotted_name

PENALISED = ("pspline", "ridge")
SPECIALS = ("strata", "cluster", "frailty", "offset", "tt", "const", "prop", *PENALISED)
# Specials that say something about the rows, and so give no coefficients.
STRUCTURAL = ("strata", "cluster", "frailty", "offset")


class Call(NamedTuple):
    """A call, with its arguments as they were written."""

    function: str
    positional: list[str]
    named: dict[str, str]


@dataclass(frozen=True)
class Atom:
    """One variable of the right-hand side, such as ``log(x)`` or ``strata(a, b)``."""

    name: str
    text: str  # as it was written
    special: str | None

    @property
    def call(self) -> Call:
        """The special term's function and arguments."""
        return (as_call(self.text) if self.text else None) or Call("", [], {})


@dataclass(frozen=True)
class ParsedFormula:
    """Each term is a tuple of names of atoms, in R's order. ``cautions`` point out what is rarely meant."""

    response: str
    atoms: dict[str, Atom]
    terms: list[tuple[str, ...]]
    intercept: bool
    cautions: list[str] = field(default_factory=list)

    @property
    def response_name(self) -> str:
        """The response, as a table prints the response."""
        return label(tokenize(self.response))

    def specials(self, kind: str) -> list[Atom]:
        """Return the special terms of one kind."""
        return [atom for atom in self.atoms.values() if atom.special == kind]


def as_call(text: str) -> Call | None:
    """Take apart an expression that is one call and nothing else."""
    tokens = tokenize(text)
    tree = read_tree(tokens)
    if not isinstance(tree, ast.Call) or (function := called_name(tree)) is None:
        return None
    positional = [as_written(tokens_of(each, tokens)) for each in tree.args]
    named = {each.arg or "**": as_written(tokens_of(each.value, tokens)) for each in tree.keywords}
    return Call(function, positional, named)


def is_quoted(text: str) -> bool:
    """Say whether an argument is text in quotes."""
    return [token.kind for token in tokenize(text)] == ["string"]


def literal_text(text: str, term: str) -> str:
    """Return an argument that must be text in quotes."""
    if not is_quoted(text):
        raise FormulaError(f"In {term}, {text} is out of place: an option in quotes belongs there.")
    return ast.literal_eval(text)


def columns_used(text: str, columns: Collection[str]) -> list[str]:
    """Return the columns that an expression uses."""
    return columns_in(read_tree(tokenize(text), columns))


def quoted_name(column: str) -> str:
    """Return a column's name as a formula can hold it, whatever its characters."""
    return f"Q({column!r})" if "`" in column else f"`{column}`"


def two_sides(formula: str) -> tuple[list[Token], list[Token]]:
    """Return the tokens on either side of the ``~``."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, such as 'Surv(time, event) ~ age', not {type(formula).__name__}. "
            "It comes before the data."
        )
    sides = split(tokenize(formula), {"~"})
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"{shortened(formula)!r} needs a response, one ~ and terms, as in 'Surv(time, event) ~ age'. "
            "Write '~ 1' for no covariates."
        )
    return sides[0], sides[1]


def parse(formula: str, columns: Sequence[str], reserved: Collection[str] = ()) -> ParsedFormula:
    """Parse a formula. ``.`` stands for the ``columns`` that have no other role and are not ``reserved``."""
    left, right = two_sides(formula)
    tree, response = read_tree(right), as_written(left)
    has_dot = any(token.text == "." for token in right)
    variables = _Variables(right, _unassigned(response, right, columns, reserved) if has_dot else [])
    algebra = Algebra(variables.of)
    positions = algebra.terms(tree)
    atoms = variables.atoms
    terms = [tuple(atoms[k].name for k in term) for term in positions]
    used = {atom.name: atom for atom in map(atoms.__getitem__, sorted({k for term in positions for k in term}))}
    _check_interactions(terms, used)
    cautions = [_bare_power_caution(atoms[k].name, power) for k, power in dict.fromkeys(algebra.bare_powers)]
    return ParsedFormula(response, used, terms, algebra.has_intercept, cautions)


def _unassigned(response: str, right: list[Token], columns: Sequence[str], reserved: Collection[str]) -> list[str]:
    """Return the columns that ``.`` stands for."""
    known = set(columns)
    nodes = ast.walk(read_tree(right, known))
    roles = [node for node in nodes if _function_kind(node) in STRUCTURAL or grouping_of(node) is not None]
    taken = {*reserved, *columns_used(response, known), *(name for node in roles for name in columns_in(node))}
    return [name for name in columns if name not in taken]


def _bare_power_caution(name: str, power: int) -> str:
    return f"In a list of terms, {name} times itself is just {name}, as in R. For its power write I({name}^{power})."


class _Variables:
    """Tells the variables of a right-hand side from its operators, and numbers them as they appear."""

    def __init__(self, tokens: list[Token], unassigned: list[str]) -> None:
        self.tokens = tokens
        self.unassigned = unassigned
        self.atoms: list[Atom] = []
        self._positions: dict[str, int] = {}

    def of(self, node: ast.expr) -> list[int] | None:
        """Return the variables that a node stands for, or None if it is an operation on terms."""
        if dotted_name(node) == ".":
            return [self._position(Atom(name, quoted_name(name), None)) for name in self.unassigned]
        if (grouping := grouping_of(node)) is not None:
            return [self._position(Atom(*term, "frailty")) for term in level_terms(grouping, self.tokens)]
        if _is_condition(node):
            self._check_condition(node)
        elif is_operation(node):
            return None
        elif isinstance(node, ast.Set) and len(node.elts) == 1:  # formulaic's {x + 1}
            node = node.elts[0]
        tokens = tokens_of(node, self.tokens)
        name = label(tokens)
        return [self._position(Atom(name, as_written(tokens), _special_kind(node, name)))]

    def _position(self, atom: Atom) -> int:
        if atom.name not in self._positions:
            self._positions[atom.name] = len(self.atoms)
            self.atoms.append(atom)
        return self._positions[atom.name]

    def _check_condition(self, node: ast.expr) -> None:
        """Refuse a condition that has swallowed its neighbours, as ``sex + age > 60`` does, or is a random slope."""
        tokens = tokens_of(node, self.tokens)
        outer, text = [token.text for _, token in outermost(tokens)], shortened(as_written(tokens))
        is_or = isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or)
        if is_or and not any(_is_condition(each) for each in ast.iter_child_nodes(node)):
            raise FormulaError(
                f"In {text!r}: random slopes are not available. For a random intercept write (1 | id), in its "
                "parentheses, or frailty(id); for 'or', I(a | b)."
            )
        if "+" in outer or "-" in outer[:-2]:
            raise FormulaError(f"In {text!r}, wrap the comparison in I(), as in I(age > 60).")


def _is_condition(node: ast.AST) -> bool:
    """Say whether a node is true or false for each row, as ``age > 60`` and ``x %in% c(1, 2)`` are."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
        case ast.Call(args=[_, ast.Call(args=arguments) as values]) if called_name(node) == MEMBERSHIP:
            is_range = called_name(values) == COLON and isinstance(arguments[-1], ast.Constant)
            return is_range or called_name(values) == "c"
    return False


def _function_kind(node: ast.AST) -> str:
    """Return the function that a node calls; R's ``frailty.gamma`` and its like are ``frailty``."""
    name = called_name(node) or ""
    return "frailty" if name.startswith("frailty.") else name


def _special_kind(tree: ast.expr, name: str) -> str | None:
    """Return the special term that a variable is, and refuse one that lies inside it."""
    for node in ast.walk(tree):
        function = _function_kind(node)
        if function == "Surv":
            raise FormulaError(f"Surv() cannot be used as the term {name}. It belongs on the left of the ~.")
        if function in SPECIALS and node is not tree:
            raise FormulaError(f"{function}() must be a term of its own; it cannot be part of {name}.")
    return _function_kind(tree) if _function_kind(tree) in SPECIALS else None


def _check_interactions(terms: list[tuple[str, ...]], atoms: dict[str, Atom]) -> None:
    for term in (term for term in terms if len(term) > 1):
        for name in term:
            if (kind := atoms[name].special) in ("cluster", "frailty", "offset", "tt", *PENALISED):
                remedy = "Use a spline without a penalty, such as ns()." if kind == "pspline" else "Add it with +."
                raise FormulaError(f"{name} cannot be part of the interaction {':'.join(term)}. {remedy}")
