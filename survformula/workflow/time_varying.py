"""From a table of subjects and a long table of measurements to start-stop rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, count_of, listing, warn
from survformula._typing import Array, Level, TableLike
from survformula.families.periods.episodes import warn_of_losses
from survformula.formula.frame import FormulaSupport, Frame
from survformula.formula.response import read_times, refuse_rows, tie_near_times
from survformula.formula.states import States
from survformula.formula.variables.factors import as_factor, values_of
from survformula.formula.variables.tables import Table
from survformula.numerics.risksets import Slots, person_periods
from survformula.regression.fitting.reading import read_frame

_OWN = ("start", "stop", "event")
_JUST_BEFORE = 1e-6  # as a share of the longest time: short, but too long to be taken for rounding error


class _Changes(NamedTuple):
    """The measurements that can be placed, in the order of their table."""

    subject: Array
    time: Array
    values: pd.DataFrame


def add_time_varying(
    response: str, data: TableLike, changes: TableLike, *, id: str, time: str, censored: Level | None = None
) -> pd.DataFrame:
    """Split each subject's follow-up where a measurement changes, as R's ``tmerge`` does.

    A value holds from just after its time until the next one. So a change at the time of an event takes effect after
    it, except at entry, where it is the first value. A missing value changes nothing.

    Parameters
    ----------
    response : str
        ``"Surv(time, event)"`` or ``"Surv(start, stop, event)"``, in the columns of ``data``.
    data : table
        A row for each subject, or start-stop rows. A column that ``changes`` has too gives the value until the first
        measurement, which is otherwise missing.
    changes : table
        A row for each subject and time. All its other columns are carried forward.
    id : str
        The column of both tables that names the subject.
    time : str
        The column of ``changes`` with the times, on the scale of the response.
    censored : optional
        For an event column of causes or states, the value that means no move. ``event`` then keeps its values.

    Returns
    -------
    pandas.DataFrame
        The data with a row for each stretch. The columns ``start``, ``stop`` and ``event`` are added or replaced; any
        others, the original time and event among them, are repeated.

    Examples
    --------
    >>> import survformula as sf
    >>> subjects = {"id": [1], "time": [10], "died": [1]}
    >>> visits = {"id": [1, 1], "day": [0, 4], "kilos": [3.1, 3.5]}
    >>> rows = sf.add_time_varying("Surv(time, died)", subjects, visits, id="id", time="day")
    >>> rows[["start", "stop", "event", "kilos"]]
       start  stop  event  kilos
    0    0.0   4.0      0    3.1
    1    4.0  10.0      1    3.5
    """
    formula = f"{response.split('~')[0]} ~ 1" if isinstance(response, str) else response
    support = FormulaSupport("add_time_varying", (), states=None if censored is None else States(censored))
    frame = read_frame(formula, data, {}, support, add_time_varying)
    warn_of_losses(frame, _OWN)
    if frame.event_code == 2:
        warn("The event column holds 1 and 2, read as R's censored and event. If both are causes, pass censored=0.")
    ids = frame.table.column(id).iloc[frame.rows]
    refuse_rows(ids.isna().to_numpy(), f"The id {id!r} is missing", frame.index, "Fill it in.")
    subjects = as_factor(ids).observed()
    if frame.outcome.start is None and len(subjects.levels) < len(ids):
        raise DataError(
            f"data has several rows for some values of {id!r}. Give one for each subject, or start-stop rows."
        )
    measured = _read_changes(Table(changes), id, time, subjects.levels)
    entry = np.zeros(len(ids)) if frame.outcome.start is None else frame.outcome.start
    entry, exit, times = tie_near_times(entry, frame.outcome.stop, measured.time)
    row, start, stop, is_last = _stretches(subjects.codes, entry, exit, Slots.at(times, measured.subject))
    rows = frame.table.to_frame().iloc[frame.rows[row]].reset_index(drop=True)
    values = _carried_forward(rows, subjects.codes[row], start, measured._replace(time=times))
    _warn_of_unmeasured_events(values, frame.outcome.event[row] & is_last)
    return rows.assign(**values, start=_before_zero(start, stop), stop=stop, event=_events(frame, row, is_last))


def _read_changes(table: Table, id: str, time: str, subjects: list[Level]) -> _Changes:
    names = [name for name in table.names if name not in (id, time)]
    if not names or (taken := [name for name in names if name in _OWN]):
        problem = (
            f"the column {listing(taken)}, which the result has for its own. Rename it" if names else "no measurements"
        )
        raise DataError(f"Beside {id!r} and {time!r}, changes has {problem}.")
    subject, times = as_factor(table.column(id)).recoded(subjects).codes, read_times(table.column(time), time, [])
    if len(table) and not (subject >= 0).any():
        raise DataError(f"No value of {id!r} in changes is in data. Give the column one type in both tables.")
    for is_lost, reason in (
        (subject < 0, f"{id!r} is not among the subjects"),
        (np.isnan(times), f"{time!r} is missing"),
    ):
        if is_lost.any():
            warn(f"changes loses {count_of(is_lost.sum(), 'row')}, where {reason}.")
    used = (subject >= 0) & ~np.isnan(times)
    return _Changes(subject[used], times[used], table.to_frame()[names][used])


def _stretches(subject: Array, entry: Array, exit: Array, cuts: Slots) -> tuple[Array, Array, Array, Array]:
    """Cut each row at its subject's times strictly inside it.

    Return the row, start and stop, and whether it is the last.
    """
    begin = np.searchsorted(cuts.stratum, subject)
    first, end = (
        np.maximum(cuts.last_up_to(each, subject) + 1, begin) for each in (entry, np.nextafter(exit, -np.inf))
    )
    end = np.maximum(end, first)
    row, cut = person_periods(first, end, n_columns=8)
    times, is_last = np.append(cuts.time, np.nan), cut == end[row]
    return (
        row,
        np.where(cut == first[row], entry[row], times[cut - 1]),
        np.where(is_last, exit[row], times[cut]),
        is_last,
    )


def _carried_forward(rows: pd.DataFrame, subject: Array, start: Array, changes: _Changes) -> dict[str, pd.Series]:
    """Return each column's last value at or before each start."""
    columns = {}
    for name, column in changes.values.items():
        known = np.flatnonzero(column.notna())
        known = known[np.lexsort((changes.time[known], changes.subject[known]))]
        slots, values = Slots(changes.time[known], changes.subject[known]), column.iloc[known].reset_index(drop=True)
        is_repeated = (np.diff(slots.time) == 0) & (np.diff(slots.stratum) == 0)
        if n_conflicts := int(np.sum(is_repeated & values.ne(values.shift()).to_numpy(dtype=bool, na_value=True)[1:])):
            warn(
                f"{name} has two values at one time {count_of(n_conflicts, 'time')}. The later row of changes is used."
            )
        last = slots.last_up_to(start, subject)
        if name in rows:
            values, last = (
                pd.concat([values, rows[name]], ignore_index=True),
                np.where(last < 0, len(values) + rows.index, last),
            )
        columns[name] = values.reindex(last).reset_index(drop=True)
    return columns


def _warn_of_unmeasured_events(values: dict[str, pd.Series], is_event: Array) -> None:
    for name, column in values.items():
        if n_events := int(column[is_event].isna().sum()):
            warn(
                f"{name} has no value yet at {count_of(n_events, 'event')}, which a model would drop. Give data a "
                f"column {name!r} with the value at entry."
            )


def _before_zero(start: Array, stop: Array) -> Array:
    """A row from 0 to 0 is never at risk, and would lose its event. So all who start at 0 start just before it."""
    if not np.any(start == stop):
        return start
    early = -(10.0 ** np.floor(np.log10(_JUST_BEFORE * (stop.max() or 1.0))))
    warn(
        f"Some follow-up ends at time 0, so the rows that start at 0 start at {early:g}, which keeps those events. "
        "A parametric or piecewise model needs Surv(pmax(time, 0.5), event) here instead."
    )
    return np.where(start == 0, early, start)


def _events(frame: Frame, row: Array, is_last: Array) -> Array | pd.Series:
    if frame.censored is None:
        return (frame.outcome.event[row] & is_last).astype(int)
    own = pd.Series(values_of(frame.response["event"].evaluate(frame.table.take(frame.rows), frame.scope).value))
    return own.iloc[row].reset_index(drop=True).where(is_last, frame.censored)
