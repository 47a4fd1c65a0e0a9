"""The risk sets of Fine and Gray's model [1]_, without expanding any row.

A row that had another cause's event at ``s`` stays at risk at each later time ``t``, with the weight ``G(t-) / G(s-)``.
``G`` is the Kaplan-Meier curve of censoring in its stratum. That weight is a product, so::

    sum over the risk set at t = sum over rows with stop >= t  +  G(t-) (sum over those with s < t of 1 / G(s-))

which is one running sum backward and one forward. With these risk sets, the Cox model's code does all the rest.

References
----------
.. [1] Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a competing risk.
   Journal of the American Statistical Association, 94, 496-509.
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.formula.sample import SurvivalData
from survformula.numerics.coded import Matrix
from survformula.numerics.linalg import sums_by
from survformula.numerics.product_limit import ProductLimit, ratio
from survformula.numerics.risksets import RiskSets, Slots


@dataclass(frozen=True)
class Timeline:
    """Where each row ends, whatever the weights: among the cause's times, and among ``all_times`` of its stratum."""

    plain: RiskSets
    all_times: RiskSets  # whose events are the censorings
    is_competing: Array
    next_slot: Array  # for each of all the times, the cause's first slot after it, or -1
    last_slot: Array  # and its last at or before it
    own_time: Array  # for each of the cause's slots, its place among all the times

    @classmethod
    def of(cls, data: SurvivalData, is_competing: Array) -> "Timeline":
        """Place the rows, whose events are those of the cause."""
        plain, times = RiskSets.of(None, data.stop, data.event, data.strata), Slots.at(data.stop, data.strata)
        all_times = RiskSets.of(None, data.stop, ~(data.event | is_competing), data.strata, times)
        own_time = times.last_up_to(plain.slots.time, plain.slots.stratum)
        n_so_far, strata = (
            np.searchsorted(own_time, np.arange(len(times)), side="right"),
            np.append(plain.slots.stratum, -1),
        )
        next_slot, last_slot = (np.where(strata[slot] == times.stratum, slot, -1) for slot in (n_so_far, n_so_far - 1))
        return cls(plain, all_times, is_competing, next_slot, last_slot, own_time)

    def risk_sets(self, weight: Array) -> "SubRiskSets":
        """Estimate the censoring curve under some weights."""
        plain, censoring = self.plain, ProductLimit.of(self.all_times, weight)
        G, ends = censoring.survival_before, self.all_times.exit
        stays_from = np.where(self.is_competing, self.next_slot[ends], -1)
        return SubRiskSets(
            plain.slots,
            plain.entry,
            plain.exit,
            plain.event,
            censoring,
            G[self.own_time],
            ratio(1.0, G)[ends],
            stays_from,
        )


@dataclass
class SubRiskSets(RiskSets):
    """``G`` is ``G(t-)`` in each slot, and ``inverse_G`` each row's ``1 / G(s-)``.

    A row with another cause's event ``stays_from`` its next slot on. That is -1 for the other rows.
    """

    censoring: ProductLimit
    G: Array
    inverse_G: Array
    stays_from: Array

    def sums(self, weight: Array, X: Matrix, center: Array, by_exit: Array | None = None) -> Array:
        """Return the sum of ``weight * (1, X - center)`` over each slot's risk set."""
        staying = self.slots.running(sums_by(self.stays_from, len(self.slots), weight * self.inverse_G, X, center))
        return super().sums(weight, X, center, by_exit) + self.G[:, None] * staying

    def from_each_slot(self, increments: Array) -> Array:
        """Return the sum of ``G`` times the increments, from each slot on."""
        return self.slots.running((increments.T * self.G).T, backward=True)

    def totals_as_product(self, factor: Array, guide: Array) -> None:
        """Return the matrix that turns running sums into `totals` times each row's ``factor``, unless that loses

        These totals are no such product.
        """

    def totals(self, increments: Array, guide: Array | None = None) -> Array:
        """Return, for each row, the sum of the increments in the slots where it is at risk."""
        totals, rows = super().totals(increments, guide), np.flatnonzero(self.stays_from >= 0)
        totals[rows] += (self.from_each_slot(increments)[self.stays_from[rows]].T * self.inverse_G[rows]).T
        return totals
