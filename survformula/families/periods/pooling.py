"""Rows with the same covariates, pooled into a table of events and time at risk by period.

A person-period's log-likelihood is linear in its events and its exposure, under every link; see `sweep`. So the table
has the likelihood of the rows.
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.families.hazards.likelihood import Totalled
from survformula.numerics.pooling import Cells

from .person_periods import PeriodHazards


@dataclass(frozen=True)
class PeriodPooling:
    """See `Pooling`. The ``table`` has a row for each of the ``patterns`` of covariates in each period."""

    rows: PeriodHazards
    deaths: Array
    patterns: Cells
    table: PeriodHazards

    @classmethod
    def of(cls, rows: PeriodHazards, deaths: Array) -> "PeriodPooling | None":
        """Return None if the table would be longer than the rows."""
        n_periods = rows.family.n_periods
        if (patterns := Cells.if_few(len(deaths), rows.X, rows.offset, most=len(deaths) / max(n_periods, 2))) is None:
            return None
        row, period = patterns.first_row.repeat(n_periods), np.tile(np.arange(n_periods), patterns.number)
        one = np.ones(len(row))
        return cls(
            rows, deaths, patterns, PeriodHazards(rows.family, rows.X[row], rows.offset[row], period, period, one, one)
        )

    def __call__(self, weight: Array) -> Totalled:
        events, time = self.rows.totals(self.deaths, weight, self.patterns.of_row, self.patterns.number)
        return Totalled.of(self.table, events.ravel(), time.ravel())
