"""What step curves share: counts by group at every time when a row ends, and the variance of their running sums.

With ``d`` events among ``n`` at risk, a curve sums ``dN / m`` over time: Nelson and Aalen's with ``m = n``, and, to
first order, minus the log of Kaplan and Meier's with ``m = n - d``. The model-based variance is the sum of
``d / (n m)``. A row's influence is the sum of ``(dN - d / n) / m`` while it is at risk.
"""

import numpy as np
import pandas as pd

from survformula._typing import Array, Numbers
from survformula.formula.cuts import read_grid, snapped
from survformula.inference.influence import RunningInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.linalg import group_sums
from survformula.numerics.product_limit import ProductLimit, ratio
from survformula.numerics.risksets import RiskSets, Slots, at_slots

from .groups import Groups


class Counts:
    """Rows in groups, each group a stratum of `slots`."""

    def __init__(self, groups: Groups) -> None:
        data = groups.data
        self.groups = groups
        self.slots = Slots.at(data.stop, groups.codes)
        self.sets = RiskSets.of(data.start, data.stop, data.event, groups.codes, self.slots)
        self.curve = ProductLimit.of(self.sets, data.total_weights)
        self.inference = groups.inference

    def running_sum(self, m: Array) -> Statistic:
        """Return the running sum of ``dN / m``, whose model-based variance is Greenwood's or Aalen's."""
        jump, hazard = ratio(1.0, m), self.curve.hazard
        return Statistic(
            influence=lambda: RunningInfluence(self.sets, jump * hazard, at_slots(jump, self.sets.death_slot)),
            model_variance=lambda: self.slots.running(jump * hazard),
        )

    def cumulative_hazard(self) -> Statistic:
        """Return the running sum of ``d / n``."""
        return self.running_sum(self.curve.n)._replace(
            refit=lambda weights: self.slots.running(ProductLimit.of(self.sets, weights).hazard)
        )

    def log_survival(self) -> Statistic:
        """Return the log of Kaplan and Meier's curve. A refit gives the curve over its estimate, which stays finite."""
        survival = self.curve.survival
        return self.running_sum(self.curve.n - self.curve.d)._replace(
            refit=lambda weights: ratio(ProductLimit.of(self.sets, weights).survival, survival)
        )

    def by_group(self) -> list[slice]:
        """Return each group's run of slots."""
        bounds = np.searchsorted(self.slots.stratum, np.arange(len(self.groups.labels) + 1))
        return list(map(slice, bounds[:-1], bounds[1:]))

    def table(self, times: Numbers) -> tuple[pd.DataFrame, Array]:
        """Return a table of counts, and the slot whose estimate holds at each of its rows, or -1."""
        data = self.groups.data
        censored = group_sums(data.total_weights * ~data.event, self.sets.exit, len(self.slots))
        leaving = np.column_stack([self.curve.d, censored])
        if times is not None:
            return self._at_times(read_grid(times), leaving)
        counts = np.column_stack([self.curve.n, leaving])
        return self._frame(self.slots.stratum, self.slots.time, counts), np.arange(len(self.slots))

    def _at_times(self, grid: Array, leaving: Array) -> tuple[pd.DataFrame, Array]:
        """Count the rows at risk at some times, and the rows that left since the time before."""
        data, n_groups = self.groups.data, len(self.groups.labels)
        distinct, place = np.unique(snapped(grid, np.unique(data.stop)), return_inverse=True)
        asked = Slots(np.tile(distinct, n_groups), np.repeat(np.arange(n_groups), len(distinct)))
        slot = self.slots.last_up_to(asked.time, asked.stratum)
        at_risk = RiskSets.of(data.start, data.stop, data.event, self.groups.codes, asked).at_risk(data.total_weights)
        left_so_far = at_slots(self.slots.running(leaving), slot).reshape(n_groups, len(distinct), 2)
        left_since = np.diff(left_so_far, axis=1, prepend=0).reshape(-1, 2)
        rows = (np.arange(n_groups)[:, None] * len(distinct) + place).ravel()  # in the order that was asked for
        counts = np.column_stack([at_risk, left_since])[rows]
        return self._frame(asked.stratum[rows], np.tile(grid, n_groups), counts), slot[rows]

    def _frame(self, codes: Array, time: Array, counts: Array) -> pd.DataFrame:
        """Label the counts, which are whole numbers unless there are sampling weights."""
        if self.groups.data.weights is None:
            counts = np.round(counts).astype(int)
        columns = dict(zip(("n_risk", "n_event", "n_censored"), counts.T, strict=True))
        table = pd.DataFrame({"group": self.groups.labels[codes], "time": time, **columns})
        if self.groups.data.weights is not None:
            table.attrs["weighted"] = list(columns)
        return table
