"""The penalty ``p(b, tau)`` on a group's log frailty ``b``, where ``tau = log(theta)``.

For log-normal frailties it is the log density, without its constant (Ripatti and Palmgren, 2000)::

    p = -b^2 / (2 theta)

For the others, with ``z = exp(b)``, the group's ``D`` events and ``phi`` as in `families.frailty.laws`::

    p = min over S of  phi(D, S, tau) + S z - D b

As ``phi`` is convex in ``S``, the maximum over ``b`` of the penalised partial likelihood with Breslow's ties is then,
up to a constant, the likelihood with the frailties integrated out and the baseline profiled out. For the gamma law this
``p`` is ``(b - z) / theta`` plus terms free of ``b``, which is the penalty of Therneau et al. (2003).

References
----------
Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial likelihood.
Biometrics, 56, 1016-1022.

Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty. Journal of
Computational and Graphical Statistics, 12, 156-175.
"""

import numpy as np

from survformula._typing import Array
from survformula.numerics.jets import Jet
from survformula.regression.frailty.laws import LOG_THETA, TOTAL, Law

# A jet of the penalty has the variables LOG_FRAILTY and LOG_THETA.
LOG_FRAILTY = 0


def normal_penalty(b: Array, log_theta: float) -> Jet:
    """Return ``p = -b^2 / (2 theta)`` for each group."""
    b_squared = Jet(b**2, {LOG_FRAILTY: 2 * b}, {(LOG_FRAILTY, LOG_FRAILTY): 2.0})
    return b_squared * (-Jet.variable(log_theta, LOG_THETA)).exp() * -0.5


def conjugate_penalty(law: Law, deaths: Array, b: Array, log_theta: float) -> Jet:
    """Return ``p = min over S of phi + S z - D b`` for each group.

    At the minimum ``phi_S = -z``, where a subscript is a derivative. So the first derivatives of ``p`` are those at a
    fixed ``S``, and the second ones use ``dS/db = -z / phi_SS`` and ``dS/dtau = -phi_Stau / phi_SS``.
    """
    z = np.exp(b)
    S = law.total_for(deaths, z, np.exp(log_theta))
    phi = law.log_mean(deaths, Jet.variable(S, TOTAL), Jet.variable(log_theta, LOG_THETA))
    phi_SS = phi.slope(TOTAL, TOTAL)
    phi_Stau = phi.slope(TOTAL, LOG_THETA)
    first = {LOG_FRAILTY: S * z - deaths, LOG_THETA: phi.slope(LOG_THETA)}
    second = {
        (LOG_FRAILTY, LOG_FRAILTY): S * z - z**2 / phi_SS,
        (LOG_FRAILTY, LOG_THETA): -z * phi_Stau / phi_SS,
        (LOG_THETA, LOG_THETA): phi.slope(LOG_THETA, LOG_THETA) - phi_Stau**2 / phi_SS,
    }
    return Jet(phi.value + S * z - deaths * b, first, second)
