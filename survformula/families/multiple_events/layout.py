"""The user's start-stop rows, laid out for the marginal model."""

import numpy as np
import pandas as pd

from survformula._errors import check_size
from survformula._typing import Array, TableLike
from survformula.formula.frame import FormulaSupport, Frame
from survformula.formula.history import History, read_history, require_start_stop, run_starts, subject_expression
from survformula.regression.fitting.reading import read_frame

from .event_types import EVENT_NUMBER


def wlw_layout(formula: str, data: TableLike, *, max_events: int | None = None, id: str | None = None) -> pd.DataFrame:
    """Turn start-stop rows of recurrent events into the layout of `MarginalWLW`.

    Parameters
    ----------
    formula : str
        As for `AndersenGill`, such as ``"Surv(start, stop, event) ~ arm + cluster(id)"``.
    data : table
        Start-stop rows.
    max_events : int, optional
        How many events to lay out; by default, the most that any subject has.
    id : str, optional
        The column that names the subjects, where a cluster holds several.

    Returns
    -------
    pandas.DataFrame
        A row for each subject and ``event_number``, from entry until that event or the end of follow-up, with
        ``start``, ``stop`` and ``event`` in place of the response's columns. It is split where a variable of the
        formula changes or follow-up has a gap. Other columns keep their values at each row's start.

    Examples
    --------
    >>> import survformula as sf
    >>> rows = {"id": [1, 1], "start": [0, 3], "stop": [3, 8], "event": [1, 0]}
    >>> sf.wlw_layout("Surv(start, stop, event) ~ cluster(id)", rows, max_events=2)
       id  start  stop  event  event_number
    0   1    0.0   3.0      1             1
    1   1    0.0   8.0      0             2
    """
    frame = read_frame(
        formula, data, {}, FormulaSupport("wlw_layout", ("strata", "cluster", "offset", "tt")), wlw_layout
    )
    require_start_stop(frame, "wlw_layout")
    history = read_history(frame, subject_expression(frame, id, "wlw_layout"))
    history.refuse_overlaps()
    assert history.start is not None
    numbers = history.event_numbers()
    most = int(numbers[history.event].max(initial=1)) if max_events is None else max_events
    if most < 1:
        raise ValueError(f"max_events={max_events!r} must be 1 or more.")
    check_size(len(numbers) * most * len(frame.table.names), f"A layout of {most:,} events", "Pass max_events=.")
    number, at = np.nonzero(numbers <= np.arange(1, most + 1)[:, None])
    first = np.unique(run_starts(number, _unchanged_stretches(frame, history)[at]))
    last = at[np.append(first[1:], len(at)) - 1]
    number, at = number[first] + 1, at[first]
    own = {name for part in frame.response.values() for name in part.columns}
    own -= {name for each in frame.expressions.values() for name in each.columns}
    table = frame.table.to_frame().iloc[history.rows[at]].drop(columns=list(own))
    event = history.event[last] & (numbers[last] == number)
    table = table.assign(
        start=history.start[at], stop=history.stop[last], event=event.astype(int), **{EVENT_NUMBER: number}
    )
    return table.iloc[np.argsort(history.subject[at], kind="stable")].reset_index(drop=True)


def _unchanged_stretches(frame: Frame, history: History) -> Array:
    """Number the runs of rows in which a subject is followed without a gap or a change in the formula's columns."""
    assert history.start is not None
    columns = {name for each in frame.expressions.values() for name in each.columns}
    codes = [pd.factorize(frame.table.column(name))[0][history.rows] for name in columns]
    return run_starts(history.subject, np.cumsum(history.start != np.roll(history.stop, 1)), *codes)
