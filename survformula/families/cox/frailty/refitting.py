"""What both engines of a Cox model with frailties do alike under new weights."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.formula.sample import SurvivalData
from survformula.numerics.newton import Estimate, maximize
from survformula.numerics.penalty import Penalty
from survformula.numerics.refit import identified
from survformula.regression.frailty.search import natural


@dataclass(frozen=True)
class GroupedFitter:
    """Fits under any weights. An outermost group that is drawn twice has the weight 2, which makes it two groups."""

    rows: CoxRows
    data: SurvivalData
    efron: bool
    reach: Array
    of_terms: Penalty
    held_theta: float | None

    def reweighted(self, counts: Array, factors: Array | float) -> CoxRows:
        """Return the rows with these frequencies, and with their sampling weights times ``factors``."""
        sampling = 1.0 if self.data.weights is None else self.data.weights * factors
        return replace(self.rows, count=counts, weight=counts * sampling)

    def without_effects(
        self, partial: PartialLikelihood, candidates: Array, start: Array | None = None
    ) -> tuple[Estimate, Array]:
        """Return the plain Cox fit, and the columns that keep their meaning; see `identified`."""
        zero, likelihood = np.zeros(len(candidates)), self.of_terms.on(partial)
        with np.errstate(all="ignore"):
            free, same = identified(likelihood(zero), candidates, self.reach)
        return maximize(likelihood, zero if start is None else start * free, self.reach, free=free), same

    def refitted(self, full: Estimate, counts: Array, factors: Array | float) -> tuple[Estimate, Array]:
        """Return a replicate's estimate, with the log variances last, and the columns that keep their meaning."""
        raise NotImplementedError


@dataclass(frozen=True)
class GroupedRefit:
    """Refits under new frequency weights, and returns the coefficients followed by the auxiliary parameters."""

    fitter: GroupedFitter
    full: Estimate

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, None]:
        n = len(self.fitter.reach)
        try:
            joint, same = self.fitter.refitted(self.full, counts, factors)
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(n + len(self.full.params), np.nan), None
        values = np.where(np.append(same, joint.estimable[n:]) & joint.converged, joint.limits(), np.nan)
        return np.append(values[:n], natural(values, len(values) - n)), None
