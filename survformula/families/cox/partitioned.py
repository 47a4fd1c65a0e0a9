"""The sums of a Cox model over the partitions of a Dask DataFrame, by the same functions as a fit in memory.

Each evaluation takes two passes: one for the sums over the risk sets, and one for the rows' part of the information.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array
from survformula.formula.sample import SurvivalData
from survformula.numerics.newton import Estimate, Objective, Point
from survformula.numerics.risksets import RiskSets, Slots
from survformula.partitions.source import added_arrays, summed
from survformula.partitions.table import PartitionInfluence, Partitions

from .baseline import CoxBaseline
from .baseline_influence import BaselineInfluence, influence_on_baseline
from .likelihood import CoxRows, Deaths, PartialLikelihood, SlotTerms, assemble
from .residuals import CoxState


@dataclass(frozen=True)
class _Worker:
    """What all partitions share, and what is computed from each. ``beta`` is copied, as it may arrive read-only."""

    slots: Slots
    deaths: Deaths
    center: Array
    offset_mean: float

    def _likelihood(self, data: SurvivalData) -> PartialLikelihood:
        sets = RiskSets.of(data.start, data.stop, data.event, data.strata, self.slots)
        offset = data.offsets - self.offset_mean
        rows = CoxRows(sets, data.X, self.center.copy(), offset, data.total_weights, data.frequencies)
        return PartialLikelihood(rows, efron=False, deaths=self.deaths)

    def slot_sums(self, beta: Array, data: SurvivalData) -> tuple[Array, ...]:
        """Return the sums over each risk set, over its tied deaths, and over all deaths."""
        likelihood = self._likelihood(data)
        return *likelihood.slot_sums(likelihood.weighted_risk(beta.copy())), likelihood.death_totals

    def gram(self, beta: Array, hazard: Array, tie_correction: Array, data: SurvivalData) -> Array:
        """Return the rows' part of the information."""
        likelihood = self._likelihood(data)
        return likelihood.gram(likelihood.weighted_risk(beta.copy()), hazard, tie_correction)

    def _state(self, beta: Array, terms: SlotTerms, data: SurvivalData) -> CoxState:
        rows = self._likelihood(data).rows
        return CoxState(rows, np.exp(rows.linear(beta.copy())), terms)

    def scores(self, beta: Array, terms: SlotTerms, data: SurvivalData) -> Array:
        """Return each row's score residual."""
        return self._state(beta, terms, data).score()

    def on_baseline_sums(self, estimate: Estimate, terms: SlotTerms, K: Array, v: Array, data: SurvivalData) -> Array:
        """Return a partition's influence on sums of the baseline; see `BaselineInfluence.on_sums`."""
        state = self._state(estimate.params, terms, data)
        return BaselineInfluence(influence_on_baseline(state), state.influence(estimate.covariance)).on_sums(K, v)


class PartitionSums:
    """See `CoxSums`."""

    def __init__(self, partitions: Partitions, efron: bool, offset_mean: float) -> None:
        totals, events = partitions.totals, partitions.totals.events
        assert events is not None
        slots = Slots(*(events.index.get_level_values(level).to_numpy().copy() for level in ("time", "stratum")))
        check_size(8 * len(slots) * (len(totals.center) + 1), f"Sums at {len(slots):,} event times", "Round the times.")
        deaths = Deaths.of(events["count"].to_numpy().copy(), events["weight"].to_numpy().copy(), efron)
        self._partitions = partitions
        self._worker = _Worker(slots, deaths, totals.center, offset_mean)
        self.reach = totals.reach_from(totals.center)

    @property
    def likelihood(self) -> Objective:
        """The log partial likelihood."""
        return self._evaluate

    def _slot_terms(self, beta: Array) -> tuple[SlotTerms, Array]:
        """Return the terms of each slot, and the totals over the deaths."""
        at_risk, dying, death_totals = self._partitions.source.over_rows(partial(self._worker.slot_sums, beta), summed)
        return SlotTerms(at_risk.copy(), dying.copy(), self._worker.deaths), death_totals

    def _evaluate(self, beta: Array) -> Point:
        terms, death_totals = self._slot_terms(beta)
        gram = partial(self._worker.gram, beta, terms.hazard, terms.tie_correction)
        return assemble(beta, death_totals, terms, self._partitions.source.over_rows(gram, added_arrays))

    def baseline(self, beta: Array) -> CoxBaseline:
        """Return the baseline hazard at these coefficients."""
        terms, _ = self._slot_terms(beta)
        return CoxBaseline.of_terms(self._worker.slots, terms, self._worker.center, beta, self._worker.offset_mean)

    def influence(self, estimate: Estimate) -> PartitionInfluence:
        """Return the influence on the coefficients: the score residuals times the inverse information."""
        terms, _ = self._slot_terms(estimate.params)
        scores = partial(self._worker.scores, estimate.params, terms)
        return PartitionInfluence(self._partitions, scores, estimate.covariance)

    def influence_on_sums(self, estimate: Estimate, K: Array, v: Array) -> PartitionInfluence:
        """Return the influence on weighted sums of the baseline's increments; see `BaselineInfluence.on_sums`."""
        terms, _ = self._slot_terms(estimate.params)
        return PartitionInfluence(self._partitions, partial(self._worker.on_baseline_sums, estimate, terms, K, v))
