"""Counts and ranges of a whole table, from those of its partitions."""

from collections import Counter
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from survformula._errors import NoRowsError
from survformula._typing import Array
from survformula.formula.sample import SurvivalData
from survformula.formula.tallies import Tallies
from survformula.numerics.linalg import column_summary

from .source import Reader

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def by_label(parts: list[Labelled]) -> Labelled:
    """Add up Series or frames by their index."""
    joined = pd.concat(parts)
    return joined.groupby(level=list(range(joined.index.nlevels))).sum()


@dataclass(frozen=True)
class Totals:
    """Of the rows in use. ``events`` has the ``count`` and ``weight`` of the deaths at each stratum and time."""

    n_rows: int
    nobs: float
    weight_sum: float
    n_events: float
    weighted_events: float
    time_at_risk: float
    offset_sum: float
    digests: Array
    column_sums: Array
    low: Array
    high: Array
    last_time: float
    events: pd.DataFrame | None
    clusters: pd.Index | None

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            n_rows=self.n_rows + other.n_rows,
            nobs=self.nobs + other.nobs,
            weight_sum=self.weight_sum + other.weight_sum,
            n_events=self.n_events + other.n_events,
            weighted_events=self.weighted_events + other.weighted_events,
            time_at_risk=self.time_at_risk + other.time_at_risk,
            offset_sum=self.offset_sum + other.offset_sum,
            digests=self.digests + other.digests,
            column_sums=self.column_sums + other.column_sums,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            last_time=max(self.last_time, other.last_time),
            events=None if self.events is None else by_label([self.events, other.events]),
            clusters=None if self.clusters is None else self.clusters.append(other.clusters).unique(),
        )

    @property
    def center(self) -> Array:
        """The mean of each column."""
        return np.clip(self.column_sums / self.n_rows, self.low, self.high)

    def reach_from(self, center: Array) -> Array:
        """Return the farthest that each column lies from a centre."""
        return np.maximum(self.high - center, center - self.low)


@dataclass(frozen=True)
class Count:
    """The rows that some partitions lost, by reason, their other gaps, and the totals of any that are left."""

    losses: Counter[str]
    tallies: Tallies
    totals: Totals | None = None

    @classmethod
    def merged(cls, parts: list["Count"]) -> "Count":
        """Combine the counts of several partitions."""
        totals = [part.totals for part in parts if part.totals is not None]
        return cls(
            sum((part.losses for part in parts), Counter()),
            sum((part.tallies for part in parts), Counter()),
            reduce(Totals.__add__, totals) if totals else None,
        )


def count(partition: pd.DataFrame, reader: Reader, by_risk_set: bool) -> Count:
    """Count one partition; for a model with risk sets, by stratum and event time too."""
    try:
        frame = reader.frame(partition)
    except NoRowsError as error:
        return Count(error.losses, error.tallies)
    data = reader.rows(frame)
    assert reader.encoding is not None
    column_sums, low, high = column_summary(data.X)
    totals = Totals(
        n_rows=len(data),
        nobs=data.frequencies.sum(),
        weight_sum=float(data.total_weights.sum()),
        n_events=float(data.frequencies @ data.event),
        weighted_events=float(data.total_weights @ data.event),
        time_at_risk=float(data.frequencies @ data.time_at_risk),
        offset_sum=float(data.offsets.sum()),
        digests=data.digests(len(reader.encoding.strata_levels) if by_risk_set else 0),
        column_sums=column_sums,
        low=low,
        high=high,
        last_time=float(data.stop.max()),
        events=_events_by_slot(data) if by_risk_set else None,
        clusters=data.index.unique() if frame.parsed.specials("cluster") else None,
    )
    return Count(frame.losses, frame.tallies, totals)


def _events_by_slot(data: SurvivalData) -> pd.DataFrame:
    strata = np.zeros(len(data), dtype=np.intp) if data.strata is None else data.strata
    rows = pd.DataFrame({"stratum": strata, "time": data.stop, "count": data.frequencies, "weight": data.total_weights})
    return rows[data.event].groupby(["stratum", "time"])[["count", "weight"]].sum()


def event_times(partition: pd.DataFrame, reader: Reader) -> pd.Series | None:
    """Return the number of events at each time. This needs no encoding, so a model can choose its cuts by it."""
    try:
        frame = reader.frame(partition)
    except NoRowsError:
        return None
    counts = frame.weights.get("freq_weights", np.ones(len(frame.rows)))
    event = frame.outcome.event
    return by_label([pd.Series(counts[event], frame.outcome.stop[event])])
