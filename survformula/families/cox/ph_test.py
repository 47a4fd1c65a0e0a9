"""Tests of proportional hazards against coefficients that change as ``b + c g(t)`` [1]_.

Let ``s`` be a slot's sum of weighted Schoenfeld residuals [2]_, ``V`` what it adds to the information.
At ``c = 0`` the scores and the blocks of the information are sums over slots::

    U_b = sum of s        I_cb = sum of g V
    U_c = sum of g s      I_cc = sum of g^2 V

`inference.score_tests` makes the test of them, and of a row's score residuals ``u_b`` and ``u_c``.

References
----------
.. [1] Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on weighted
   residuals. Biometrika, 81, 515-526.
.. [2] Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model. Biometrika, 69, 239-241.
"""

import numpy as np

from survformula._typing import Array
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.coded import dense
from survformula.numerics.linalg import weighted_gram
from survformula.numerics.risksets import at_slots

from .likelihood import row_cumhaz
from .residuals import CoxState


def slot_scores(state: CoxState) -> Array:
    """Return ``s`` in each slot: the sum of ``w x`` over its deaths, less that of ``(W / d) m(l)``."""
    rows = state.rows
    terms = state.terms
    s = rows.sums_by(rows.risksets.death_slot, len(terms.a0), rows.weight)[:, 1:]
    s -= terms.combined(terms.a0, terms.a1)
    return s


def standardised(g: Array, W: Array) -> Array:
    """Return ``g`` with a mean of 0 and a variance of 1 over the deaths, whose weight in each slot is ``W``.

    That changes no test without a penalty. With one, the data then say as much about ``c`` as about ``b``.
    """
    centred = g - np.average(g, weights=W)
    return centred / (np.sqrt(np.average(centred**2, weights=W)) if np.ptp(g) else np.inf)


def efficient_score(state: CoxState, covariance: Array, of_penalty: Array, g: Array) -> EfficientScore:
    """Return the score for ``c``. ``g`` has a value for each slot, and ``of_penalty`` is any penalty's gradient."""
    g, s = standardised(g, state.terms.deaths.weight), slot_scores(state)
    return EfficientScore.of(
        U_c=g @ s,
        U_b=s.sum(axis=0) - of_penalty,
        I_cc=weighted_information(state, g * g),
        I_cb=weighted_information(state, g),
        C=covariance,
        by_row=lambda: (trend_residuals(state, g), state.score()),
    )


def trend_residuals(state: CoxState, g: Array) -> Array:
    """Return ``u_c``: the score residuals of `residuals`, with each slot's part multiplied by ``g``."""
    rows, terms = state.rows, state.terms
    sets, g_column = rows.risksets, g[:, None]
    x = dense(rows.X) - rows.center
    H = row_cumhaz(sets, g * terms.hazard, g * terms.tie_correction, terms.hazard)
    u = row_cumhaz(sets, g_column * terms.hazard_gradient(), g_column * terms.tie_correction_gradient(), terms.hazard)
    of_death = at_slots(g_column, sets.death_slot) * (x - at_slots(terms.event_means(), sets.death_slot))
    return of_death - state.risk[:, None] * (H[:, None] * x - u)


def weighted_information(state: CoxState, factor: Array) -> Array:
    """Return the sum of ``factor V``, for a factor in each slot."""
    if (factor < 0).any():  # the sums below take square roots
        return weighted_information(state, np.maximum(factor, 0)) - weighted_information(state, np.maximum(-factor, 0))
    rows = state.rows
    terms = state.terms
    H = row_cumhaz(rows.risksets, factor * terms.hazard, factor * terms.tie_correction)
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
