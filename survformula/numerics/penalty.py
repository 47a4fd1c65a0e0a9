"""A quadratic penalty on some parameters ``b``, and what it costs in degrees of freedom [1]_::

    penalised loglik = loglik - b'P b / 2
    V  = (I + P)^-1                     the model-based covariance, which allows for the penalty's bias
    V2 = V I V = V - V P V              the variance of the estimates over repeated samples
    df = trace(V[t, t]^-1 V2[t, t])     of the parameters t of a term

References
----------
.. [1] Gray, R. J. (1992). Flexible methods for analyzing survival data using splines, with applications to breast
   cancer prognosis. Journal of the American Statistical Association, 87, 942-951.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survformula._typing import Array

from .linalg import solve_positive
from .newton import Objective, Point


@dataclass(frozen=True, eq=False)
class Penalty:
    """``P`` has the ``blocks`` on its diagonal, each with its parameters. Without any it is false, and does nothing."""

    blocks: Sequence[tuple[slice, Array]] = ()

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def matrix(self, size: int) -> Array:
        """Return the penalty matrix ``P``."""
        P = np.zeros((size, size))
        for own, block in self.blocks:
            P[own, own] = block
        return P

    def gradient(self, b: Array) -> Array:
        """Return the penalty's gradient ``P b``."""
        gradient = np.zeros(len(b))
        for own, block in self.blocks:
            gradient[own] = block @ b[own]
        return gradient

    def value(self, b: Array) -> float:
        """Return ``b'P b / 2``."""
        return sum(float(b[own] @ block @ b[own]) for own, block in self.blocks) / 2

    def taken_from(self, point: Point, b: Array) -> Point:
        """Return the penalised point at ``b``."""
        if not self:
            return point
        P = self.matrix(len(b))
        magnitude = None if point.magnitude is None else point.magnitude + np.diag(P)
        return Point(point.loglik - self.value(b), point.gradient - self.gradient(b), point.information + P, magnitude)

    def on(self, objective: Objective) -> Objective:
        """Return the penalised log-likelihood."""
        return _Penalised(objective, self) if self else objective

    def bias(self, V: Array) -> Array:
        """Return ``V P V``, the mean square of the bias, which is what ``V`` has more than ``V2``."""
        return sum((V[:, own] @ block @ V[own] for own, block in self.blocks), np.zeros(V.shape))


NO_PENALTY = Penalty()


@dataclass(frozen=True)
class _Penalised:
    objective: Objective
    penalty: Penalty

    def __call__(self, b: Array) -> Point:
        return self.penalty.taken_from(self.objective(b), b)


def effective_df(V: Array, bias: Array, columns: Sequence[int]) -> float:
    """Return the ``df`` of a term's estimable parameters."""
    own = np.ix_(columns, columns)
    return len(columns) - float(np.trace(solve_positive(V[own], bias[own])))
