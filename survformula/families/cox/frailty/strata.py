"""How the strata of a Cox model meet its frailty's groups: which are linked, and bins of time within each."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from survformula._typing import Array
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import RiskSets

from .curvature import GroupInformation


def links(sets: RiskSets, group: Array) -> tuple[sparse.csr_matrix, int]:
    """Return the graph that joins each stratum to the groups at risk in it, and the number of strata, which lead."""
    stratum, at_risk = np.unique(sets.slots.stratum, return_inverse=True)[1], sets.exit >= 0
    n_strata = int(stratum[-1]) + 1
    edges, n_nodes = (stratum[sets.exit[at_risk]], n_strata + group[at_risk]), n_strata + int(group.max()) + 1
    return sparse.csr_matrix((np.ones(at_risk.sum()), edges), shape=(n_nodes, n_nodes)), n_strata


def _components_of_strata(sets: RiskSets, group: Array) -> Array:
    """Number the strata so that those which a chain of shared groups links have one number."""
    if not sets.slots.first.any():
        return np.zeros(1, dtype=np.intp)
    graph, n_strata = links(sets, group)
    return csgraph.connected_components(graph, directed=False)[1][:n_strata]


def most_linked_strata(sets: RiskSets, group: Array) -> int:
    """Return the size of the largest set of strata that shared groups link."""
    return int(np.bincount(_components_of_strata(sets, group)).max())


def absorbed_share(sets: RiskSets, group: Array) -> float:
    """Return the share of the comparisons between groups that the strata's baselines absorb.

    The level of each linked set of strata is free, and takes the mean frailty of its groups with it.
    """
    n_sets, n_groups = len(np.unique(_components_of_strata(sets, group))), len(np.unique(group[sets.exit >= 0]))
    return (n_sets - 1) / (n_groups - 1) if n_groups > 1 else 1.0


def time_bins(at: GroupInformation, n_bins: int) -> Array:
    """Return each slot's bin within its stratum. The bins hold about equally many deaths."""
    slots, deaths = at.rows.risksets.slots, at.terms.deaths.weight
    share_dead = ratio(slots.running(deaths), np.bincount(slots.first, deaths)[slots.first])
    return np.minimum(share_dead * n_bins, n_bins - 1).astype(int)
