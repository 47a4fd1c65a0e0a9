"""Subjects with several rows: their order, their event numbers, and the clock that restarts at each event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from survformula._errors import DataError, FormulaError, count_of, listing
from survformula._typing import Array, ColumnLike, Level
from survformula.formula.variables.expression import Expression
from survformula.formula.variables.factors import as_factor
from survformula.formula.variables.scope import Scope
from survformula.formula.variables.tables import Table

from .frame import Frame
from .response import read_times, tie_near_times


def refuse_overlaps(subject: Array, start: Array, stop: Array, labels: Sequence[Level], remedy: str = "") -> None:
    """Refuse a subject who is at risk twice at once. The rows are in order of subject and start."""
    clash = np.flatnonzero((subject[1:] == subject[:-1]) & (start[1:] < stop[:-1]))
    if len(clash):
        k, names = clash[0], [labels[code] for code in np.unique(subject[clash])]
        raise DataError(
            f"Intervals overlap within subject {listing(names, 3)}: ({start[k]:g}, {stop[k]:g}] and "
            f"({start[k + 1]:g}, {stop[k + 1]:g}]. Each row must start at or after the subject's previous stop.{remedy}"
        )


def run_starts(*keys: Array) -> Array:
    """For each row, return the first row of its run of equal keys."""
    is_first = np.any([np.diff(key, prepend=key[:1] - 1) != 0 for key in keys], axis=0)
    return np.maximum.accumulate(np.arange(len(is_first)) * is_first)


@dataclass
class History:
    """The rows whose subject and outcome are known, in order of subject and time, ties in row order.

    Rows that lack a covariate are here too: an event counts towards the next one's number all the same.
    """

    rows: Array  # positions in the table
    subject: Array
    labels: list[Level]
    start: Array | None
    stop: Array
    event: Array
    n_table: int

    @classmethod
    def read(
        cls, table: Table, subject: Expression, response: dict[str, Expression], scope: Scope, event_code: int
    ) -> "History":
        """Evaluate the subject and the response on a table."""
        parts = {role: each.evaluate(table, scope) for role, each in {**response, "subject": subject}.items()}
        known = np.all(
            [np.ones(len(table), bool), *(p.present for p in parts.values() if p.present is not None)], axis=0
        )
        values = {role: part.on(known) for role, part in parts.items()}
        who = as_factor(values["subject"])
        roles = [role for role in ("stop", "start") if role in values]
        times = tie_near_times(*(read_times(values[role], response[role].name, []) for role in roles))
        event = np.asarray(values["event"]) == event_code if "event" in values else np.ones(len(who), dtype=bool)
        order = np.lexsort((*times, who.codes))
        start = times[1][order] if len(times) == 2 else None
        return cls(
            np.flatnonzero(known)[order], who.codes[order], who.levels, start, times[0][order], event[order], len(table)
        )

    def take(self, rows: Array) -> "History":
        """Return some of the rows."""
        arrays = {name: getattr(self, name) for name in ("rows", "subject", "start", "stop", "event")}
        return replace(self, **{name: values[rows] for name, values in arrays.items() if values is not None})

    def refuse_overlaps(self) -> None:
        """Refuse overlapping intervals within a subject."""
        assert self.start is not None
        kept, remedy = self.stop > self.start, " If a cluster holds several subjects, name them with id=."
        refuse_overlaps(self.subject[kept], self.start[kept], self.stop[kept], self.labels, remedy)

    def row_numbers(self) -> Array:
        """Number each subject's rows from 1."""
        return np.arange(len(self.rows)) - run_starts(self.subject) + 1

    def event_numbers(self) -> Array:
        """Return the number, from 1, of the event that each row is at risk of."""
        before = np.cumsum(self.event) - self.event
        return before - before[run_starts(self.subject)] + 1

    def origins(self) -> Array:
        """Return when each row's subject came at risk of the row's event."""
        assert self.start is not None
        return self.start[run_starts(self.subject, self.event_numbers())]

    def by_row(self, values: Array) -> Array:
        """Return values in the table's order, NaN for the rows that are not here."""
        out = np.full(self.n_table, np.nan)
        out[self.rows] = values
        return out


def subject_expression(frame: Frame, id: ColumnLike, model: str) -> Expression:
    """Return what identifies a subject: the column ``id=``, or else the variable of ``cluster()``.

    Without ``cluster()``, the subjects become the clusters.
    """
    if id is not None:
        if not isinstance(id, str):
            raise DataError("id= must be the name of a column.")
        if (gaps := frame.table.column(id).isna().to_numpy()[frame.rows]).any():
            raise DataError(f"The id {id!r} is missing in {count_of(gaps.sum(), 'row')}. Fill it in, or use subset=.")
        if not frame.parsed.specials("cluster"):
            frame.add_term("cluster", id, frame.table.column(id).iloc[frame.rows])
        return Expression(id, [id])
    if not (clusters := frame.parsed.specials("cluster")):
        raise FormulaError(f"{model} must know which rows belong to one subject. Add + cluster(id) to the formula.")
    return frame.expressions[clusters[0].name]


def read_history(frame: Frame, subject: Expression) -> History:
    """Return the history of the rows that ``subset=`` chose, under their positions in the whole table."""
    table = frame.table if frame.chosen is None else frame.table.take(frame.chosen)
    history = History.read(table, subject, frame.response, frame.scope, frame.event_code)
    return (
        history if frame.chosen is None else replace(history, rows=frame.chosen[history.rows], n_table=len(frame.table))
    )


def require_start_stop(frame: Frame, model: str) -> None:
    """Refuse a response without start times."""
    if frame.outcome.start is None:
        raise FormulaError(f"{model} needs Surv(start, stop, event), with a row for each stretch between events.")
