"""A predicted cumulative hazard, with what its standard error needs.

By the delta method, with ``C`` the covariance of the parameters::

    standard error^2 = variance + gradient' C gradient

The first term is that of a nonparametric baseline, as in the Cox model [1]_. A parametric model has the second alone.

References
----------
.. [1] Tsiatis, A. A. (1981). A large sample study of Cox's regression model. Annals of Statistics, 9, 93-108.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._typing import Array

_NEGLIGIBLE_GRADIENT = 1e-6


@dataclass
class Cumulative:
    """``value`` is rows x times, and ``gradient`` has a third axis for the parameters.

    ``variance`` is what remains when the parameters are known.
    """

    value: Array
    gradient: Array | None = None
    variance: Array | None = None

    def mapped(self, function: Callable[[Array], Array]) -> "Cumulative":
        """Apply a selection, or a sum over disjoint stretches of time, to every part."""
        return Cumulative(
            value=function(self.value),
            gradient=None if self.gradient is None else function(self.gradient),
            variance=None if self.variance is None else function(self.variance),
        )

    def since_first(self) -> "Cumulative":
        """Return the growth since the first time, at each of the others."""
        return self.mapped(lambda part: part[:, 1:] - part[:, :1])

    def standard_error(self, covariance: Array) -> Array:
        """Return ``sqrt(variance + gradient' C gradient)``."""
        total = np.zeros(self.value.shape) if self.variance is None else self.variance
        if self.gradient is not None and self.gradient.size:
            n_parameters = self.gradient.shape[-1]
            gradient = self.gradient.reshape(-1, n_parameters)
            C = covariance[:n_parameters, :n_parameters]  # a frailty variance may play no part
            from_parameters = np.einsum("ij,ij->i", gradient @ np.nan_to_num(C), gradient)
            # A coefficient without finite replicates spoils the curves that depend on it, and no others.
            is_unknown = np.isnan(np.diag(C))
            from_parameters[np.abs(gradient[:, is_unknown]).sum(axis=1) > _NEGLIGIBLE_GRADIENT] = np.nan
            total = total + from_parameters.reshape(self.value.shape)
        return np.sqrt(np.maximum(total, 0))


class Linearised(NamedTuple):
    """Cumulative hazards ``H``, as rows x times, with the gradient of any weighted sum of them over the rows.

    Given weights ``A`` of the same shape, ``gradient_of_sum`` has a row for each time. Its first ``n_baseline`` columns
    are by the values of a nonparametric baseline at that time, and the rest by the parameters.
    """

    value: Array
    gradient_of_sum: Callable[[Array], Array]
    n_baseline: int = 0

    @classmethod
    def of(cls, curves: Cumulative) -> "Linearised":
        """Take it from the gradient of every point, in a model without such a baseline."""
        gradient = curves.gradient
        assert gradient is not None
        return cls(curves.value, lambda A: np.einsum("it,itj->tj", A, gradient))


class RiskKey(NamedTuple):
    """What a row's curve depends on, within its stratum: about its ``log_risk``, and any further ``columns``."""

    log_risk: Array
    columns: Array | None = None
