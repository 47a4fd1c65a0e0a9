"""``Surv(...)``: which expressions give the times and the event, and whether their values make sense."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, count_of, listing, suggestion
from survformula._typing import Array
from survformula.numerics.sorting import distinct_values

from .syntax.formula import as_call, literal_text
from .variables.dates import in_days
from .variables.expression import Evaluated, Expression
from .variables.factors import level_text, values_of
from .variables.gaps import Value
from .variables.text import conversion_advice

_ARGUMENTS = ("time", "time2", "event", "type", "origin")
# The role of each argument, by type and number of arguments.
_ROLES = {
    ("right", 1): ("stop",),
    ("right", 2): ("stop", "event"),
    ("counting", 3): ("start", "stop", "event"),
    ("left", 2): ("stop", "observed"),
    ("interval2", 2): ("lower", "upper"),
    ("interval", 3): ("stop", "upper", "code"),
}
_MOST_SUGGESTED = 6
_SEVERAL_EVENTS = (
    " That censors the other causes. For the risk of each cause, or for several states, use AalenJohansen, "
    "MultiStateCox or FineGray; to keep the causes in add_time_varying(), give it censored=."
)
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


@dataclass
class Outcome:
    """Follow-up of each row.

    ``upper`` is there for left- and interval-censored data. Where it is finite, the event came
    at some unknown time in ``(stop, upper]``, and ``event`` is False.
    """

    stop: Array
    event: Array
    start: Array | None = None
    upper: Array | None = None
    notes: list[str] = field(default_factory=list)


def surv_arguments(text: str) -> dict[str, str]:
    """Return the arguments of ``Surv(...)`` by role, matched by name and position as in R."""
    call = as_call(text)
    if call is None or call.function not in ("Surv", "sf.Surv"):
        raise FormulaError(f"The response must be Surv(time, event) or Surv(start, stop, event), not {text!r}.")
    for name in call.named:
        if name not in _ARGUMENTS:
            known = suggestion(name, _ARGUMENTS) or f" Its arguments are {listing(_ARGUMENTS)}."
            raise FormulaError(f"Surv() has no argument {name!r}.{known}")
    free = [name for name in _ARGUMENTS if name not in call.named]
    given = {**call.named, **dict(zip(free, call.positional, strict=False))}
    values = [given[name] for name in _ARGUMENTS[:3] if name in given]
    kind = literal_text(given["type"], text) if "type" in given else "counting" if len(values) == 3 else "right"
    if "time" not in given or len(call.positional) > len(free) or (kind, len(values)) not in _ROLES:
        raise FormulaError(
            f"{text} is not a known response. Write Surv(time, event), Surv(start, stop, event) "
            "or Surv(lower, upper, type='interval2')."
        )
    if "origin" in given:
        raise FormulaError(f"In {text}, subtract the origin yourself, as in Surv(time - origin, event).")
    return dict(zip(_ROLES[kind, len(values)], values, strict=True))


def read_times(value: Value, name: str, notes: list[str]) -> Array:
    """Return a time column as floats; timedeltas count in days."""
    column = _one_column(value, name)
    if column.dtype.kind == "m":
        notes.append(f"{name} holds time differences, which are read as days.")
        return in_days(column).to_numpy(dtype=float)
    if column.dtype.kind == "M":
        raise DataError(
            f"{name!r} holds dates, and a time must be a duration. Subtract the date of origin, "
            f"as in Surv({name} - birth_date, event); the difference is read in days."
        )
    if column.dtype.kind == "b":
        raise DataError(f"{name!r} holds True and False, not times. The order is Surv(time, event).")
    if column.dtype.kind not in "iuf":
        raise DataError(f"A time must be a number. {conversion_advice(name, column)}")
    return column.to_numpy(dtype=float, copy=True)


def event_code(value: Value, name: str, whole: Value) -> int:
    """Return the value that marks an event: 1, or 2 under R's coding.

    The ``whole`` column is consulted too, as the rows in use may hold nothing but 1s.
    """
    column = _one_column(value, name)
    found = set(column.unique().tolist())
    everywhere = set(_one_column(whole, name).unique().tolist()) if found <= {1, 2} else found
    if found <= {1, 2} and 2 in everywhere and everywhere <= {1, 2}:
        return 2
    if found <= {0, 1}:
        return 1
    values = sorted(everywhere, key=str)
    choices = [f"Surv(time, {name} == {_as_written(value)})" for value in values]
    remedy = " or ".join(choices) if len(choices) <= _MOST_SUGGESTED else f"Surv(time, {name} == ...)"
    raise DataError(
        f"The event column {name!r} holds {listing(values)}, but must hold 0/1, False/True or R's 1/2. "
        f"Say which value is the event: {remedy}.{_SEVERAL_EVENTS if len(values) > 2 else ''}"
    )


def _as_written(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else level_text(value)


def read_events(value: Value, name: str, code: int) -> Array:
    """Return whether each row ends in an event."""
    column = _one_column(value, name).to_numpy()
    event = np.asarray(column == code, dtype=bool)
    if not np.all(event | (column == code - 1)):
        raise DataError(f"The event column {name!r} must hold {code - 1} or {code}, as it did in the fitted data.")
    return event


def _one_column(value: Value, name: str) -> pd.Series:
    column = values_of(value)
    if column.ndim != 1:
        raise FormulaError(f"{name} has several columns, and Surv() needs one for each argument.")
    return column


def refuse_rows(bad: Array, problem: str, index: pd.Index, remedy: str) -> None:
    """Raise an error that counts the rows with a problem and shows where they are."""
    if bad.any():
        where = listing(index[np.flatnonzero(bad)], 3)
        raise DataError(f"{problem} in {count_of(bad.sum(), 'row')} (at index {where}). {remedy}")


def refuse_extreme(size: float, name: str) -> None:
    """Refuse a column whose largest value has products that overflow or vanish."""
    if size and not 1e-50 < size < 1e50:
        raise DataError(f"The values of {name} reach a size of {size:.1e}, too extreme to compute with. Rescale them.")


def check_times(outcome: Outcome, names: dict[str, str], index: pd.Index) -> None:
    """Refuse infinite times, negative durations and intervals that run backwards."""
    remedy = "Correct them, or leave them out with subset=."
    stop = names.get("stop") or names["lower"]
    refuse_rows(np.isinf(outcome.stop), f"The time {stop!r} is infinite", index, remedy)
    if outcome.start is None:
        refuse_rows(outcome.stop < 0, f"The time {stop!r} is negative", index, remedy)
    else:
        refuse_rows(np.isinf(outcome.start), f"The time {names['start']!r} is infinite", index, remedy)
        backwards = outcome.start - outcome.stop > TIE_TOLERANCE * np.abs(outcome.stop)
        refuse_rows(backwards, f"{stop!r} is before {names['start']!r}", index, remedy)
    if outcome.upper is not None:
        problem = f"The upper limit {names.get('upper', stop)!r} is not above 0 and the lower limit"
        refuse_rows(outcome.upper <= outcome.stop, problem, index, remedy)


def censored_outcome(lower: Array, upper: Array) -> Outcome:
    """Return the outcome for events known to lie between limits, either of which may be missing."""
    lower = np.where(np.isnan(lower) | (lower == -np.inf), 0.0, lower)
    exact = lower == upper
    return Outcome(lower, exact, upper=np.where(exact | np.isnan(upper), np.inf, upper))


def coded_outcome(time: Array, upper: Array, code: Array, name: str) -> Outcome:
    """Return the outcome under R's ``type="interval"``."""
    if not np.isin(code, (0, 1, 2, 3)).all() or np.isnan(upper[code == 3]).any():
        raise DataError(
            f"{name!r} must be 0 (right-censored), 1 (event), 2 (left-censored) or 3 (between the two times)."
        )
    limit = np.select([code == 0, code == 3], [np.inf, upper], time)
    return censored_outcome(np.where(code == 2, 0.0, time), limit)


def read_outcome(
    expressions: dict[str, Expression], parts: dict[str, Evaluated], mask: Array | None, code: int, index: pd.Index
) -> Outcome:
    """Return the checked outcome of the rows in ``mask``."""
    names = {role: expression.name for role, expression in expressions.items()}
    notes: list[str] = []

    def times(role: str) -> Array:
        return read_times(parts[role].on(mask), names[role], notes)

    def limit(role: str) -> Array:
        """A limit of a censoring interval, which may be missing."""
        values, present = np.full(len(index), np.nan), parts[role].present
        values[slice(None) if present is None else present] = read_times(parts[role].value, names[role], notes)
        return values if mask is None else values[mask]

    def events(role: str) -> Array:
        return read_events(parts[role].on(mask), names[role], code)

    if "lower" in parts:
        outcome = censored_outcome(limit("lower"), limit("upper"))
    elif "observed" in parts:
        outcome = censored_outcome(np.where(events("observed"), times("stop"), 0.0), times("stop"))
    elif "code" in parts:
        outcome = coded_outcome(times("stop"), limit("upper"), times("code"), names["code"])
    else:
        stop = times("stop")
        event = events("event") if "event" in parts else np.ones(len(stop), dtype=bool)
        outcome = Outcome(stop, event, times("start") if "start" in parts else None)
    check_times(outcome, names, index if mask is None else index[mask])
    outcome.notes = list(dict.fromkeys(notes))
    return outcome


def near_ties(distinct: Array) -> tuple[Array, Array]:
    """Return the sorted times that differ from a smaller time by rounding alone, and those smaller times.

    As in R, neighbours are tied when their gap is within 1.5e-8 of the mean distinct time.
    """
    apart = np.diff(distinct) > TIE_TOLERANCE * np.abs(distinct).mean()
    firsts, moved = distinct[np.append(True, apart)], distinct[1:][~apart]
    return moved, firsts[np.searchsorted(firsts, moved) - 1]


def tie_near_times(*columns: Array, ties: tuple[Array, Array] | None = None) -> list[Array]:
    """Tie the times that differ by rounding alone; by default, the `near_ties` of the columns themselves."""
    moved, targets = ties or near_ties(distinct_values(np.concatenate(columns) if columns[1:] else columns[0]))
    if not len(moved):
        return list(columns)
    tied = [column.copy() for column in columns]
    for column in tied:
        rows = pd.Series(column, copy=False).isin(moved).to_numpy()
        column[rows] = targets[np.searchsorted(moved, column[rows])]
    return tied
