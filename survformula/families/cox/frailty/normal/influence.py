"""What Laplace's approximation adds to a row's influence: on each log variance ``tau``, and on the population's scale.

The score for ``tau`` is the derivative, by ``tau`` and the row's weight, of ``L - log det / 2``. In the symbols of
`frailty.laplace`, the determinant's main part is ``F = sum of -k log(a)``. A weight changes it directly, and through
the groups' expected events, which at the maximum are ``E = O - Lambda v``::

    dF = the row's share of -log(a)  -  diag(W)' Lambda dv
    dv = C^-1 dU_v - R dbeta

The rest of the determinant does not grow with the weights. Its part is the same for every row, and is what makes the
scores add up to zero. The derivative by ``tau`` is a central difference.

The scale depends on the groups' cumulative hazards at a frailty of 1, which are ``S = exp(-v) (O - Lambda v) / k``.
"""

import numpy as np

from survformula._typing import Array
from survformula.families.cox.frailty import errors
from survformula.numerics.linalg import invert_positive
from survformula.regression.frailty.quadrature import scale_slopes

from .likelihood import AtEstimate, LaplaceLikelihood, Levels

_DIFFERENCE = 0.1


def determinant_scores(likelihood: LaplaceLikelihood, theta: Array) -> Array:
    """Return rows x levels of ``-dF / 2`` differentiated by each ``tau``, given a likelihood at its maximum."""
    scores = np.zeros((len(likelihood.problem.nesting.codes), len(theta)))
    for level in np.flatnonzero(theta):
        step = _DIFFERENCE * (np.arange(len(theta)) == level)
        above, below = (_by_weights(likelihood, theta * np.exp(each)) for each in (step, -step))
        scores[:, level] = -(above - below) / (4 * _DIFFERENCE)
    return scores


def _by_weights(likelihood: LaplaceLikelihood, theta: Array) -> Array:
    """Return each row's ``dF`` at some variances."""
    levels = Levels.of(likelihood.problem, theta)
    fit = AtEstimate(likelihood.problem, levels, likelihood.maximum(levels))
    precision, E = levels.precision, fit.at.expected
    direct = fit.shares([-np.log(level.a) for level in precision.eliminated(E)]).sum(axis=1, keepdims=True)
    _, W_diagonal = precision.variances(E)
    by_v = -precision.times(W_diagonal[:, None])[:, 0]
    V = np.pad(invert_positive(fit.information, likelihood.free), (0, len(theta)))
    return errors.shared_out(fit, direct)[:, 0] + errors.through_effects(fit, by_v, errors.scores(fit) @ V)


def scale_influence(fit: AtEstimate, theta: Array, D: Array, S: Array, scale: float, on_params: Array) -> Array:
    """Return each row's influence on the log of the scale, given that on the coefficients and the log variances."""
    levels, on_tau = fit.levels, on_params[:, -len(theta) :]
    slopes = scale_slopes(levels.nesting, theta[theta > 0], D, S, levels.weights[0], scale)
    by_pull = -slopes.by_total * np.exp(-fit.state.v) / levels.weights[-1]  # the pull is Lambda v
    by_v = levels.precision.times(by_pull[:, None])[:, 0] - slopes.by_total * S
    through_tau = on_tau[:, theta > 0] @ slopes.by_log_theta + on_tau @ (by_pull @ fit.with_log_variances())
    direct = errors.shared_out(fit, fit.shares([slopes.by_weight]))[:, 0]
    return direct + through_tau + errors.through_effects(fit, by_v, on_params)
