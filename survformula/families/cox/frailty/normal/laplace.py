"""``log det(I + Lambda^-1 H)``, in Laplace's approximation for normal effects (Ripatti and Palmgren, 2000).

``H = diag(E) - M`` is as in `curvature`, and the other symbols are those of `precision`. A group of weight ``k`` stands
for ``k`` groups, each with a ``k``-th of its ``E``. With ``W = (diag(E) + Lambda)^-1``, the determinant is::

    sum over levels and groups of -k log(a)  +  log det(I - W M)

``M`` is groups x groups, so the second term is exact for few groups alone. For many, each stratum's time is cut into
bins. With ``S[g, bin]`` a group's expected events in a bin over the root of the bin's deaths, ``S S'`` is the part of
``M`` that the groups' mean shares of the risk sets give. It holds all the large eigenvalues, among them that of each
stratum's level, which the baseline absorbs. The rest are small, and count by their sum::

    log det(I - W M) = log det(I - S'W S)  -  trace(W (M - S S'))

``W`` is a sum over the groups of all levels of ``s^2 A A'``, where ``A`` is the product of the ``a`` below the group.
So each level meets ``M`` through risks that are multiplied by ``A``.

References
----------
Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial likelihood.
Biometrics, 56, 1016-1022.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from survformula._errors import check_size
from survformula._typing import Array
from survformula.families.cox.frailty.curvature import GroupInformation
from survformula.families.cox.frailty.strata import most_linked_strata, time_bins
from survformula.families.cox.likelihood import SlotTerms, row_cumhaz
from survformula.numerics.linalg import group_sums, membership
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import Slots

from .precision import Eliminated, NestedPrecision

MOST_EXACT_GROUPS = 300
_MOST_BINS = 8  # in a stratum
_MOST_LINKED_BINS, _MOST_LINKED_STRATA = 400, 1000  # that groups link to one another


class GroupRisks(NamedTuple):
    """Each row's group, and what it adds to that group's part of a risk set: for ``M`` itself, its ``w r``."""

    group: Array
    n_groups: int
    risk: Array


def log_determinant(at: GroupInformation, precision: NestedPrecision, weights: list[Array]) -> float:
    """Return the module's determinant. ``weights`` has each level's ``k``."""
    levels = precision.eliminated(at.expected)
    total = -sum(k @ np.log(level.a) for level, k in zip(levels, weights, strict=True))
    if at.n_groups > MOST_EXACT_GROUPS:
        return float(total + _by_bins(at, levels))
    WM = _covariance(levels) @ shared_matrix(at, GroupRisks(at.group, at.n_groups, at.weighted_risk))
    return float(total + np.linalg.slogdet(np.eye(at.n_groups) - WM).logabsdet)


def _covariance(levels: list[Eliminated]) -> Array:
    """Return ``W`` for the groups of the last of these levels."""
    W = np.zeros((len(levels[0].parent),) * 2)
    for parent, _, s2, a in levels:
        W = np.outer(a, a) * W[np.ix_(parent, parent)] + np.diag(s2)
    return W


def _by_bins(at: GroupInformation, levels: list[Eliminated]) -> float:
    """Return ``log det(I - S'W S) - trace(W (M - S S'))``, a level at a time from the innermost out."""
    outermost = reduce(lambda group, level: level.parent[group], levels[::-1], at.group)
    n_linked = most_linked_strata(at.rows.risksets, outermost)
    of_rows = _binned_events(at, int(np.clip(_MOST_LINKED_BINS // n_linked, 1, _MOST_BINS)))
    group, A, SWS, trace = at.group, np.ones(len(at.group)), sparse.csr_array((of_rows.shape[1],) * 2), 0.0
    for parent, _, s2, a in levels[::-1]:
        S = membership(group, len(s2), A) @ of_rows
        SWS += S.T @ S.multiply(s2[:, None])
        trace += s2 @ shared_diagonal(at, GroupRisks(group, len(s2), A * at.weighted_risk))
        group, A = parent[group], A * a[group]
    remainder = trace - SWS.trace()
    if n_linked > _MOST_LINKED_STRATA:  # factorising would cost their cube, and each pair of them shares little
        return np.log1p(-SWS.diagonal()).sum() - remainder
    try:
        factors = splu(sparse.csc_array(sparse.eye_array(SWS.shape[0]) - SWS), permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:  # singular to rounding, at a huge variance
        return np.inf
    return np.log(np.abs(factors.U.diagonal())).sum() - remainder


def _binned_events(at: GroupInformation, n_bins: int) -> sparse.csr_array:
    """Return each row's part of ``S``, with so many bins in each stratum."""
    sets, terms = at.rows.risksets, at.terms
    stratum, bins = np.unique(sets.slots.stratum, return_inverse=True)[1], time_bins(at, n_bins)
    deaths = np.bincount(stratum * n_bins + bins, terms.deaths.weight, (stratum[-1] + 1) * n_bins)
    per_root = np.eye(n_bins)[bins] * ratio(1.0, np.sqrt(deaths))[stratum * n_bins + bins, None]
    H = row_cumhaz(sets, per_root * terms.hazard[:, None], per_root * terms.tie_correction[:, None], terms.hazard)
    columns = stratum[sets.exit, None] * n_bins + np.arange(n_bins)
    entries = (H * at.weighted_risk[:, None]).ravel(), columns.ravel(), n_bins * np.arange(len(H) + 1)
    return sparse.csr_array(entries, (len(H), len(deaths)))


def shared_matrix(at: GroupInformation, own: GroupRisks) -> Array:
    """Return ``M``, from the sums ``(S0, S1)`` and ``(D0, D1)`` whose covariates are the groups' indicators."""
    sets, deaths = at.rows.risksets, at.likelihood.deaths
    n_slots = len(sets.slots)
    width = 1 + own.n_groups
    check_size(3 * n_slots * width, f"The risks of {own.n_groups} groups at each event time", "Round the times.")

    def risk_by(slot: Array) -> Array:
        """Sum ``w r`` by slot and group, after an empty column for the total. Slot -1 is dropped."""
        cells = np.bincount((slot + 1) * width + own.group + 1, own.risk, (n_slots + 1) * width)
        return cells.reshape(-1, width)[1:]

    at_risk = sets.slots.running(risk_by(sets.exit) - risk_by(sets.entry), backward=True)
    at_risk[:, 0] = sets.at_risk(at.weighted_risk)  # S0
    dying = risk_by(sets.death_slot)[deaths.tied_slots]
    dying[:, 0] = sets.deaths(at.weighted_risk)[deaths.tied_slots]  # D0
    return SlotTerms(at_risk, dying, deaths).mean_products()


class _Steps(NamedTuple):
    """Each group's ``S1`` as a step function: it holds from ``slot`` until the group's next step."""

    key: Array  # `_keys` of the group and the slot, in rising order
    group: Array
    slot: Array
    S1: Array


def _n_keys(at: GroupInformation) -> int:
    """Return the number of keys for each group: one for each slot, and one for after the last."""
    return len(at.rows.risksets.slots) + 1


def _keys(at: GroupInformation, group: Array, slot: Array) -> Array:
    """Return numbers that rise with the group and then with the slot."""
    return group * _n_keys(at) + slot


def _steps(at: GroupInformation, own: GroupRisks) -> _Steps:
    """Add each row's ``w r`` to its group in its first slot, and take it away after its last."""
    first, after_last = at.rows.risksets.span
    changes = np.concatenate([_keys(at, own.group, first), _keys(at, own.group, after_last)])
    key, step_of_change = np.unique(changes, return_inverse=True)
    group, slot = np.divmod(key, _n_keys(at))
    jumps = np.bincount(step_of_change, np.append(own.risk, -own.risk))
    return _Steps(key, group, slot, S1=Slots(time=slot, stratum=group).running(jumps))


def shared_diagonal(at: GroupInformation, own: GroupRisks) -> Array:
    """Return ``diag(M)``, without a table of groups by slots.

    With the ``b0, b1, b2`` of `SlotTerms`, and a group's own risk ``S1`` in the risk set and ``D1`` among the deaths::

        diag(M) = sum over slots of (b0 S1^2 - 2 b1 S1 D1 + b2 D1^2) / S0^2
    """
    risks = _steps(at, own)
    return _breslow_part(at, own, risks) + _efron_part(at, own, risks)


def _breslow_part(at: GroupInformation, own: GroupRisks, risks: _Steps) -> Array:
    """Return each group's sum of ``b0 S1^2 / S0^2``, a step of ``S1`` at a time."""
    before_step = np.append(0, np.cumsum(at.terms.b0 * at.terms.inverse_s0**2))[risks.slot]
    has_next_step = np.diff(risks.group, append=-1) == 0
    during_step = np.where(has_next_step, np.diff(before_step, append=0), 0)
    return np.bincount(risks.group, risks.S1**2 * during_step, own.n_groups)


def _efron_part(at: GroupInformation, own: GroupRisks, risks: _Steps) -> Array:
    """Return each group's sum of ``(b2 D1 - 2 b1 S1) D1 / S0^2``, over the slots in which it has a death."""
    sets, terms = at.rows.risksets, at.terms
    dead = np.flatnonzero(sets.event)
    key, key_of_death = np.unique(_keys(at, own.group[dead], sets.exit[dead]), return_inverse=True)
    group, slot = np.divmod(key, _n_keys(at))
    D1 = np.bincount(key_of_death, own.risk[dead])
    S1 = risks.S1[np.searchsorted(risks.key, key, side="right") - 1]
    parts = (terms.b2[slot] * D1 - 2 * terms.b1[slot] * S1) * D1 * terms.inverse_s0[slot] ** 2
    return group_sums(parts, group, own.n_groups)
