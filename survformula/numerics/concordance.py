"""Harrell's concordance [1]_ in ``n log n`` steps, with its infinitesimal jackknife error.

A death ``i`` is compared with every *survivor* ``j``: a row in its risk set that does not die with it. The pair
scores ``c = 1`` if ``i`` has the higher risk, 1/2 if the risks are equal, and 0 otherwise. With weights ``w``::

    comparable  = sum over pairs of  w_i w_j
    concordant  = sum over pairs of  w_i w_j c
    C           = concordant / comparable
    dC / dw_i   = (row_concordant_i - C row_comparable_i) / comparable

A row's own counts are the derivatives of the totals by its weight. With equal risks counted as half lower::

    row_comparable = its survivors, if it dies  +  the deaths it outlives
    row_concordant = its lower-risk survivors   +  the deaths it outlives  -  the lower-risk deaths it outlives

Rows are visited in order of risk, while two Fenwick trees [2]_ over the slots hold those already seen.

References
----------
.. [1] Harrell, F. E., Califf, R. M., Pryor, D. B., Lee, K. L. and Rosati, R. A. (1982). Evaluating the yield of
   medical tests. Journal of the American Medical Association, 247, 2543-2546.
.. [2] Fenwick, P. M. (1994). A new data structure for cumulative frequency tables. Software: Practice and
   Experience, 24, 327-336.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from survformula._typing import Array

from .jit import helper, kernel
from .risksets import RiskSets, at_slots
from .sorting import in_order_of
from .threads import summed_over_rows

_SAMPLE_FOR_QUANTILES = 2000
_ROUNDING_ERROR = 1e-12  # as a share of the weight of a slot's deaths


class Pairs(NamedTuple):
    """Weighted numbers of pairs: in all, and those that each row is part of, without its own weight."""

    concordant: float
    comparable: float
    row_concordant: Array
    row_comparable: Array

    def concordance(self) -> tuple[float, Array]:
        """Return the concordance ``C``, and its derivative by each row's weight."""
        if not self.comparable > 0:
            return np.nan, np.full(len(self.row_comparable), np.nan)
        C = self.concordant / self.comparable
        return float(C), (self.row_concordant - C * self.row_comparable) / self.comparable


class _Rows(NamedTuple):
    """Rows to be compared. Each is a survivor in the slots from ``low`` up to, but not including, ``high``."""

    risk: Array
    weight: Array
    low: Array
    high: Array
    death_slot: Array

    def take(self, rows: Array, risk: Array) -> "_Rows":
        """Return some rows, given their risks. A gather from a long column misses the cache, so few are made."""
        dies = (self.death_slot >= 0)[rows]
        high = self.high[rows]
        weight, low = (
            np.full(len(rows), column[0]) if len(rows) and np.all(column == column[0]) else column[rows]
            for column in (self.weight, self.low)
        )
        return _Rows(risk, weight, low, high, np.where(dies, high, -1))


def count_pairs(risksets: RiskSets, risk: Array, weight: Array) -> Pairs:
    """Count the comparable pairs, and those in which the higher risk fails first."""
    deaths = risksets.deaths(weight)
    survivors = risksets.at_risk(weight) - deaths
    survivors[survivors < _ROUNDING_ERROR * deaths] = 0

    first, after_last = risksets.span
    rows = _Rows(risk, weight, low=first, high=after_last - risksets.event, death_slot=risksets.death_slot)
    row_concordant = np.empty(len(risk))
    concordant = summed_over_rows(partial(_count_band, rows, len(deaths), row_concordant), len(risk))

    # In place, as fresh memory costs more than these sums do.
    outlived = risksets.totals(deaths)
    outlived -= at_slots(deaths, risksets.death_slot)
    row_concordant += outlived
    row_comparable = at_slots(survivors, risksets.death_slot)
    row_comparable += outlived
    return Pairs(concordant, float(np.sum(deaths * survivors)), row_concordant, row_comparable)


def _count_band(rows: _Rows, n_slots: int, net_lower: Array, ranks: slice) -> float:
    """Count the lower risks in one thread's band of risks, starting from trees that hold all the lower bands."""
    sample = np.sort(rows.risk[:: len(rows.risk) // _SAMPLE_FOR_QUANTILES + 1])
    is_below_band = _is_below_rank(rows.risk, sample, ranks.start)
    band = np.flatnonzero(_is_below_rank(rows.risk, sample, ranks.stop) & ~is_below_band)
    band, risk = in_order_of(rows.risk, band)
    if ranks.start > 0:
        weight = rows.weight * is_below_band
        survivors = _tree(rows.low, weight, n_slots) - _tree(rows.high, weight, n_slots)
        deaths = _tree(rows.death_slot, weight, n_slots)
    else:
        survivors, deaths = np.zeros((2, n_slots + 2))
    counts = np.zeros(len(band))
    concordant = _count_lower(rows.take(band, risk), survivors, deaths, counts)
    net_lower[band] = counts
    return concordant


def _is_below_rank(risk: Array, sample: Array, rank: int) -> Array:
    """Mark about ``rank`` of the lowest risks, going by a sorted sample. Equal risks stay together."""
    if 0 < rank < len(risk):
        return risk < sample[len(sample) * rank // len(risk)]
    return np.full(len(risk), rank > 0)


@kernel
def _count_lower(rows: _Rows, survivors: Array, deaths: Array, net_lower: Array) -> float:
    """Return ``concordant`` for the deaths among ``rows``, which are in order of risk.

    Add to ``net_lower`` each row's lower-risk survivors, less the lower-risk deaths that it outlives. The tree of
    ``survivors`` holds the change in their weight at each slot, and the tree of ``deaths`` their weight there.
    """
    risk, weight, low, high, death_slot = rows
    concordant = 0.0
    first = 0
    while first < len(risk):
        last = first + 1
        while last < len(risk) and risk[last] == risk[first]:
            last += 1
        # Rows of equal risk average their counts before and after they join the trees, so such a pair scores a half.
        n_passes = 1 if last == first + 1 else 2
        for passes_done in range(n_passes):
            for i in range(first, last):
                lower_survivors = _sum_before(survivors, death_slot[i] + 1) / n_passes  # 0 without a death
                lower_deaths = (_sum_before(deaths, high[i]) - _sum_before(deaths, low[i])) / n_passes
                concordant += weight[i] * lower_survivors
                net_lower[i] += lower_survivors - lower_deaths
            if passes_done == 0:
                for i in range(first, last):
                    _add(survivors, low[i], weight[i])
                    _add(survivors, high[i], -weight[i])
                    if death_slot[i] >= 0:
                        _add(deaths, death_slot[i], weight[i])
        first = last
    return concordant


def _tree(slots: Array, weight: Array, n_slots: int) -> Array:
    """Return the Fenwick tree of the weights at these slots; slot -1 is left out.

    Node ``m`` holds the sum over the slots from ``m & (m - 1)``, which is ``m`` without its lowest bit, up to ``m``.
    """
    running = np.bincount(slots + 1, weight, n_slots + 2).cumsum()
    node = np.arange(n_slots + 2)
    return running - running[node & (node - 1)]


@helper
def _add(tree: Array, slot: int, value: float) -> None:
    """Add a value to every node of a Fenwick tree that covers the slot."""
    node = slot + 1
    while node < len(tree):
        tree[node] += value
        node += node & -node


@helper
def _sum_before(tree: Array, slot: int) -> float:
    """Return the sum of a Fenwick tree over the slots before this one."""
    total = 0.0
    node = slot
    while node > 0:
        total += tree[node]
        node &= node - 1
    return total
