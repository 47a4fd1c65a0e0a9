"""Firth's penalty [1]_, which keeps every estimate of a Cox model finite [2]_.

With ``I`` the information, and ``A`` its inverse held fixed::

    penalised loglik   = loglik + log det(I) / 2
    penalised gradient = gradient + (gradient of trace(A I)) / 2

In the symbols of `likelihood`, ``I`` is the sum of ``W / d`` times the covariance of ``x`` in the risk set of each of
Efron's steps. The derivative of a covariance is a third central moment, so with ``E`` the mean in that risk set and
``m = m(l)``::

    gradient of trace(A I) = sum of (W / d) E[(x - m) (x - m)' A (x - m)]
                           = sum over rows of  w e (x'A x) x  -  2 w r (x'A u) x  -  w r (x'A x) u
                             +  2 sum of (W / d) m (m'A m)

Here ``u`` is minus the gradient of the row's cumulative hazard ``H``.

References
----------
.. [1] Firth, D. (1993). Bias reduction of maximum likelihood estimates. Biometrika, 80, 27-38.
.. [2] Heinze, G. and Schemper, M. (2001). A solution to the problem of monotone likelihood in Cox regression.
   Biometrics, 57, 114-119.
"""

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import dense
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import Objective, Point

from .likelihood import PartialLikelihood, SlotTerms, row_cumhaz
from .residuals import CoxState

_DIFFERENCE_STEP = 1e-4  # in the linear predictor


class Penalised:
    """A log-likelihood plus Firth's penalty over the ``free`` columns. Its information is the unpenalised one."""

    def __init__(self, likelihood: Objective, free: Array, reach: Array) -> None:
        self.likelihood = likelihood
        self.free = free
        self.reach = reach

    def __call__(self, beta: Array) -> Point:
        """Return the penalised point, whose log-likelihood is minus infinity unless ``det(I) > 0``."""
        point = self.likelihood(beta)
        sign, log_determinant = np.linalg.slogdet(point.information[np.ix_(self.free, self.free)])
        if not point.is_finite() or sign <= 0:
            return Point(-np.inf, point.gradient, point.information, point.magnitude)
        A = invert_positive(point.information, self.free)
        if isinstance(self.likelihood, PartialLikelihood):
            trace_gradient = _trace_gradient(CoxState.in_tiers(self.likelihood, beta), A)
        else:
            trace_gradient = self._trace_differences(beta, A)
        loglik = point.loglik + log_determinant / 2
        gradient = point.gradient + trace_gradient / 2
        return Point(loglik, gradient, point.information, point.magnitude)

    def _trace_differences(self, beta: Array, A: Array) -> Array:
        """Return the gradient of ``trace(A I)`` by central differences, where third derivatives are not coded."""
        gradient = np.zeros(len(beta))
        for j in np.flatnonzero(self.free):
            step = np.zeros(len(beta))
            step[j] = _DIFFERENCE_STEP / self.reach[j]
            change = self.likelihood(beta + step).information - self.likelihood(beta - step).information
            gradient[j] = np.sum(A * change) / (2 * step[j])
        return gradient


def _trace_gradient(state: CoxState, A: Array) -> Array:
    """Return the gradient of ``trace(A I)``, by the module's formula."""
    rows = state.rows
    terms = state.terms
    x = dense(rows.X) - rows.center
    u = row_cumhaz(rows.risksets, terms.hazard_gradient(), terms.tie_correction_gradient(), guide=terms.hazard)
    xA = x @ A
    xAx = _row_dots(x, xA)
    weighted_risk = rows.weight * state.risk
    of_x = rows.weight * state.expected * xAx - 2 * weighted_risk * _row_dots(xA, u)
    of_u = weighted_risk * xAx
    return of_x @ x - of_u @ u + 2 * _cubed_means(terms, A)


def _cubed_means(terms: SlotTerms, A: Array) -> Array:
    """Return the sum of ``(W / d) m (m'A m)`` over slots and Efron's steps.

    As ``m = (mean - f dying) / q``, a step adds ``c mean - f c dying``, where::

        c = (W / d) (mean'A mean - 2 f mean'A dying + f^2 dying'A dying) / q^3
    """
    tied = terms.tied
    W = terms.deaths.weight
    mean_A = terms.mean @ A
    mean_A_mean = _row_dots(mean_A, terms.mean)
    mean_A_dying = _row_dots(mean_A[tied], terms.dying)
    dying_A_dying = _row_dots(terms.dying @ A, terms.dying)

    # From here an array has an entry for each step of each tied slot, and ``slot`` numbers the tied slots.
    d = terms.deaths.count[tied].astype(int)
    slot = np.repeat(np.arange(len(tied)), d)
    first_step = np.cumsum(d) - d
    f = (np.arange(len(slot)) - first_step[slot]) / d[slot]
    q = 1 - f * terms.dying_share[slot]
    c = (mean_A_mean[tied][slot] - 2 * f * mean_A_dying[slot] + f**2 * dying_A_dying[slot]) / q**3
    c *= (W[tied] / d)[slot]

    of_mean = W * mean_A_mean  # the sum of c where f = 0
    of_mean[tied] = np.bincount(slot, c, len(tied))
    of_dying = np.bincount(slot, f * c, len(tied))
    return of_mean @ terms.mean - of_dying @ terms.dying


def _row_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each row of ``left`` with the same row of ``right``."""
    return np.einsum("ij,ij->i", left, right)
