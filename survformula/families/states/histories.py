"""Whether each subject's rows make one path through the states."""

import copy

import numpy as np
import pandas as pd

from survformula._errors import DataError, count_of, listing, quietly, warn
from survformula._typing import Array, Level
from survformula.formula.frame import Frame
from survformula.formula.history import History, read_history, refuse_overlaps, run_starts
from survformula.formula.response import refuse_rows
from survformula.formula.states import has_moved
from survformula.formula.variables.expression import Expression
from survformula.numerics.linalg import varies_within

_STAYING = "Give a row in which nothing happens the value of censored=."


def require_column(frame: Frame, option: str, column: str | None) -> None:
    """Refuse an option that names no column, or one with gaps in the rows used."""
    if column is not None and not isinstance(column, str):
        raise DataError(f"{option}= must be the name of a column.")
    if column is not None:
        is_missing = frame.table.column(column).isna().to_numpy()[frame.rows]
        refuse_rows(is_missing, f"{option}={column!r} is missing", frame.index, "Fill it in, or use subset=.")


def of_subjects_in_use(frame: Frame, id: str) -> History:
    """Return all the rows of the subjects that have a row in use.

    One that lacks a covariate is not fitted, but its move still says where the next starts.
    """
    history = read_history(frame, Expression(id, [id]))
    return history.take(np.isin(history.subject, history.by_row(history.subject)[frame.rows]))


def _subjects(history: History, is_concerned: Array) -> str:
    labels = [history.labels[code] for code in np.unique(history.subject[is_concerned])]
    return f"{count_of(len(labels), 'subject')} ({listing(labels, 3)})"


def checked_origins(
    frame: Frame, history: History, stated: Array | None, destination: Array, states: list[Level]
) -> Array:
    """Return the state at each row's start: the last that was entered or stated, or else the initial one."""
    if history.start is None and (is_repeated := history.row_numbers() > 1).any():
        raise DataError(
            f"The rows overlap in {_subjects(history, is_repeated)}, as each starts at time 0. For several rows to a "
            "subject, write Surv(start, stop, event)."
        )
    start = np.zeros(len(history.stop)) if history.start is None else history.start
    has_length = history.stop > start
    refuse_overlaps(history.subject[has_length], start[has_length], history.stop[has_length], history.labels)
    is_first = run_starts(history.subject) == np.arange(len(start))
    follows_gap = ~is_first & (start > np.roll(history.stop, 1))
    known = np.where(is_first, 0, np.roll(destination, 1))
    if stated is not None:
        known = np.where((is_first | follows_gap) & (stated >= 0), stated, known)
    origin = known[np.maximum.accumulate(np.where(known >= 0, np.arange(len(known)), 0))]
    if stated is not None and (is_wrong := (stated >= 0) & (stated != origin)).any():
        k = int(is_wrong.argmax())
        raise DataError(
            f"state= contradicts the last move of {_subjects(history, is_wrong)}: at time {start[k]:g} it says "
            f"{states[stated[k]]!r}, and the earlier rows end in {states[origin[k]]!r}. Correct one of them."
        )
    if (stays := destination == origin).any():
        raise DataError(f"There is a move to the present state in {_subjects(history, stays)}. {_STAYING}")
    if follows_gap.any():
        after = "in the same state" if stated is None else "in the state that state= names"
        gaps = f"There are gaps in the follow-up of {_subjects(history, follows_gap)}."
        frame.notes.append(warn(f"{gaps} A subject is not at risk in a gap, and comes back {after}."))
    return origin


def warn_of_moves_left_out(frame: Frame, id: str, censored: Level, has_states: bool) -> None:
    """A subject whose earlier move ``subset=`` leaves out would seem to be in the initial state."""
    if frame.chosen is None or has_states:
        return
    whole = copy.copy(frame)
    whole.chosen = None
    with quietly():
        history = of_subjects_in_use(whole, id)
    moved = has_moved(frame.response["event"].evaluate(frame.table.take(history.rows), frame.scope).value, censored)
    is_left_out = ~np.isin(history.rows, frame.chosen)
    follows_one = pd.Series(is_left_out & moved).groupby(history.subject).cummax().to_numpy() & ~is_left_out
    if follows_one.any():
        lost = f"subset= leaves out an earlier move of {_subjects(history, follows_one)}, so their state is wrong."
        frame.notes.append(warn(f"{lost} Name a column with the present state in state=."))


def check_single_rows(frame: Frame, origin: Array, destination: Array, has_states: bool) -> None:
    """Without ``id=``, each row is a subject."""
    refuse_rows(destination == origin, "There is a move to the present state", frame.index, _STAYING)
    start, stop = frame.outcome.start, frame.outcome.stop
    if start is None or not (is_late := start > start.min()).any():
        return
    taken = "Without id=, each start-stop row is a subject of its own" + (
        "." if has_states else ", in the initial state."
    )
    looks_split = np.isin(start[is_late], stop).mean() > 0.9
    frame.notes.append(warn(f"{taken} If a subject has several rows, name it in id=.") if looks_split else taken)


def check_frequencies(frame: Frame, subject: Array) -> None:
    """A frequency weight counts subjects with the same history."""
    if "freq_weights" in frame.weights and varies_within(frame.weights["freq_weights"], subject):
        raise DataError("freq_weights= must be the same in all the rows of a subject of id=.")
