"""The record of an `Encoding`: what a formula learned, in the words of docs/saved-fits.md.

An expression is kept as the user wrote it, and read again when the file is opened.
"""

from operator import itemgetter

import numpy as np
import pandas as pd

from survformula._errors import DataError
from survformula._typing import Array, FieldValue, Level, UserObject
from survformula.formula.design.coding import Coding, Contrast
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.groups import Subgroups
from survformula.formula.design.layout import Design, Term
from survformula.formula.syntax.formula import SPECIALS
from survformula.formula.variables.expression import Expression
from survformula.formula.variables.factors import values_of
from survformula.formula.variables.scope import Scope
from survformula.storage.layouts import (
    ANY_POSITION,
    FLAG,
    INTEGER,
    TEXT,
    TEXTS,
    VALUE,
    Inconsistent,
    Layout,
    choice,
    either,
    floats,
    itself,
    mapping,
    positions,
    typed,
)
from survformula.storage.records import Unsaved
from survformula.storage.values import write_value

from .labels import LABELS

RESPONSE_ROLES = ("start", "stop", "event", "observed", "lower", "upper", "code")


def _expression(learned: list[tuple[int, str, UserObject]], **rest: FieldValue) -> Expression:
    """Build an expression. Nothing is evaluated."""
    expression = Expression(**rest)
    if expression.text is None and len(expression.columns) != 1:
        raise Inconsistent("columns", "must name one column, where there is no text")
    for call, name, value in learned:
        expression.learned.setdefault(call, {})[name] = value
    return expression


def _all_learned(expression: Expression) -> list[tuple[int, str, UserObject]]:
    calls = expression.learned.items()
    return [(call, name, values_of(value)) for call, values in calls for name, value in values.items()]


_LEARNED = Layout(
    lambda call, name, value: (call, name, value),
    call=INTEGER.of(itemgetter(0)),
    name=TEXT.of(itemgetter(1)),
    value=VALUE.of(itemgetter(2)),
)
EXPRESSION = Layout(
    _expression,
    label=TEXT.of("name"),
    text=TEXT.or_null,
    columns=TEXTS,
    learned=_LEARNED.listed.of(_all_learned),
    row_by_row=FLAG,
    column_types=typed(dict).of("types"),
    rules=either("format 1", "R").of("is_format1"),
)
# The arguments of Surv(), and the variables on the right.
EXPRESSIONS = {
    "response": mapping(role=choice(RESPONSE_ROLES), expression=EXPRESSION.spread),
    "variables": mapping(name=TEXT, expression=EXPRESSION.spread).of("expressions"),
}


def _savable(name: str, value: UserObject) -> UserObject:
    """Return what a formula took from its caller or, if that is not plain data, a request for it by name."""
    if isinstance(value, pd.DataFrame):
        return Unsaved(name)
    try:
        written = write_value(value)
    except DataError:
        return Unsaved(name)
    return Unsaved(name) if isinstance(written, dict) and written["type"] == "own" else value


_SCOPE = Layout(
    Scope,
    objects=mapping(name=TEXT, value=VALUE).of(
        lambda scope: {name: _savable(name, value) for name, value in scope.objects.items()}
    ),
    modules=mapping(name=TEXT, module=TEXT),
)


def _contrast(matrix: Array, suffixes: list[str]) -> Contrast:
    if matrix.shape[1] != len(suffixes):
        raise Inconsistent("matrix", "must have a column for each suffix")
    return Contrast(matrix, suffixes)


_CONTRAST = Layout(_contrast, matrix=floats("levels", None), suffixes=TEXTS)
_CODING = Layout(
    Coding,
    variable=TEXT.of("name"),
    levels=typed(list).or_null.fixing(lambda levels: {"levels": len(levels or ())}),
    width=INTEGER,
    parts=TEXTS,
    contrasts=mapping(omits_level=FLAG, contrast=_CONTRAST.spread),
)


def _term(variables: list[str], products: FieldValue, start: int, width: int, columns: int) -> Term:
    if not 0 <= start <= start + width <= columns:
        raise Inconsistent("width", f"must keep the term within the {columns:,} columns")
    return Term(variables, products, start, start + width)


_FACTORS = mapping(variable=TEXT, omits_level=FLAG).converted(dict, lambda factors: list(factors.items()))
_TERM = Layout(
    _term,
    ("columns",),
    variables=TEXTS,
    products=Layout(lambda factors: factors, factors=itself(_FACTORS)).listed,
    first=INTEGER.of("start"),
    width=INTEGER.of(lambda term: len(term.columns)),
)
_DESIGN = Layout(
    Design,
    column_names=TEXTS.fixing(lambda names: {"columns": len(names)}).of("names"),
    codings=_CODING.listed.converted(dict.values, lambda codings: {each.name: each for each in codings}),
    terms=_TERM.listed,
)


def _encoding(group_levels: list[Level], subgroups: list[Subgroups], **rest: FieldValue) -> Encoding:
    """Build an encoding. Each level's groups must lie in those of the level before."""
    for above, level in zip([group_levels, *(each.labels for each in subgroups)], subgroups, strict=False):
        if np.any(level.parent >= len(above)):
            raise Inconsistent("frailty_subgroups", f"must have each parent between 0 and {len(above) - 1}")
    return Encoding(group_levels=group_levels, subgroups=subgroups, **rest)


_SUBGROUPS = Layout(Subgroups, term=TEXT, labels=typed(list, "groups"), parent=positions("groups", ANY_POSITION))
ENCODING = Layout(
    _encoding,
    response_label=TEXT.of("response_name"),
    **EXPRESSIONS,
    event_code=INTEGER,
    special_terms=mapping(name=TEXT, kind=choice(SPECIALS)).of("specials"),
    callers_names=_SCOPE.inner.of("scope"),
    design=_DESIGN.inner,
    row_design=_DESIGN.inner.or_null,
    strata=typed(list).of("strata_levels"),
    frailty_groups=typed(list).of("group_levels"),
    frailty_subgroups=_SUBGROUPS.listed.of("subgroups"),
    clusters=typed(list).of("cluster_levels"),
    variable_labels=LABELS.of("labels"),
    weight_columns=TEXTS,
)
