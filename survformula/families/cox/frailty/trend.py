"""The score test of proportional hazards after a frailty fit.

The trends ``c`` of `cox.ph_test` join the parameters of `likelihood`, at zero, and the log frailties ``b`` are profiled
out. With ``B_c`` the Cox information between ``b`` and ``c``, the profile's information has the blocks::

    R_c  = C^-1 B_c
    J_cc = I_cc - B_c' R_c
    J_cp = (I_cb, 0) - B_c' R

A row's part of the profile's score for ``c`` is ``u_c`` less its part of ``R_c' U_b``.

A frailty makes hazard ratios fade as a trend does, so taking ``b`` or ``tau`` as known overstates the variance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survformula._typing import Array
from survformula.families.cox.ph_test import (
    slot_scores,
    standardised,
    trend_residuals,
    weighted_information,
)
from survformula.families.cox.residuals import CoxState
from survformula.inference.score_tests import EfficientScore

from . import errors


def efficient_score(
    fit: errors.Profiled, V: Array, of_penalty: Array, g: Array, scores: Callable[[], Array]
) -> EfficientScore:
    """Return the score for ``c``, given the covariance ``V`` of ``params`` and each row's ``scores`` for those.

    ``g`` has a value for each slot, and ``of_penalty`` is the gradient of any penalty on the coefficients.
    """
    at = fit.at
    state = CoxState(fit.rows, at.risk, fit.partial.slot_terms(at.weighted_risk))
    g, s = standardised(g, state.terms.deaths.weight), slot_scores(state)
    B_c = at.with_trends(state.terms, g)
    R_c, residual = at.solve(B_c, fit.penalty_information, tolerance=1e-8)
    I_cc, n_variances = weighted_information(state, g * g), len(V) - s.shape[1]
    score = EfficientScore.of(
        U_c=g @ s,
        U_b=np.pad(s.sum(axis=0) - of_penalty, (0, n_variances)),
        I_cc=I_cc - B_c.T @ R_c - R_c.T @ residual,
        I_cb=np.pad(weighted_information(state, g), ((0, 0), (0, n_variances))) - B_c.T @ fit.R,
        C=V,
        by_row=lambda: (trend_residuals(state, g) - errors.scores_along(fit, R_c), scores()),
    )
    return replace(score, gross=I_cc)
