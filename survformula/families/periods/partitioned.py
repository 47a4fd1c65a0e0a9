"""The sums of a piecewise model over the partitions of a Dask DataFrame, by the same functions as a fit in memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.families.hazards.likelihood import Independent
from survformula.families.hazards.specification import refuse_negative_start
from survformula.formula.cuts import snapped
from survformula.formula.sample import SurvivalData
from survformula.numerics.newton import Objective, Point, added
from survformula.partitions.source import summed
from survformula.partitions.table import PartitionInfluence, Partitions

from .person_periods import PeriodFamily, PeriodHazards


@dataclass(frozen=True)
class _Worker:
    """What all partitions share, and what is computed from each."""

    family: PeriodFamily
    n_strata: int
    timefix: bool  # whether a time that is a cut, up to rounding, moves onto it

    def _hazards(self, data: SurvivalData) -> PeriodHazards:
        cuts = self.family.edges[1:-1] if self.timefix else np.empty(0)
        start = None if data.start is None else snapped(data.start, cuts)
        return PeriodHazards.of(self.family, data.X, data.offsets, start, snapped(data.stop, cuts), data.event)

    def totals(self, data: SurvivalData) -> tuple[Array, ...]:
        """Return the events and the time at risk by stratum and period, and the saturated log-likelihood."""
        refuse_negative_start(data.entry, "The start time", data.index)
        hazards, weight = self._hazards(data), data.total_weights
        return hazards.totals(data.events, weight, data.strata, self.n_strata), np.array(
            hazards.saturated(data.events, weight)
        )

    def point(self, params: Array, data: SurvivalData) -> Point:
        """Return the rows' log-likelihood."""
        return Independent(self._hazards(data), data.events, data.total_weights)(params)

    def scores(self, params: Array, data: SurvivalData) -> Array:
        """Return each row's score."""
        return Independent(self._hazards(data), data.events, data.total_weights).scores(params)


class PartitionSums:
    """See `HazardSums`. The rows keep their own weights."""

    def __init__(self, partitions: Partitions, family: PeriodFamily, n_strata: int) -> None:
        self._partitions = partitions
        self._worker = _Worker(family, n_strata, partitions.timefix)

    def likelihood(self, weight: Array | None) -> Objective:
        """Return the log-likelihood of the whole model."""
        assert weight is None
        return lambda params: self._partitions.source.over_rows(partial(self._worker.point, params), added)

    of_independent_rows = likelihood

    def influence(self, params: Array, transform: Array) -> PartitionInfluence:
        """Return the influence ``scores @ transform``."""
        return PartitionInfluence(self._partitions, partial(self._worker.scores, params), transform)

    @cached_property
    def _totals(self) -> tuple[Array, ...]:
        return self._partitions.source.over_rows(self._worker.totals, summed)

    def period_totals(self) -> Array:
        """Return the events and the time at risk, by stratum and period."""
        totals, _ = self._totals
        return totals

    def saturated_loglik(self) -> float:
        """Return the log-likelihood with a rate for each person-period."""
        _, loglik = self._totals
        return float(loglik)
