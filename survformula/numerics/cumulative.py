"""A predicted cumulative hazard, with the derivatives that its standard error needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._typing import Array


class BaselineTerms(NamedTuple):
    """The derivatives of some estimates by the values of a nonparametric baseline, which has ``q`` curves.

    Each estimate has ``m`` terms. A term has its ``slot`` (..., m), which is -1 for the zero before the first, and a
    ``factor`` (..., m, q) for the value of each curve in that slot.
    """

    slot: Array
    factor: Array

    def flattened(self) -> "BaselineTerms":
        """Return the terms with a single axis of estimates, and without those that no estimate has."""
        m, q = self.factor.shape[-2:]
        slot, factor = self.slot.reshape(-1, m), self.factor.reshape(-1, m, q)
        if m == 1 or (is_used := (slot >= 0).any(axis=0)).all():
            return BaselineTerms(slot, factor)
        return BaselineTerms(slot[:, is_used], factor[:, is_used])


@dataclass
class Cumulative:
    """``value`` is rows x times. ``gradient`` has a third axis for the parameters, with the ``baseline`` held fixed."""

    value: Array
    gradient: Array | None = None
    baseline: BaselineTerms | None = None

    def through(self, value: Array, slope: Array) -> "Cumulative":
        """Return a function of these curves by the chain rule, given its ``value`` and its ``slope``."""
        gradient = None if self.gradient is None else self.gradient * slope[..., None]
        if (terms := self.baseline) is None:
            return Cumulative(value, gradient)
        return Cumulative(value, gradient, BaselineTerms(terms.slot, terms.factor * slope[..., None, None]))

    def since_first(self) -> "Cumulative":
        """Return the growth since the first time, at each of the others."""
        value = self.value[:, 1:] - self.value[:, :1]
        gradient = None if self.gradient is None else self.gradient[:, 1:] - self.gradient[:, :1]
        if self.baseline is None:
            return Cumulative(value, gradient)
        slot, factor = self.baseline
        first_slot, first_factor = (np.repeat(each[:, :1], value.shape[1], axis=1) for each in (slot, factor))
        slot, factor = np.append(slot[:, 1:], first_slot, axis=2), np.append(factor[:, 1:], -first_factor, axis=2)
        return Cumulative(value, gradient, BaselineTerms(slot, factor))

    def summed(self, first_rows: Array) -> "Cumulative":
        """Return the sum over each run of neighbouring rows, given where the runs begin."""
        value = np.add.reduceat(self.value, first_rows)
        gradient = None if self.gradient is None else np.add.reduceat(self.gradient, first_rows)
        if self.baseline is None:
            return Cumulative(value, gradient)
        sizes = np.diff(first_rows, append=len(self.value))
        rows = first_rows[:, None] + np.arange(sizes.max())
        is_padding = rows >= (first_rows + sizes)[:, None]
        slot, factor = (each[np.where(is_padding, 0, rows)] for each in self.baseline)
        slot[is_padding], factor[is_padding] = -1, 0
        slot, factor = slot.swapaxes(1, 2), factor.swapaxes(1, 2)  # so that a run's rows are among the terms
        terms = BaselineTerms(slot.reshape(*value.shape, -1), factor.reshape(*value.shape, -1, factor.shape[-1]))
        return Cumulative(value, gradient, terms)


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
        """Linearise curves from the gradient of every point, in a model without a nonparametric baseline."""
        gradient = curves.gradient
        assert gradient is not None
        return cls(curves.value, lambda A: np.einsum("it,itj->tj", A, gradient))


class RiskKey(NamedTuple):
    """What a row's curve depends on, within its stratum: about its ``log_risk``, and any further ``columns``."""

    log_risk: Array
    columns: Array | None = None
