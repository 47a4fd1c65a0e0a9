"""The state that each row starts in, and the one that it enters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, listing
from survformula._typing import Array, Level
from survformula.formula.frame import Frame
from survformula.formula.labels import level_words
from survformula.formula.variables.factors import Factor, as_factor, shown_levels
from survformula.reporting.blocks import Block
from survformula.reporting.cells import fixed
from survformula.storage.layouts import TEXT, VALUE, Layout, positions, typed

from . import histories

INITIAL = "initial"
NO_MOVE = -1


class StateOptions(NamedTuple):
    """The value of the event column that means no move, and the columns that name a subject and its present state."""

    censored: Level
    id: str | None = None
    state: str | None = None


@dataclass(frozen=True, eq=False)
class Moves:
    """For each row, positions in ``states``. The ``destination`` of a censored row is -1."""

    states: list[Level]
    origin: Array
    destination: Array

    def counts(self, weight: Array) -> Array:
        """Return the total weight of the rows from each state to each. A last column has the censored ones."""
        n = len(self.states)
        cell = self.origin * (n + 1) + np.where(self.destination == NO_MOVE, n, self.destination)
        return np.bincount(cell, weight, n * (n + 1)).reshape(n, n + 1)

    @property
    def are_competing_risks(self) -> bool:
        """Whether every row starts in the initial state."""
        return not self.origin.any()


def counts_table(counts: Array, states: list[Level]) -> pd.DataFrame:
    """Label `Moves.counts`, for the states that any row leaves or enters."""
    names = pd.Index(states, dtype=object, name="from"), pd.Index([*states, "censored"], name="to")
    is_entered = np.append(counts[:, :-1].any(axis=0), True)
    return pd.DataFrame(np.round(counts).astype(int), *names).loc[counts.any(axis=1), is_entered]


def transitions_block(table: pd.DataFrame) -> Block:
    """Return `counts_table` for printing."""
    rows = [[f"from {level_words(state)}", *map(fixed, counts)] for state, *counts in table.itertuples()]
    return Block(
        rows,
        "l" + "r" * table.shape[1],
        ["Rows", *(f"to {level_words(state)}" for state in table.columns[:-1]), "censored"],
    )


def state_position(state: Level, states: list[Level], option: str) -> int:
    """Find a state by its value, or by its text."""
    texts = list(map(level_words, states))
    if state in states or state in texts:
        return states.index(state) if state in states else texts.index(str(state))
    raise DataError(f"{option}={state!r} is not among {listing(states, 30)}.")


def entered(frame: Frame, rows: Array, censored: Level) -> Factor:
    """Return the state that some rows of the table enter, on which the event is known. No move is a missing value."""
    factor = as_factor(frame.response["event"].evaluate(frame.table.take(rows), frame.scope).value)
    moves = factor.recoded([level for level in factor.levels if level != censored]).observed()
    return Factor(moves.codes, shown_levels(moves.levels))


def read_moves(frame: Frame, options: StateOptions) -> tuple[Moves, Array | None]:
    """Return the moves of a frame's rows, and their subjects if ``id=`` names any. Notes go to the frame."""
    for name, column in (("id", options.id), ("state", options.state)):
        histories.require_column(frame, name, column)
    history = None if options.id is None else histories.of_subjects_in_use(frame, options.id)
    rows = frame.rows if history is None else history.rows
    destination = entered(frame, rows, options.censored)
    stated = None if options.state is None else as_factor(frame.table.column(options.state).iloc[rows]).observed()
    states = _states(destination, stated, None if history is None else history.row_numbers() == 1)
    destinations = destination.recoded(states).codes
    origins = None if stated is None else stated.recoded(states).codes
    if history is None:
        moves = Moves(states, np.zeros(len(rows), dtype=np.intp) if origins is None else origins, destinations)
        histories.check_single_rows(frame, moves.origin, moves.destination, has_states=stated is not None)
        return moves, None
    origins = histories.checked_origins(frame, history, origins, destinations, states)
    histories.warn_of_moves_left_out(frame, options.id or "", options.censored, has_states=stated is not None)
    place = history.by_row(np.arange(len(rows)))[frame.rows].astype(np.intp)
    subject = pd.factorize(history.subject[place], sort=True)[0]
    histories.check_frequencies(frame, subject)
    return Moves(states, origins[place], destinations[place]), subject


def _states(destination: Factor, stated: Factor | None, is_first: Array | None) -> list[Level]:
    """States that nobody enters come first or, if there are none, the one that most subjects start in."""
    if stated is None:
        return [INITIAL if INITIAL not in destination.levels else f"({INITIAL})", *destination.levels]
    levels = shown_levels(stated.levels)
    firsts = stated.codes[(stated.codes >= 0) & (True if is_first is None else is_first)]
    never_entered = [level for level in levels if level not in destination.levels]
    commonest = levels[int(np.bincount(firsts, minlength=1).argmax())]
    return list(dict.fromkeys([*(never_entered or [commonest]), *destination.levels]))


STATE_OPTIONS = Layout(
    StateOptions, censored=VALUE, id_column=TEXT.or_null.of("id"), state_column=TEXT.or_null.of("state")
)
MOVES = Layout(
    Moves,
    states=typed(list, "states"),
    origin=positions("rows", below="states"),
    destination=positions("rows", below="states", least=NO_MOVE),
)
