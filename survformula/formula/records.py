"""The record of an `Encoding`: what a formula learned, in the words of docs/saved-fits.md.

An expression is kept as the user wrote it, and read again when the file is opened.
"""

from functools import partial

import pandas as pd

from survformula._errors import DataError
from survformula._typing import Array, Level, UserObject
from survformula.formula.design.coding import Coding, Contrast
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.groups import Subgroups
from survformula.formula.design.layout import Design, Term
from survformula.formula.labels import read_labels, write_labels
from survformula.formula.syntax.formula import SPECIALS
from survformula.formula.variables.expression import Expression
from survformula.formula.variables.factors import values_of
from survformula.formula.variables.scope import Scope
from survformula.storage.records import Fields, Record, Unsaved
from survformula.storage.values import read_typed, read_value, write_value

RESPONSE_ROLES = ("start", "stop", "event", "observed", "lower", "upper", "code")


def write_encoding(encoding: Encoding) -> Record:
    """Return the record of everything that turns new data into the fitted columns."""
    return {
        "response_label": encoding.response_name,
        **write_expressions(encoding.response, encoding.expressions),
        "event_code": encoding.event_code,
        "special_terms": [{"name": name, "kind": kind} for name, kind in encoding.specials.items()],
        "callers_names": _write_scope(encoding.scope),
        "design": _write_design(encoding.design),
        "row_design": None if encoding.row_design is None else _write_design(encoding.row_design),
        "strata": write_value(encoding.strata_levels),
        "frailty_groups": write_value(encoding.group_levels),
        "frailty_subgroups": [
            {"term": level.term, "labels": write_value(level.labels), "parent": level.parent}
            for level in encoding.subgroups
        ],
        "clusters": write_value(encoding.cluster_levels),
        "variable_labels": write_labels(encoding.labels),
        "weight_columns": list(encoding.weight_columns),
    }


def read_encoding(fields: Fields) -> Encoding:
    """Read `write_encoding`."""
    response, expressions = read_expressions(fields)
    group_levels = read_typed(fields, "frailty_groups", list)
    return Encoding(
        response_name=fields.text("response_label"),
        response=response,
        event_code=fields.integer("event_code"),
        expressions=expressions,
        specials=dict(fields.records("special_terms", lambda each: (each.text("name"), each.choice("kind", SPECIALS)))),
        scope=fields.record("callers_names", _read_scope),
        design=fields.record("design", _read_design),
        strata_levels=read_typed(fields, "strata", list),
        group_levels=group_levels,
        cluster_levels=read_typed(fields, "clusters", list),
        row_design=fields.optional_record("row_design", _read_design),
        subgroups=_read_subgroups(fields, len(group_levels)),
        labels=read_labels(fields),
        weight_columns=fields.texts("weight_columns"),
    )


def _read_subgroups(fields: Fields, n_groups: int) -> list[Subgroups]:
    """Each level's groups lie in those of the level before."""
    sizes = [n_groups]

    def read_level(own: Fields) -> Subgroups:
        labels = read_typed(own, "labels", list)
        sizes.append(len(labels))
        return Subgroups(own.text("term"), labels, own.positions("parent", len(labels), below=sizes[-2]))

    return fields.records("frailty_subgroups", read_level)


def write_expressions(response: dict[str, Expression], variables: dict[str, Expression]) -> Record:
    """Return the fields for the arguments of ``Surv()``, and for the variables on the right."""
    return {
        "response": [{"role": role, **write_expression(each)} for role, each in response.items()],
        "variables": [{"name": name, **write_expression(each)} for name, each in variables.items()],
    }


def read_expressions(fields: Fields) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """Read `write_expressions`."""
    response = fields.records("response", lambda each: (each.choice("role", RESPONSE_ROLES), read_expression(each)))
    variables = fields.records("variables", lambda each: (each.text("name"), read_expression(each)))
    return dict(response), dict(variables)


def write_expression(expression: Expression) -> Record:
    """Return an expression's text, and what each of its calls learned."""
    learned = [
        {"call": call, "name": name, "value": write_value(values_of(value))}
        for call, values in expression.learned.items()
        for name, value in values.items()
    ]
    return {
        "label": expression.name,
        "text": expression.text,
        "columns": list(expression.columns),
        "learned": learned,
        "row_by_row": expression.row_by_row,
        "column_types": write_value(expression.types),
        "rules": "format 1" if expression.is_format1 else "R",
    }


def read_expression(fields: Fields) -> Expression:
    """Read `write_expression`. Nothing is evaluated."""
    expression = Expression(
        name=fields.text("label"),
        columns=fields.texts("columns"),
        text=fields.optional("text", fields.text),
        row_by_row=fields.flag("row_by_row"),
        types=read_typed(fields, "column_types", dict),
        is_format1=fields.choice("rules", ("R", "format 1")) == "format 1",
    )
    if expression.text is None and len(expression.columns) != 1:
        fields.refuse("columns", "must name one column, where there is no text")
    for call, name, value in fields.records("learned", _read_learned):
        expression.learned.setdefault(call, {})[name] = value
    return expression


def _read_learned(fields: Fields) -> tuple[int, str, UserObject]:
    return fields.integer("call"), fields.text("name"), read_value(fields, "value")


def _write_scope(scope: Scope) -> Record:
    return {
        "objects": [{"name": name, "value": _write_own(name, value)} for name, value in scope.objects.items()],
        "modules": [{"name": name, "module": module} for name, module in scope.modules.items()],
    }


def _write_own(name: str, value: UserObject) -> object:
    """Write what a formula took from its caller or, if that is not plain data, a request for it by name."""
    request = write_value(Unsaved(name))
    if isinstance(value, pd.DataFrame):
        return request
    try:
        written = write_value(value)
    except DataError:
        return request
    return request if isinstance(written, dict) and written["type"] == "own" else written


def _read_scope(fields: Fields) -> Scope:
    objects = fields.records("objects", lambda each: (each.text("name"), read_value(each, "value")))
    modules = fields.records("modules", lambda each: (each.text("name"), each.text("module")))
    return Scope(dict(objects), dict(modules))


def _write_design(design: Design) -> Record:
    return {
        "column_names": list(design.names),
        "codings": [_write_coding(coding) for coding in design.codings.values()],
        "terms": [_write_term(term) for term in design.terms],
    }


def _read_design(fields: Fields) -> Design:
    names = fields.texts("column_names")
    codings = {coding.name: coding for coding in fields.records("codings", _read_coding)}
    return Design(codings, fields.records("terms", partial(_read_term, n_columns=len(names))), names)


def _write_term(term: Term) -> Record:
    products = [
        {"factors": [{"variable": name, "omits_level": reduced} for name, reduced in product]}
        for product in term.products
    ]
    return {"variables": list(term.variables), "products": products, "first": term.start, "width": len(term.columns)}


def _read_term(fields: Fields, n_columns: int) -> Term:
    def read_product(product: Fields) -> list[tuple[str, bool]]:
        return product.records("factors", lambda each: (each.text("variable"), each.flag("omits_level")))

    start = fields.integer("first")
    stop = start + fields.integer("width")
    if not 0 <= start <= stop <= n_columns:
        fields.refuse("width", f"must keep the term within the {n_columns:,} columns")
    return Term(fields.texts("variables"), fields.records("products", read_product), start, stop)


def _write_coding(coding: Coding) -> Record:
    contrasts = [
        {"omits_level": reduced, "matrix": contrast.matrix, "suffixes": list(contrast.suffixes)}
        for reduced, contrast in coding.contrasts.items()
    ]
    return {
        "variable": coding.name,
        "levels": write_value(coding.levels),
        "width": coding.width,
        "parts": list(coding.parts),
        "contrasts": contrasts,
    }


def _read_coding(fields: Fields) -> Coding:
    levels: list[Level] | None = fields.optional("levels", lambda name: read_typed(fields, name, list))

    def read_contrast(contrast: Fields) -> tuple[bool, Contrast]:
        suffixes = contrast.texts("suffixes")
        matrix: Array = contrast.floats("matrix", len(levels or ()), len(suffixes))
        return contrast.flag("omits_level"), Contrast(matrix, suffixes)

    contrasts = dict(fields.records("contrasts", read_contrast))
    return Coding(fields.text("variable"), levels, fields.integer("width"), contrasts, fields.texts("parts"))
