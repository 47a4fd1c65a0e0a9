"""The one delta method, and its use for the difference or the ratio of two estimates.

An estimate has the derivative ``v`` by the parameters, whose covariance is ``C``. If it depends on nothing else::

    variance = v' C v

An estimate that also depends on a nonparametric baseline gets its variance from `baselines`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survformula._errors import choose
from survformula._typing import Array
from survformula.numerics.cumulative import BaselineTerms, Cumulative

from .uncertainty import Inference

_NEGLIGIBLE_GRADIENT = 1e-6


def through_parameters(v: Array, C: Array) -> Array:
    """Return ``v' C v`` for each row of ``v``. A parameter that either of them leaves out plays no part."""
    width = min(v.shape[1], len(C))
    v, C = v[:, :width], C[:width, :width]
    variance = np.einsum("ij,ij->i", v @ np.nan_to_num(C), v)
    # A parameter without a variance spoils the estimates that depend on it, and no others.
    variance[np.abs(v[:, np.isnan(np.diag(C))]).sum(axis=1) > _NEGLIGIBLE_GRADIENT] = np.nan
    return variance


class DeltaMethod(Protocol):
    """Turns the derivatives of some estimates into their variances."""

    def variance(self, v: Array, terms: BaselineTerms | None = None) -> Array:
        """Return the variance of each estimate, given its row of ``v`` and its ``terms`` in any baseline."""


@dataclass(frozen=True)
class ParameterErrors:
    """The `DeltaMethod` of a model whose curves depend on its parameters alone."""

    covariance: Array

    def variance(self, v: Array, terms: BaselineTerms | None = None) -> Array:
        """Return ``v' C v``."""
        return through_parameters(v, self.covariance)


def standard_errors(curves: Cumulative, delta: DeltaMethod) -> Array:
    """Return the standard error of each point of some curves."""
    assert curves.gradient is not None
    if not curves.value.size:
        return np.empty(curves.value.shape)
    v = curves.gradient.reshape(curves.value.size, -1)
    variance = delta.variance(v, None if curves.baseline is None else curves.baseline.flattened())
    return np.sqrt(np.maximum(variance, 0)).reshape(curves.value.shape)


class Contrast(NamedTuple):
    """``value`` is a difference or a log ratio, and ``slopes`` are its derivatives by the two estimates."""

    is_ratio: bool
    value: Array
    slopes: tuple[Array, Array]

    @classmethod
    def of(cls, kind: str, later: Array, first: Array) -> "Contrast":
        """Compare ``later`` with ``first``."""
        if choose("kind", kind, ("difference", "ratio")) == "difference":
            return cls(False, later - first, (np.ones_like(later), -np.ones_like(first)))
        with np.errstate(all="ignore"):
            return cls(True, np.log(later / first), (1 / later, -1 / first))

    def columns(self, variance: Array, alpha: float, inference: Inference) -> dict[str, Array]:
        """Return ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, given the variance of `value`."""
        with np.errstate(all="ignore"):
            se = np.sqrt(np.maximum(variance, 0))
            pvalue, margin = inference.pvalue(self.value / se), inference.margin(se, alpha)
            estimate, lower, upper = self.value, self.value - margin, self.value + margin
            if self.is_ratio:
                estimate, lower, upper = np.exp([estimate, lower, upper])
                se = estimate * se
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "pvalue": pvalue}
