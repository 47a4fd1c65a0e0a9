"""The frailties' part of the baseline's error, when the strata are too many to have directions of their own.

The symbols are those of `errors`. A curve lies in one stratum ``s``, so it needs that stratum's block alone of
``G' C^-1 G``. With a column of ``G[s]`` for the baseline's growth in each of a few bins of time::

    Gamma[s] = G[s]' C^-1 G[s]

Strata that no chain of shared groups links have ``G[s]' C^-1 G[s'] = 0``. So one solve serves a whole *batch* of them::

    X        = C^-1 (sum over the batch of sign[s] G[s])
    Gamma[s] = sign[s] G[s]' X

Linked strata go to different batches, and `MOST_BATCHES` bounds the work. Where more than that are linked, those that
share a batch add their covariance to each other's ``Gamma``. They lie far apart in the chain, and their signs are
random, so that this error has a mean of zero. Most of that covariance comes from the mean of ``b`` over the linked
groups, which is taken out of ``X`` and added exactly. With ``p`` the diagonal of ``C - H``, ``C 1 = p``; so for the
bins' hazards ``h = G[s]' 1``, and sums over the linked groups::

    Gamma[s] = h h' / sum(p)  +  sign[s] G[s]' (X - sum(p X) / sum(p))

Within a bin, each slot takes a share of the bin's error that is its share of the bin's hazard.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from survformula._typing import Array
from survformula.numerics.linalg import group_sums

from .curvature import GroupInformation
from .strata import links

MOST_BATCHES = 64
N_BINS = 6


def error_increments(at: GroupInformation, penalty_information: Array) -> Array:
    """Return slots x bins: the error of each slot's hazard, as multiples of independent errors of variance 1."""
    slots, hazard = at.rows.risksets.slots, at.terms.hazard
    _, stratum = np.unique(slots.stratum, return_inverse=True)
    bins = _time_bins(at, stratum)
    Gamma = _bin_covariances(at, penalty_information, stratum, bins)
    values, vectors = np.linalg.eigh((Gamma + Gamma.mT) / 2)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT
    cell = stratum * N_BINS + bins
    share = hazard / np.bincount(cell, hazard)[cell]
    return share[:, None] * root[stratum, bins]


def _time_bins(at: GroupInformation, stratum: Array) -> Array:
    """Return each slot's bin. Half way between equal deaths and equal hazard, the bins are short at both ends."""
    slots = at.rows.risksets.slots
    middles = [
        (slots.running(size) - size / 2) / np.bincount(stratum, size)[stratum]
        for size in (at.terms.deaths.weight, at.terms.hazard)
    ]
    return np.minimum(np.mean(middles, axis=0) * N_BINS, N_BINS - 1).astype(int)


def _bin_covariances(at: GroupInformation, penalty_information: Array, stratum: Array, bins: Array) -> Array:
    """Return strata x bins x bins ``Gamma``, given each slot's stratum and bin."""
    n_strata, p = int(stratum.max()) + 1, penalty_information
    linked = _links(at)
    cell = stratum * N_BINS + bins
    sign = np.random.default_rng(0).choice([-1.0, 1.0], n_strata)  # seeded, so that a fit has one set of limits
    sum_p = np.bincount(linked.group_component, p)
    h = np.bincount(cell, at.terms.hazard, n_strata * N_BINS).reshape(n_strata, N_BINS)
    Gamma = h[:, :, None] * h[:, None, :] / sum_p[linked.stratum_component, None, None]
    for batch in range(linked.batch.max() + 1):
        signed = np.where(linked.batch == batch, sign, 0.0)[stratum, None]
        X = at.solve(at.hazard_slopes(signed * np.eye(N_BINS)[bins]), p, tolerance=1e-4).solution
        X -= (group_sums(p[:, None] * X, linked.group_component, len(sum_p)) / sum_p[:, None])[linked.group_component]
        G_X = at.slot_terms(X.take(at.group, axis=0)).hazard_gradient()
        Gamma += group_sums(signed * G_X, cell, h.size).reshape(Gamma.shape)
    return Gamma


class _Links(NamedTuple):
    """A component holds the strata and the groups that are linked to one another."""

    stratum_component: Array
    group_component: Array
    batch: Array  # of each stratum


def _links(at: GroupInformation) -> _Links:
    """Find the components, and deal the strata of each into batches, in an order that keeps neighbours together."""
    graph, n_strata = links(at.rows.risksets, at.group)
    component = csgraph.connected_components(graph, directed=False)[1].astype(np.intp)
    order = csgraph.reverse_cuthill_mckee(graph)
    order = order[order < n_strata]
    order = order[np.argsort(component[order], kind="stable")]
    place = np.arange(n_strata) - np.searchsorted(component[order], component[order])
    return _Links(component[:n_strata], component[n_strata:], batch=place[np.argsort(order)] % MOST_BATCHES)
