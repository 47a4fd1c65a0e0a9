"""The records of a fit's rows: the arrays that were fitted, and the model frame behind them."""

from collections import Counter

import numpy as np
import pandas as pd

from survformula._typing import Array, FieldValue
from survformula.formula.syntax.formula import SPECIALS, Atom, ParsedFormula
from survformula.formula.variables.factors import Factor
from survformula.formula.variables.gaps import Value
from survformula.formula.variables.tables import Table
from survformula.numerics.coded import CodedMatrix
from survformula.storage.layouts import (
    ANY_POSITION,
    FLAG,
    INTEGER,
    TEXT,
    TEXTS,
    VALUE,
    Inconsistent,
    Layout,
    Variants,
    choice,
    column,
    flags,
    floats,
    itself,
    mapping,
    positions,
    typed,
)

from .frame import Frame
from .records import EXPRESSIONS
from .response import Outcome
from .sample import SurvivalData
from .survey.sampling import SAMPLING


def _coded(values: Array, columns: Array, is_full: Array) -> CodedMatrix:
    if columns.size != values.size:
        raise Inconsistent("columns", "must have an entry for each of the values")
    return CodedMatrix(np.ascontiguousarray(values), columns.reshape(values.shape).astype(np.int32), is_full)


_CODED = Layout(
    _coded,
    values=floats("rows", None),
    columns=positions(None, below="row columns").of(lambda X: X.columns.ravel().astype(np.intp)),
    full_columns=flags("row columns").of("is_full"),
)


def _rows(design: Array | None, coded_design: CodedMatrix | None, **rest: FieldValue) -> SurvivalData:
    if (X := design if coded_design is None else coded_design) is None or (design is not None and X is not design):
        raise Inconsistent("design", "must be there if and only if coded_design is not")
    data = SurvivalData(X=X, **rest)
    if data.sampling is not None and np.any(data.rows >= len(data.sampling.psu)):
        raise Inconsistent("table_positions", f"must lie between 0 and {len(data.sampling.psu) - 1}")
    return data


_BY_ROW, _CODES = floats("rows").or_null, positions("rows", below="rows").or_null
# The arrays that a model fits. What the formula and the options did not give is null.
ROWS = Layout(
    _rows,
    index=typed(pd.Index, "rows"),
    table_positions=positions("rows", ANY_POSITION).of("rows"),
    design=floats("rows", "row columns").or_null.of(lambda data: data.X if isinstance(data.X, np.ndarray) else None),
    coded_design=_CODED.inner.or_null.of(lambda data: None if isinstance(data.X, np.ndarray) else data.X),
    start=_BY_ROW,
    stop=floats("rows"),
    upper_limit=_BY_ROW.of("upper"),
    event=flags("rows"),
    offset=_BY_ROW,
    stratum=_CODES.of("strata"),
    cluster=_CODES,
    frailty_group=_CODES.of("group"),
    subject=_CODES,
    frailty_subgroup=_CODES.of("subgroup"),
    sampling_weight=_BY_ROW.of("weights"),
    frequency_weight=_BY_ROW.of("counts"),
    cell_deaths=_BY_ROW.of("deaths"),
    cell_exposure=_BY_ROW.of("exposure"),
    survey=SAMPLING.inner.or_null.of("sampling"),
)

# The columns that the model used, and no others.
_TABLE = Layout(
    lambda index, columns: Table.of_used({name: each.array for name, each in columns.items()}, index),
    index=typed(pd.Index, "table rows"),
    columns=mapping(name=TEXT, values=column("table rows")).of(Table.used_columns),
)
_ATOM = Layout(
    Atom,
    name=TEXT,
    special=choice(SPECIALS).or_null,
    text=TEXT.of(lambda atom: atom.text if atom.special else ""),  # that of a special term may hold options
)
_TERMS = Layout(
    ParsedFormula,
    response_text=TEXT.of("response"),
    intercept=FLAG,
    terms=Layout(lambda variables: tuple(variables), variables=itself(TEXTS)).listed,
    roles=_ATOM.listed.converted(dict.values, lambda atoms: {atom.name: atom for atom in atoms}).of("atoms"),
)
_VARIABLE: Layout[Value] = Variants(
    "kind",
    lambda value: "factor" if isinstance(value, Factor) else "column" if isinstance(value, pd.Series) else "matrix",
    {
        "factor": Layout(Factor, codes=positions("rows", below="levels"), levels=typed(list, "levels"), contrast=VALUE),
        "column": Layout(lambda values: values, values=itself(column("rows"))),
        "matrix": Layout(lambda values: values, values=itself(floats("rows", None))),
    },
)
_OUTCOME = Layout(Outcome, start=_BY_ROW, stop=floats("rows"), upper_limit=_BY_ROW.of("upper"), event=flags("rows"))


def _frame(
    rows: Array, index: pd.Index, values: dict[str, Value], outcome: Outcome, weights: Array | None,
    freq_weights: Array | None, **rest: FieldValue,
) -> Frame:  # fmt: skip
    frame = Frame(**rest)
    frame.rows, frame.index, frame.values, frame.outcome = rows, index, values, outcome
    given = {"weights": weights, "freq_weights": freq_weights}
    frame.weights = {option: each for option, each in given.items() if each is not None}
    return frame


# A model frame, from which a model with other terms can be built on the same rows. Its scope is the encoding's.
FRAME = Layout(
    _frame,
    ("scope",),
    table=_TABLE.inner.fixing(lambda own: {"table rows": len(own)}),
    subset_positions=positions(None, below="table rows").or_null.of("chosen"),
    table_positions=positions("rows", below="table rows").of("rows"),
    index=typed(pd.Index, "rows"),
    parsed=_TERMS.spread,
    **EXPRESSIONS,
    period_variables=TEXTS.of("deferred"),
    values=mapping(name=TEXT, variable=_VARIABLE.spread),
    outcome=_OUTCOME.spread,
    event_code=INTEGER,
    sampling_weight=_BY_ROW.of(lambda frame: frame.weights.get("weights"), "weights"),
    frequency_weight=_BY_ROW.of(lambda frame: frame.weights.get("freq_weights"), "freq_weights"),
    ties_near_times=FLAG.of("timefix"),
    dropped=mapping(reason=TEXT, rows=INTEGER).converted(dict, Counter).of("losses"),
    notes=TEXTS,
)
