"""The difference or the ratio of two estimates, by the delta method. A ratio's test and limits are those of its log."""

from typing import NamedTuple

import numpy as np

from survformula._errors import choose
from survformula._typing import Array

from .uncertainty import Inference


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
