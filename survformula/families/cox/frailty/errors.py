"""How the estimated frailties carry over into the scores and the baseline of a Cox model.

The symbols are those of `likelihood`. As ``b`` follows the parameters, the log risk of a row of group ``g`` has the
total derivative::

    d log r / dparams = (x, 0) - R[g]

With these as covariates, the Cox formulas give the score residuals and the gradient of the baseline hazard.

Given the parameters, ``b`` still has the covariance ``C^-1``, from the penalised information (Therneau et al., 2003).
That adds ``G' C^-1 G`` to the covariance of the baseline, whose derivative by ``b`` is ``-G``. It is carried by the few
columns ``V`` of `uncertain_directions`, which act as covariates whose coefficients have independent errors of variance
1. Many strata would need too many, and are left to `strata_errors`.

References
----------
Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty. Journal of
Computational and Graphical Statistics, 12, 156-175.

The score test of proportional hazards after a frailty fit.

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
from typing import Protocol

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array
from survformula.families.cox.frailty.curvature import FrailtyGroups
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.families.cox.ph_test import slot_scores, standardised, trend_residuals, weighted_information
from survformula.families.cox.residuals import CoxState
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.coded import dense

from .curvature import GroupInformation, Penalty
from .strata import time_bins

MOST_DIRECTIONS = 64
_LEAST_TIME_BINS, _MOST_TIME_BINS = 4, 12
_COLUMNS_PER_SWEEP = 8  # a sweep holds a table of rows by columns


class Profiled(Protocol):
    """A penalised likelihood at its estimate; see `FrailtyLikelihood`. ``R`` ends in a column for each ``tau``."""

    rows: CoxRows
    partial: PartialLikelihood
    groups: FrailtyGroups
    at: GroupInformation
    R: Array

    @property
    def penalty_information(self) -> Penalty:
        """The penalty's part of the information about the log frailties, ``C - H``."""

    def penalty_slopes(self) -> tuple[Array, Array]:
        """Return each group's ``p_b``, and groups x levels of its ``p_tau``."""


def effective_state(fit: Profiled, more: Array) -> CoxState:
    """Return the fit as a Cox model with the covariates ``(x, 0) - R[g]``, followed by ``more[g]``."""
    rows = fit.rows
    columns = np.hstack([-fit.R, more]).take(fit.groups.codes, axis=0)
    columns[:, : rows.X.shape[1]] += dense(rows.X) - rows.center
    effective_rows = replace(rows, X=columns, center=np.zeros(columns.shape[1]))
    return CoxState(effective_rows, fit.at.risk, fit.at.slot_terms(columns), fit.at.tiers)


def scores(fit: Profiled) -> Array:
    """Return each row's gradient, without its weight.

    That is its score residual in `effective_state`, plus an equal share of the total derivative of its group's
    penalty, ``(0, p_tau) - p_b R[g]``.
    """
    p_b, p_tau = fit.penalty_slopes()
    of_penalty = -fit.R * p_b[:, None]
    of_penalty[:, -p_tau.shape[1] :] += p_tau
    return effective_state(fit, more=np.empty((len(p_b), 0))).score() + shared_out(fit, of_penalty)


def scores_along(fit: Profiled, directions: Array) -> Array:
    """Return each row's part of ``directions' U_b``, without its weight."""
    columns = directions.take(fit.groups.codes, axis=0)
    rows = replace(fit.rows, X=columns, center=np.zeros(columns.shape[1]))
    p_b, _ = fit.penalty_slopes()
    return CoxState(rows, fit.at.risk, fit.at.slot_terms(columns)).score() + shared_out(fit, directions * p_b[:, None])


def through_effects(fit: Profiled, by_b: Array, on_params: Array) -> Array:
    """Return each row's influence on a function of ``b``, given its slope and the influence on the parameters."""
    direction = fit.at.solve(by_b[:, None], fit.penalty_information, tolerance=1e-6).solution
    return scores_along(fit, direction)[:, 0] - on_params @ (by_b @ fit.R)


def shared_out(fit: Profiled, of_groups: Array) -> Array:
    """Give each row an equal share of its group's values."""
    groups = fit.groups
    group_size = np.bincount(groups.codes, fit.rows.weight) / groups.weight
    return (of_groups / group_size[:, None])[groups.codes]


def has_own_directions(fit: Profiled) -> bool:
    """Say whether the groups, or else the strata, are few enough for `uncertain_directions`."""
    n_strata = len(np.unique(fit.rows.risksets.slots.stratum))
    return fit.at.n_groups <= MOST_DIRECTIONS or n_strata * _LEAST_TIME_BINS <= MOST_DIRECTIONS


def uncertain_directions(fit: Profiled) -> Array:
    """Return groups x directions ``V``, with ``V' C V = I``.

    For few groups ``V`` is square, so ``V V' = C^-1``. For many it spans ``C^-1 G``, for the baseline's growth in up to
    a dozen bins of time in each stratum. Then ``G' V V' G = G' C^-1 G``: the baseline's error is right at the ends of
    the bins, and close between them.
    """
    at, penalty_information = fit.at, fit.penalty_information
    if at.n_groups <= MOST_DIRECTIONS:
        basis = np.eye(at.n_groups)
    else:
        bins = _time_bins(at)
        check_size(4 * len(at.group) * (int(bins.max()) + 1), "The errors of so many baselines", "Use fewer strata.")
        G = at.hazard_slopes(np.eye(bins.max() + 1)[bins])
        basis = np.linalg.qr(at.solve(G, penalty_information, tolerance=1e-4).solution).Q
    parts = np.array_split(basis, max(basis.shape[1] // _COLUMNS_PER_SWEEP, 1), axis=1)
    C_basis = np.hstack([at.times(np.ascontiguousarray(part), penalty_information) for part in parts])
    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ C_basis)
    return basis @ eigenvectors / np.sqrt(eigenvalues)


def _time_bins(at: GroupInformation) -> Array:
    """Return each slot's bin. A stratum's bins hold about equally many deaths."""
    strata, stratum = np.unique(at.rows.risksets.slots.stratum, return_inverse=True)
    n_bins = int(np.clip(MOST_DIRECTIONS // len(strata), _LEAST_TIME_BINS, _MOST_TIME_BINS))
    _, bins = np.unique(stratum * n_bins + time_bins(at, n_bins), return_inverse=True)
    return bins


def efficient_score(
    fit: Profiled, V: Array, of_penalty: Array, g: Array, scores: Callable[[], Array]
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
        by_row=lambda: (trend_residuals(state, g) - scores_along(fit, R_c), scores()),
    )
    return replace(score, gross=I_cc)
