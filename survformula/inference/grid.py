"""The covariance of a baseline between times, at a bounded number of them, in a form that holds no rows.

The whole covariance would be slots x slots. So it is kept at some *knots* among each stratum's slots, which are all of
them if they are few. Between two knots ``a`` and ``b``, the error ``e`` of a slot that lies a ``share`` of the way is
taken to be a straight line plus an independent Brownian bridge::

    e = (1 - share) e(a) + share e(b) + bridge
    covariance of the bridge at two slots = (min(share, share') - share share') var(e(b) - e(a))
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survformula._errors import DataError, warn
from survformula._typing import Array
from survformula.numerics.cumulative import BaselineTerms
from survformula.numerics.linalg import group_sums
from survformula.numerics.risksets import Slots, at_slots

_MOST_KNOTS, _FEWEST_KNOTS = 512, 64  # over all the curves
_MOST_CELLS = 2**25  # rows x knots
_FEWEST_IN_A_CURVE = 8
_MOST_CURVES = 128
_COARSE = 32  # with fewer knots than this in a curve, the straight lines may be felt
_ROUNDING = 1e-13  # an eigenvalue of a correlation matrix, as a share of the largest


def n_knots(slots: Slots, q: int, n_rows: int) -> int | None:
    """Return how many knots all the curves may have together, or None if the curves are too many for a `Grid`."""
    most, n_curves = int(np.clip(_MOST_CELLS // n_rows, _FEWEST_KNOTS, _MOST_KNOTS)), q * len(np.unique(slots.first))
    if q * len(slots) <= most:
        return most
    return max(most, _FEWEST_IN_A_CURVE * n_curves) if n_curves <= _MOST_CURVES else None


def by_place(place: Array, factor: Array, n_places: int) -> Array:
    """Return estimates x places x curves: the sum of the ``factor`` of the terms at each ``place``, but for -1."""
    n_estimates, _, q = factor.shape
    cell = place + 1 + (n_places + 1) * np.arange(n_estimates)[:, None]
    sums = group_sums(factor.reshape(-1, q), cell.ravel(), n_estimates * (n_places + 1))
    return sums.reshape(n_estimates, -1, q)[:, 1:]


def later_sums(slot: Array, run: Array, factor: Array) -> Array:
    """Return, for each term of each estimate, the sum of the ``factor`` over it and the later terms in its ``run``."""
    n_estimates, n_terms, q = factor.shape
    order = (np.argsort(slot, axis=1, kind="stable") + n_terms * np.arange(n_estimates)[:, None]).ravel()
    own_run = (run + 1 + (run.max(initial=0) + 2) * np.arange(n_estimates)[:, None]).ravel()[order]
    sums = np.empty((len(order), q))
    sums[order] = Slots(order, own_run).running(factor.reshape(-1, q)[order], backward=True)
    return sums.reshape(factor.shape)


@dataclass(frozen=True)
class Grid:
    """``root root'`` is the covariance of the ``q`` curves at each of the ``knots`` in turn, then the parameters."""

    knots: Array
    root: Array

    @classmethod
    def of(cls, slots: Slots, q: int, p: int, n_rows: int, covariance_of: Callable[[Array, Array], Array]) -> "Grid":
        """Choose the knots. ``covariance_of`` takes the ``K`` and the ``v`` of `Baseline.sums`."""
        if (most := n_knots(slots, q, n_rows)) is None:
            raise DataError(f"The covariance between times is kept for up to {_MOST_CURVES} strata or curves.")
        knots, every_slot = _knots(slots, most // q), np.arange(len(slots))[:, None]
        is_counted = (slots.first[knots] <= every_slot) & (every_slot <= knots)
        K = np.zeros((len(slots), q, len(knots) * q + p))
        for curve in range(q):
            K[:, curve, curve : len(knots) * q : q] = is_counted
        return cls(knots, _root(covariance_of(K, np.eye(K.shape[2], p, k=-len(knots) * q))))

    def variance(self, slots: Slots, v: Array, terms: BaselineTerms) -> Array:
        """Return the variance of each estimate, given its row of ``v`` and its terms."""
        (slot, f), n, q = terms, len(self.knots), terms.factor.shape[2]
        at_knots, of_parameters = self.root[: n * q], self.root[n * q :]
        before = np.where(np.diff(slots.first[self.knots], prepend=-1) == 0, np.arange(n) - 1, -1)
        left = np.where(before >= 0, self.knots[before], slots.first[self.knots] - 1)
        b = np.where(slot >= 0, np.searchsorted(self.knots, slot), -1)
        a, share = np.where(b >= 0, before[b], -1), np.where(b >= 0, (slot - left[b]) / (self.knots - left)[b], 1.0)
        by_knot = by_place(a, (1 - share)[..., None] * f, n) + by_place(b, share[..., None] * f, n)
        width = min(v.shape[1], len(of_parameters))
        straight = by_knot.reshape(len(v), -1) @ at_knots + v[:, :width] @ of_parameters[:width]
        variance = np.einsum("ij,ij->i", straight, straight)
        if n == len(slots):
            return variance
        self._warn_if_coarse(slots)
        roots = at_knots.reshape(n, q, -1)
        steps = roots - at_slots(roots, before)
        return variance + _of_bridges(slot, b, share, f, (steps @ steps.mT)[b])

    def _warn_if_coarse(self, slots: Slots) -> None:
        n_kept, n_slots = (np.bincount(each) for each in (slots.stratum[self.knots], slots.stratum))
        if (fewest := n_kept[n_kept < n_slots].min()) < _COARSE:
            warn(
                f"These standard errors are approximate: they interpolate the covariance between {fewest} times of "
                "each curve. They are exact for a few times, after a fit that has its rows in memory."
            )


def _knots(slots: Slots, most: int) -> Array:
    """Return each stratum's first and last slots, and others that crowd toward those ends."""
    if len(slots) <= most:
        return np.arange(len(slots))
    firsts, sizes = np.unique(slots.first, return_counts=True)
    per_stratum = most // len(firsts)
    spread = (1 - np.cos(np.linspace(0, np.pi, per_stratum))) / 2
    places = np.arange(per_stratum) + spread * np.maximum(sizes - per_stratum, 0)[:, None]
    return np.unique(firsts[:, None] + np.minimum(places.round().astype(np.intp), sizes[:, None] - 1))


def _root(covariance: Array) -> Array:
    """Return a square root with as many columns as the covariance has rank, which is at most the number of units."""
    if not np.isfinite(covariance).all():
        raise DataError("The covariance of the baseline overflows. Look for outlying values of the covariates.")
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > _ROUNDING * values.max(initial=0)
    return sd[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _of_bridges(slot: Array, knot: Array, share: Array, f: Array, of_step: Array) -> Array:
    """Return the bridges' part of each variance. A term has the ``knot`` after it, and the variance of that step.

    With ``F`` the sum of ``f`` over a term and the later ones of its step, ``min(share, share')`` makes it add
    ``share f'V (2 F - f)``; the product of the shares is summed in the same way.
    """
    g = share[..., None] * f
    F, G = later_sums(slot, knot, f), later_sums(slot, knot, g)
    return np.einsum("ima,imab,imb->i", g, of_step, (2 * F - f) - (2 * G - g))
