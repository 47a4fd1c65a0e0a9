"""A fitted model with a full likelihood. Its auxiliary parameters are the inner ones."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from survformula._errors import UndefinedError, quietly
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.fitted import Refit
from survformula.inference.influence import Influence, RowInfluence
from survformula.numerics.coded import Matrix
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.newton import Estimate
from survformula.numerics.risksets import RiskSets
from survformula.regression.fitting.fit import LikelihoodFit, LikelihoodKind, Ratio

from .fitter import HazardRefit
from .specification import HazardSpecification

Spec = TypeVar("Spec", bound=HazardSpecification)
Spec_co = TypeVar("Spec_co", bound=HazardSpecification, covariant=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardFit(LikelihoodFit, Generic[Spec_co]):
    """``estimate`` is as users see it, and ``inner`` as the solver found it."""

    spec: Spec_co
    inner: Estimate

    @property
    def baseline_params(self) -> Array:
        """The inner parameters of the hazard at a frailty of 1."""
        return self.inner.params

    def _of_design(self, mask: Array) -> Array:
        """Extend a mask over the design's columns to all parameters."""
        return np.pad(mask, (0, len(self.estimate.params) - len(mask)))

    @property
    def ratio(self) -> Ratio:
        return self.spec.ratio

    @property
    def is_covariate(self) -> Array:
        return self._of_design(~self.spec.is_baseline)

    @property
    def has_ratio(self) -> Array:
        return self._of_design(self.spec.has_ratio())

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        return self.spec.likelihood_kind

    def linear(self, new: NewData) -> Array:
        return self.spec.linear(new, self.estimate.params[: len(self.spec.is_baseline)])

    def linear_design(self, new: NewData) -> Matrix:
        return self.spec.linear_design(new)

    def diagnose(self, maxiter: int) -> list[str]:
        return [*self.spec.warn_of_data(), *super().diagnose(maxiter)]

    def ancillary_remedies(self) -> dict[int, str]:
        remedies = self.spec.ancillary_remedies(self.estimate.infinite)
        for j in range(len(self.names) - self.spec.n_levels, len(self.names)):
            remedies[j] = "These data do not bound the frailty's variance. Use cluster() instead."
        return remedies

    def restricted(self, columns: Array) -> Estimate:
        return self.spec.fitter.maximum(None, self.spec.cold_start * columns, columns).estimate

    def null_loglik(self) -> float:
        """Return the null log-likelihood, which keeps a constant where covariates stand in for the intercept."""
        if self.spec.constant is None:
            return super().null_loglik()
        with quietly():  # the whole fit has said what is wrong with the data
            null = self.spec.with_terms([])
        return null.fitter.maximum(None, null.cold_start, np.ones(len(null.names), dtype=bool)).estimate.loglik

    # Covariances

    def _auxiliary_slopes(self) -> Array:
        """Return the derivative of each auxiliary parameter by its inner one."""
        return np.ones(len(self.inner.params))

    @property
    def auxiliary_covariance(self) -> Array:
        slopes = self._auxiliary_slopes()
        return self.inner.covariance * np.outer(slopes, slopes)

    def _jacobian(self) -> Array:
        """Return ``J``, the derivative of the shown parameters by the inner ones."""
        return self.spec.fitter.coordinates.jacobian(self.inner.params)

    def _influence_of_scores(self) -> Array:
        """Return what turns inner scores into influence: ``V J'`` for the shown parameters, then the auxiliary's."""
        V = self.inner.covariance
        return np.hstack([V @ self._jacobian().T, V * self._auxiliary_slopes()])

    def influence(self) -> RowInfluence:
        return self.spec.in_memory.influence(self.inner.params, self._influence_of_scores())

    def influence_anywhere(self) -> Influence:
        return self.spec.sums.influence(self.inner.params, self._influence_of_scores())

    def refitter(self) -> Refit:
        sampling = self.spec.inputs.rows.weights
        start = self.spec.cold_start if self.inner.infinite.any() else self.inner.params
        return HazardRefit(self.spec.fitter, 1.0 if sampling is None else sampling, start, self.inner.estimable)

    # Residuals and concordance

    def scores(self) -> Array:
        """``J = I - N`` with ``N N = 0``, so its inverse is ``2 I - J``."""
        J = self._jacobian()
        return self.spec.in_memory.scores(self.inner.params) @ (2 * np.eye(len(J)) - J)

    def observed(self) -> Array:
        data = self.spec.inputs.rows
        return data.events if data.upper is None else data.failed.astype(float)

    def expected(self) -> Array:
        """An event in an interval of cumulative hazard ``H`` has, on average, used ``1 - H / (exp(H) - 1)`` of it."""
        grouping = self.spec.row_sums.grouping
        with np.errstate(all="ignore"):
            if grouping is None:
                return self.spec.expected_events(self.inner.params)
            H = grouping.hazards.at(self.inner.params).row_cumhaz
            used = np.where(grouping.stretches.group < 0, H, 1 - H / np.expm1(H))
        return np.bincount(grouping.stretches.owner, used)

    @property
    def has_exact_times(self) -> bool:
        """Whether each row is an individual whose time is known, as an interval's or a table's is not."""
        data = self.spec.inputs.rows
        return data.upper is None and data.deaths is None

    def pairs(self) -> Pairs:
        if not self.has_exact_times:
            raise UndefinedError("Concordance needs individual times, which intervals and tables do not give.")
        data = self.spec.inputs.rows
        risksets = RiskSets.of(data.start, data.stop, data.event, data.strata)
        return count_pairs(risksets, self.spec.risk_scores(self.baseline_params), data.total_weights)
