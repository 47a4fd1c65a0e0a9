"""The records of a fit's rows: the arrays that were fitted, and the model frame behind them."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from survformula._typing import Array
from survformula.formula.syntax.formula import SPECIALS, Atom, ParsedFormula
from survformula.formula.variables.factors import Factor
from survformula.formula.variables.gaps import Value
from survformula.formula.variables.scope import Scope
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import CodedMatrix
from survformula.storage.records import Fields, Record
from survformula.storage.values import column_values, read_column, read_typed, read_value, write_value

from .frame import Frame
from .records import read_expressions, write_expressions
from .response import Outcome
from .sample import SurvivalData
from .survey.sampling import read_sampling, write_sampling

_ANY_POSITION = np.iinfo(np.intp).max


def write_rows(data: SurvivalData) -> Record:
    """Return the record of the arrays that a model fits. What the formula and options did not give is null."""
    return {
        "index": write_value(data.index),
        "table_positions": data.rows,
        "design": data.X if isinstance(data.X, np.ndarray) else None,
        "coded_design": None if isinstance(data.X, np.ndarray) else _write_coded(data.X),
        "start": data.start,
        "stop": data.stop,
        "upper_limit": data.upper,
        "event": data.event,
        "offset": data.offset,
        "stratum": data.strata,
        "cluster": data.cluster,
        "frailty_group": data.group,
        "subject": data.subject,
        "frailty_subgroup": data.subgroup,
        "sampling_weight": data.weights,
        "frequency_weight": data.counts,
        "cell_deaths": data.deaths,
        "cell_exposure": data.exposure,
        "survey": None if data.sampling is None else write_sampling(data.sampling),
    }


def _write_coded(X: CodedMatrix) -> Record:
    return {"values": X.values, "columns": X.columns.ravel().astype(np.intp), "full_columns": X.is_full}


def _read_coded(fields: Fields, n_rows: int, n_columns: int) -> CodedMatrix:
    values = np.ascontiguousarray(fields.floats("values", n_rows, None))
    columns = fields.positions("columns", values.size, below=n_columns).reshape(values.shape)
    return CodedMatrix(values, columns.astype(np.int32), fields.flags("full_columns", n_columns))


def read_rows(fields: Fields, n_columns: int) -> SurvivalData:
    """Read `write_rows`."""
    stop = fields.floats("stop", None)
    n = len(stop)
    sampling = fields.optional_record("survey", read_sampling)

    is_coded = not fields.is_null("coded_design")
    if is_coded != fields.is_null("design"):
        fields.refuse("design", "must be there if and only if coded_design is not")

    def codes(name: str) -> Array | None:
        return None if fields.is_null(name) else fields.positions(name, n, below=n)

    return SurvivalData(
        X=fields.optional_record("coded_design", partial(_read_coded, n_rows=n, n_columns=n_columns))
        or fields.floats("design", n, n_columns),
        stop=stop,
        event=fields.flags("event", n),
        rows=fields.positions("table_positions", n, _ANY_POSITION if sampling is None else len(sampling.psu)),
        index=read_typed(fields, "index", pd.Index, n),
        start=fields.optional_floats("start", n),
        upper=fields.optional_floats("upper_limit", n),
        offset=fields.optional_floats("offset", n),
        strata=codes("stratum"),
        cluster=codes("cluster"),
        group=codes("frailty_group"),
        weights=fields.optional_floats("sampling_weight", n),
        counts=fields.optional_floats("frequency_weight", n),
        deaths=fields.optional_floats("cell_deaths", n),
        exposure=fields.optional_floats("cell_exposure", n),
        subject=codes("subject"),
        subgroup=codes("frailty_subgroup"),
        sampling=sampling,
    )


def write_frame(frame: Frame) -> Record:
    """Return the record of a model frame, from which a model with other terms can be built on the same rows."""
    parsed, outcome = frame.parsed, frame.outcome
    return {
        "table": _write_table(frame.table),
        "subset_positions": frame.chosen,
        "table_positions": frame.rows,
        "index": write_value(frame.index),
        "response_text": parsed.response,
        "intercept": parsed.intercept,
        "terms": [{"variables": list(term)} for term in parsed.terms],
        "roles": [_write_atom(atom) for atom in parsed.atoms.values()],
        **write_expressions(frame.response, frame.expressions),
        "period_variables": list(frame.deferred),
        "values": [{"name": name, **_write_variable(value)} for name, value in frame.values.items()],
        "start": outcome.start,
        "stop": outcome.stop,
        "upper_limit": outcome.upper,
        "event": outcome.event,
        "event_code": frame.event_code,
        "sampling_weight": frame.weights.get("weights"),
        "frequency_weight": frame.weights.get("freq_weights"),
        "ties_near_times": bool(frame.timefix),
        "dropped": [{"reason": reason, "rows": number} for reason, number in frame.losses.items()],
        "notes": list(frame.notes),
    }


def read_frame(fields: Fields, scope: Scope) -> Frame:
    """Read `write_frame`. The caller's names are those of the fit's encoding."""
    table = fields.record("table", _read_table)
    rows = fields.positions("table_positions", None, len(table))
    response, expressions = read_expressions(fields)
    frame = Frame(
        parsed=_read_terms(fields),
        table=table,
        timefix=fields.flag("ties_near_times"),
        scope=scope,
        expressions=expressions,
        response=response,
        event_code=fields.integer("event_code"),
        notes=fields.texts("notes"),
        losses=Counter(dict(fields.records("dropped", lambda each: (each.text("reason"), each.integer("rows"))))),
        chosen=fields.optional("subset_positions", lambda name: fields.positions(name, None, len(table))),
        deferred=fields.texts("period_variables"),
    )
    frame.rows = rows
    frame.index = read_typed(fields, "index", pd.Index, len(rows))
    frame.values = dict(fields.records("values", lambda each: (each.text("name"), _read_variable(each, len(rows)))))
    frame.outcome = _read_outcome(fields, len(rows))
    frame.weights = _read_weights(fields, len(rows))
    return frame


def _write_table(table: Table) -> Record:
    """Write the columns that the model used, and no others."""
    columns = [
        {"name": name, "values": write_value(column_values(column))} for name, column in table.used_columns().items()
    ]
    return {"index": write_value(table.index), "columns": columns}


def _read_table(fields: Fields) -> Table:
    index = read_typed(fields, "index", pd.Index)
    read = partial(read_column, name="values", index=pd.RangeIndex(len(index)))
    return Table.of_used(dict(fields.records("columns", lambda each: (each.text("name"), read(each).array))), index)


def _write_atom(atom: Atom) -> Record:
    """A special term keeps its text, which may hold options."""
    return {"name": atom.name, "special": atom.special, "text": atom.text if atom.special else ""}


def _read_atom(fields: Fields) -> Atom:
    special = fields.optional("special", lambda name: fields.choice(name, SPECIALS))
    return Atom(fields.text("name"), fields.text("text"), special)


def _read_terms(fields: Fields) -> ParsedFormula:
    return ParsedFormula(
        response=fields.text("response_text"),
        atoms={atom.name: atom for atom in fields.records("roles", _read_atom)},
        terms=fields.records("terms", lambda each: tuple(each.texts("variables"))),
        intercept=fields.flag("intercept"),
    )


def _write_variable(value: Value) -> Record:
    if isinstance(value, Factor):
        levels, contrast = write_value(value.levels), write_value(value.contrast)
        return {"kind": "factor", "codes": value.codes, "levels": levels, "contrast": contrast}
    if isinstance(value, pd.Series):
        return {"kind": "column", "values": write_value(column_values(value))}
    return {"kind": "matrix", "values": value}


def _read_variable(fields: Fields, n_rows: int) -> Value:
    kind = fields.choice("kind", ("factor", "column", "matrix"))
    if kind == "column":
        return read_column(fields, "values", pd.RangeIndex(n_rows))
    if kind == "matrix":
        return fields.floats("values", n_rows, None)
    levels = read_typed(fields, "levels", list)
    return Factor(fields.positions("codes", n_rows, len(levels)), levels, read_value(fields, "contrast"))


def _read_outcome(fields: Fields, n_rows: int) -> Outcome:
    return Outcome(
        stop=fields.floats("stop", n_rows),
        event=fields.flags("event", n_rows),
        start=fields.optional_floats("start", n_rows),
        upper=fields.optional_floats("upper_limit", n_rows),
    )


def _read_weights(fields: Fields, n_rows: int) -> dict[str, Array]:
    names = {"weights": "sampling_weight", "freq_weights": "frequency_weight"}
    return {option: fields.floats(name, n_rows) for option, name in names.items() if not fields.is_null(name)}
