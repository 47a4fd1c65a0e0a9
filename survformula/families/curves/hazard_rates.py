"""Hazards without a model, from the increments ``d / n`` of Nelson and Aalen's curve.

A row's influence on an increment is ``(dN - d / n) / n``. Under the model the increments are uncorrelated, with
the variance ``d / n^2`` or, where they are not smoothed, the binomial ``(1 - d / n) d / n^2``.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._typing import Array, Numbers
from survformula.formula.cuts import read_grid
from survformula.inference.influence import IncrementInfluence, SparseInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import at_slots
from survformula.numerics.smoothing import default_bandwidth, is_within, kernel_weights, smooth_increments

from .counts import Counts

_GRID_POINTS = 101


@dataclass(frozen=True)
class _Smoothing:
    """A group's run of slots, the times to smooth at, and the limits of its follow-up."""

    run: slice
    grid: Array
    follow_up: tuple[float, float]


@dataclass(frozen=True, eq=False)
class HazardRates:
    """The hazards of the groups in some ``counts``, with limits at the level ``alpha``."""

    counts: Counts
    alpha: float

    def raw(self) -> pd.DataFrame:
        """Return ``d / (n * gap)`` at each event time, where the gap runs to the group's next event."""
        slots, curve = self.counts.slots, self.counts.curve
        at = np.flatnonzero(curve.d > 0)
        codes, time = slots.stratum[at], slots.time[at]
        gap = np.where(np.diff(codes, append=-1) == 0, np.diff(time, append=np.nan), np.nan)
        increments = Statistic(
            influence=lambda: IncrementInfluence(self.counts.sets, curve),
            model_variance=lambda: ratio(curve.hazard * (1 - curve.hazard), curve.n),
        )
        se = self.counts.inference.standard_errors(increments)
        return self._table(codes, time, curve.hazard[at] / gap, se[at] / gap)

    def smoothed(self, times: Numbers, bandwidth: float | None) -> pd.DataFrame:
        """Return the kernel-smoothed increments, and beside them the mass at time 0, which is no rate."""
        data, time = self.counts.groups.data, self.counts.slots.time
        at_zero = (time == 0) & (data.start is None)  # a start-stop row was at risk before its event, even at 0
        counted = (self.counts.curve.d > 0) & ~at_zero
        if bandwidth is None:
            bandwidth = default_bandwidth(time[counted] if counted.any() else time, int(data.frequencies @ data.event))
        increments, plans, parts = self.counts.curve.hazard * counted, self._plans(times, counted), []
        errors = np.array([self._smoothed_errors(plans, k, bandwidth, counted) for k in range(len(plans[0].grid))])
        for code, plan in enumerate(plans):
            run, grid = plan.run, plan.grid
            rate = smooth_increments(time[run], increments[run], grid, bandwidth, plan.follow_up)
            table = self._table(np.full(len(grid), code), grid, rate, np.where(np.isnan(rate), np.nan, errors[:, code]))
            parts.append(table.assign(**self._mass_at_zero(run, at_zero[run])))
        return pd.concat(parts, ignore_index=True)

    def _plans(self, times: Numbers, counted: Array) -> list[_Smoothing]:
        """By default a group's grid runs from its first entry to its last event."""
        groups, time, plans = self.counts.groups, self.counts.slots.time, []
        for code, run in enumerate(self.counts.by_group()):
            first_entry = groups.data.entry[groups.codes == code].min()
            last_event = time[run][counted[run]].max(initial=first_entry)
            grid = np.linspace(first_entry, last_event, _GRID_POINTS) if times is None else read_grid(times)
            plans.append(_Smoothing(run, grid, (first_entry, time[run][-1])))
        return plans

    def _smoothed_errors(self, plans: list[_Smoothing], point: int, bandwidth: float, counted: Array) -> Array:
        """Return the standard error of each group's sum of ``K d / n``, at one point of its grid."""
        sets, curve, codes = self.counts.sets, self.counts.curve, self.counts.groups.codes
        jump = ratio(self._kernel(plans, point, bandwidth) * counted, curve.n)

        def influence() -> SparseInfluence:
            phi = at_slots(jump, sets.death_slot) - sets.totals(jump * curve.hazard)
            return SparseInfluence.on_own_group(phi, codes)

        smoothed = Statistic(influence, lambda: np.bincount(sets.slots.stratum, jump**2 * curve.d))
        return self.counts.inference.standard_errors(smoothed)

    def _kernel(self, plans: list[_Smoothing], point: int, bandwidth: float) -> Array:
        """Return each slot's ``K`` at one point of its group's grid."""
        time = self.counts.slots.time
        K = np.zeros(len(time))
        for plan in plans:
            if is_within(t := plan.grid[point], plan.follow_up):
                window, weights = kernel_weights(time[plan.run], t, bandwidth, plan.follow_up)
                K[plan.run][window] = weights
        return K

    def _mass_at_zero(self, run: slice, at_zero: Array) -> dict[str, float]:
        """Return a group's chance of an event at time 0, and the share of its events that fall there."""
        d, n = self.counts.curve.d[run], self.counts.curve.n[run]
        if not (d_0 := d[at_zero].sum()):
            return {"mass_at_zero": 0.0, "share_at_zero": 0.0}
        return {"mass_at_zero": d_0 / n[at_zero].sum(), "share_at_zero": d_0 / d.sum()}

    def _table(self, codes: Array, time: Array, rate: Array, se: Array) -> pd.DataFrame:
        lower, upper = self.counts.inference.positive_limits(rate, se, self.alpha)
        columns = {"time": time, "hazard": rate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame({"group": self.counts.groups.labels[codes], **columns})
