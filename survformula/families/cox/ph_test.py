"""Tests of proportional hazards against coefficients that change as ``b + c g(t)`` [1]_.

Let ``s`` be a slot's sum of weighted Schoenfeld residuals [2]_, ``V`` what it adds to the information, and ``C`` the
covariance of the estimate of ``b``. At ``c = 0`` the scores and the blocks of the information are sums over slots::

    U_b = sum of s        I_cb = sum of g V
    U_c = sum of g s      I_cc = sum of g^2 V

The score test refers the efficient score to its variance, which is a Schur complement::

    score    = U_c  - I_cb C U_b
    variance = I_cc - I_cb C I_cb'

Under sampling weights the information is no variance. With a row's score residuals ``u_b`` and ``u_c``, whose weighted
sums are ``U_b`` and ``U_c``, the variance is then the sandwich of its influence on the efficient score::

    influence = u_c - I_cb C u_b

References
----------
.. [1] Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on weighted
   residuals. Biometrika, 81, 515-526.
.. [2] Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model. Biometrika, 69, 239-241.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import dense
from survformula.numerics.linalg import weighted_gram
from survformula.numerics.risksets import at_slots

from .likelihood import exposure
from .residuals import CoxState


class EfficientScore(NamedTuple):
    """The score for ``c`` at zero, and its variance once ``b`` is estimated."""

    score: Array
    variance: Array
    unadjusted_variance: Array  # I_cc, the variance if b were known
    influence: Callable[[], Array]  # computes that of each row on the score


def slot_scores(state: CoxState) -> Array:
    """Return ``s`` in each slot: the sum of ``w x`` over its deaths, less that of ``(W / d) m(l)``."""
    rows = state.rows
    terms = state.terms
    s = rows.sums_by(rows.risksets.death_slot, len(terms.a0), rows.weight)[:, 1:]
    s -= terms.combined(terms.a0, terms.a1)
    return s


def unit_range(g: Array) -> Array:
    """Return ``g`` moved into [0, 1], which changes no test and leaves no negative factor."""
    return (g - g.min()) / (np.ptp(g) or 1.0)


def efficient_score(state: CoxState, covariance: Array, g: Array) -> EfficientScore:
    """Return the module's score and variance. ``g`` has a value for each slot, and ``covariance`` is ``C``."""
    g = unit_range(g)
    s = slot_scores(state)
    U_b = s.sum(axis=0)
    U_c = g @ s
    I_cb = weighted_information(state, g)
    I_cc = weighted_information(state, g * g)
    projection = I_cb @ covariance
    return EfficientScore(
        score=U_c - projection @ U_b,
        variance=I_cc - projection @ I_cb,
        unadjusted_variance=I_cc,
        influence=lambda: trend_residuals(state, g) - state.score() @ projection.T,
    )


def trend_residuals(state: CoxState, g: Array) -> Array:
    """Return ``u_c``: the score residuals of `residuals`, with each slot's part multiplied by ``g``."""
    rows, terms = state.rows, state.terms
    sets, g_column = rows.risksets, g[:, None]
    x = dense(rows.X) - rows.center
    H = exposure(sets, g * terms.hazard, g * terms.tie_correction, terms.hazard)
    u = exposure(sets, g_column * terms.hazard_gradient(), g_column * terms.tie_correction_gradient(), terms.hazard)
    of_death = at_slots(g_column, sets.death_slot) * (x - at_slots(terms.event_means(), sets.death_slot))
    return of_death - state.risk[:, None] * (H[:, None] * x - u)


def weighted_information(state: CoxState, factor: Array) -> Array:
    """Return the sum of ``factor V``, for a factor >= 0 in each slot."""
    rows = state.rows
    terms = state.terms
    H = exposure(rows.risksets, factor * terms.hazard, factor * terms.tie_correction)
    return weighted_gram(rows.X, rows.center, rows.weight * state.risk * H) - terms.mean_products(factor)


def grambsch_therneau(state: CoxState, covariance: Array, g: Array) -> tuple[Array, float]:
    """Return the statistics of 1994 for each column and overall, which take ``V / W`` to be the same in all slots.

    With ``g`` centred at its mean over the deaths, and ``scale = sum(W) / sum(W g^2)``::

        column j = scale (C U_c)[j]^2 / C[j, j]
        overall  = scale U_c' C U_c
    """
    W = state.terms.deaths.weight
    g = g - np.average(g, weights=W)
    U_c = g @ slot_scores(state)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = W.sum() / (W @ g**2)
        by_column = scale * (covariance @ U_c) ** 2 / np.diag(covariance)
        overall = float(scale * U_c @ covariance @ U_c)
    return by_column, overall
