"""The first pass: what the partitions must agree on before any of them can be encoded.

Each sends a few example rows, one for every level it has. The formula layer learns the encoding from those.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, NoRowsError, count_of, warn
from survformula._typing import Array, TableLike
from survformula.formula.building import MISSING, UNDECIDED, ZERO_WEIGHTS, build_part
from survformula.formula.design.coding import MOST_LEVELS, is_categorical
from survformula.formula.frame import Frame, PartitionRules, RowOptions
from survformula.formula.response import near_ties
from survformula.formula.syntax.tokens import tokenize
from survformula.formula.variables.factors import Factor, as_factor, crossed
from survformula.numerics.sorting import distinct_values

from .source import Reader, Source

_PLAIN_EXAMPLES = 50
_MANY = 10**9  # the examples stand for many subjects, so that a factor is not mistaken for an id


@dataclass
class Findings:
    """What some partitions hold."""

    losses: Counter[str]
    examples: list[pd.DataFrame] = field(default_factory=list)
    times: Array = field(default_factory=lambda: np.empty(0))
    event_code: int = 1
    learned: list[dict[str, str]] = field(default_factory=list)


def _examine(partition: pd.DataFrame, reader: Reader, with_times: bool) -> Findings:
    try:
        frame = reader.frame(partition)
    except NoRowsError as error:
        return Findings(error.losses)
    outcome = frame.outcome
    times = np.empty(0)
    if with_times:
        times = distinct_values(np.append(outcome.stop, [] if outcome.start is None else outcome.start))
    examples = partition.iloc[frame.rows[_example_rows(frame)]]
    return Findings(frame.losses, [examples], times, frame.event_code, [_learned(frame)])


def _example_rows(frame: Frame) -> Array:
    """Return the first rows, and a row for each level of each factor, for each stratum, and for each outcome."""
    factors = {
        name: as_factor(value)
        for name, value in frame.values.items()
        if is_categorical(value) and frame.parsed.atoms[name].special != "cluster"
    }
    strata = [factors.pop(atom.name) for atom in frame.parsed.specials("strata")]
    for name, factor in factors.items():
        if len(factor.observed().levels) > MOST_LEVELS:
            raise DataError(
                f"{name} has over {MOST_LEVELS:,} levels. If it is an id, put it in cluster(); if numbers, convert it."
            )
    kinds = [*factors.values(), Factor(frame.outcome.event.astype(np.intp), [0, 1])]
    if strata:
        kinds.append(crossed(strata))
    compared = (as_factor(frame.table.column(name))[frame.rows] for name in frame.compared_text())
    kinds += [each for each in compared if len(each.levels) <= MOST_LEVELS]
    firsts = [np.unique(each.codes, return_index=True)[1] for each in kinds]
    return np.unique(np.concatenate([np.arange(len(frame.rows))[:_PLAIN_EXAMPLES], *firsts]))


def _learned(frame: Frame) -> dict[str, str]:
    """Return what each expression learned, as text that can be compared between partitions."""
    expressions = [
        each for each in (*frame.response.values(), *frame.expressions.values()) if each.name not in frame.deferred
    ]
    with np.printoptions(precision=17, threshold=10**6):
        return {
            each.name: repr([state for state in each.learned.values() if state]) if each.row_by_row else ""
            for each in expressions
        }


def _merge(parts: list[Findings]) -> Findings:
    return Findings(
        sum((part.losses for part in parts), Counter()),
        [each for part in parts for each in part.examples],
        np.unique(np.concatenate([part.times for part in parts])),
        max(part.event_code for part in parts),
        [each for part in parts for each in part.learned],
    )


def agree(source: Source, data: TableLike, tie_times: bool) -> tuple[Source, Frame]:
    """Return the source under agreed rules, and a frame of examples that has every level."""
    reader = source.reader
    try:
        found = source.over_partitions(partial(_examine, with_times=tie_times), _merge)
    except FormulaError:  # with all the columns in view, the message can suggest the nearest
        reader.frame(data.head(_PLAIN_EXAMPLES))
        raise
    if not found.examples:
        reason = " ".join(loss_notes(found.losses)) or ("subset= selects none." if reader.options.subset else "")
        raise DataError(f"No row of the Dask DataFrame can be used: {reason or 'it is empty.'}")
    examples = pd.concat(found.examples, ignore_index=True)
    options = RowOptions(freq_weights=np.full(len(examples), _MANY), timefix=False)
    weights = [name for name in (reader.options.weights, reader.options.freq_weights) if name]
    unused = weights if any(token.text == "." for token in tokenize(reader.formula)) else []  # "." leaves them out
    frame = build_part(reader.formula, examples.drop(columns=unused), options, reader.support, reader.names)
    for name, learned in _learned(frame).items():
        if any(each[name] != learned for each in found.learned):
            raise FormulaError(
                f"{name} learns from all the rows at once, which a Dask fit cannot do. Give its knots, breaks, "
                "levels or centre as numbers, or make it a column first."
            )
    if found.event_code > frame.event_code:
        raise DataError("There are no events: the event column is in R's 1/2 coding, and the rows used have no 2.")
    rules = PartitionRules(frame.event_code, near_ties(found.times) if tie_times else None)
    return source.with_reader(replace(reader, rules=rules)), frame


def loss_notes(losses: Counter[str]) -> list[str]:
    """Say how many rows were dropped, and why. As in memory, all but missing values and zero weights warn."""
    notes = {reason: f"{count_of(number, 'row')} dropped for {reason}." for reason, number in losses.items() if number}
    return [note if reason in (MISSING, UNDECIDED, ZERO_WEIGHTS) else warn(note) for reason, note in notes.items()]
