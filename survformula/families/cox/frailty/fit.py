"""A fitted Cox model with a shared frailty.

Its parameters are the coefficients. Its auxiliary ones, by which curves are differentiated, are those and ``theta``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survformula._caching import cached_property
from survformula._errors import UndefinedError
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.fit import CoxFit, PartialFit
from survformula.families.cox.likelihood import PartialLikelihood
from survformula.families.cox.ph_test import EfficientScore
from survformula.families.cox.residuals import CoxState
from survformula.families.frailty.boundary import FIRST_LOG_THETA, natural_slopes
from survformula.families.frailty.fit import Frailty, GroupTotals
from survformula.families.frailty.term import held_variance
from survformula.inference.fitted import Refit, Sandwich
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence
from survformula.numerics.linalg import independent_columns, invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Estimate
from survformula.numerics.refit import warm_start
from survformula.regression.fit import Form

from . import errors, strata_errors, trend
from .likelihood import FrailtyLikelihood
from .refitting import GroupedRefit
from .specification import CoxFrailtySpecification


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFrailtyFit(PartialFit):
    """``estimate`` has the coefficients, with a covariance that takes ``theta`` as known."""

    spec: CoxFrailtySpecification
    frailty: Frailty
    log_frailties: Array  # of each group; all zero if theta is

    @classmethod
    def of(cls, spec: CoxFrailtySpecification, start: Array | None, maxiter: int) -> "CoxFrailtyFit":
        """Fit the model without a frailty, and from there the model with one."""
        without = CoxFit.of(spec, None, MAX_ITERATIONS).estimate
        fitter = spec.fitter
        likelihood = fitter.likelihood(spec.inputs.rows.frequencies)
        beta = warm_start(without) if start is None else start * without.estimable
        joint = likelihood.maximum(without, np.append(beta, FIRST_LOG_THETA), fitter.reach, maxiter, fitter.held_theta)
        if joint.infinite[-1] > 0:  # an infinite variance is no estimate
            joint = replace(joint, converged=False)
        frailty = Frailty(spec.law, joint, without.loglik)
        covariance = without.covariance
        log_frailties = np.zeros(len(spec.inputs.encoding.group_levels))
        if frailty.theta:
            if not np.allclose(likelihood.params, joint.params, rtol=1e-7, atol=0):
                likelihood(joint.params)
            covariance = likelihood.conditional_covariance(without.estimable)
            log_frailties = likelihood.b
        estimate = replace(
            joint,
            params=joint.params[:-1],
            covariance=covariance,
            estimable=joint.estimable[:-1],
            infinite=joint.infinite[:-1],
        )
        return cls(spec=spec, estimate=estimate, frailty=frailty, log_frailties=log_frailties)

    @property
    def form(self) -> Form:
        return replace(super().form, frailty_law=self.spec.law, n_levels=self.spec.n_levels)

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + (self.spec.n_levels if held_variance(self.spec.inputs) is None else 0)

    @property
    def infinite_remedy(self) -> str:
        return "Merge the level with another."

    def score_statistic(self) -> float:
        raise UndefinedError("score_test() is not defined with a frailty. Use wald_test(), or llr and llr_pvalue.")

    def profile_limits(self, alpha: float) -> Array:
        raise UndefinedError(
            "With a frailty, theta_conf_int() alone has profile limits. Use Wald's or the bootstrap's."
        )

    def restricted(self, columns: Array) -> Estimate:
        estimate, _ = self.spec.fitter.maximum(self.frequencies, columns, None)
        return estimate

    def likelihood(self) -> FrailtyLikelihood:
        """Return the penalised likelihood, evaluated at the estimate if its variance is positive."""
        likelihood = self.spec.fitter.likelihood(self.frequencies)
        if self.frailty.theta:
            likelihood.b = self.log_frailties
            likelihood(self.frailty.joint.params)
        return likelihood

    def profiled(self) -> errors.Profiled:
        """Return what the errors come from, where the variance is positive."""
        return self.likelihood()

    def profile(self, level: int) -> Callable[[float], float]:
        """See `FrailtyFit`. Each search starts on the line along which the coefficients move with ``log(theta)``."""
        likelihood, estimate, joint = self.likelihood(), self.estimate, self.frailty.joint
        slope = np.zeros(len(estimate.params))
        if not estimate.infinite.any():
            slope = joint.covariance[:-1, -1] / (joint.covariance[-1, -1] or 1.0)

        def profile(log_theta: float) -> float:
            start = estimate.params + slope * np.clip(log_theta - joint.params[-1], -1, 1)
            return likelihood.profile(log_theta, start, self.spec.fitter.reach, estimate.estimable)

        return profile

    def trend_score(self, g: Array) -> EfficientScore:
        """``theta`` is taken as known where its estimation cannot be allowed for.

        That is beside a penalised term, in the sandwich of a log-normal frailty, whose ``theta`` has no influence
        values, and where the likelihood is not concave in ``theta`` and the trends together.
        """
        if not self.frailty.theta:
            return super().trend_score(g)
        likelihood = self.likelihood()
        unpenalised = self.spec.inputs.penalty.removed_from(self.estimate.covariance)
        given_theta = trend.efficient_score(likelihood, np.pad(unpenalised, (0, 1)), g)
        if self.shrinkage or (self.spec.law == "lognormal" and self.spec.inputs.facts.has_sampling_weights):
            return given_theta
        joint = trend.efficient_score(likelihood, self.frailty.joint.covariance, g)
        magnitude = np.diag(joint.unadjusted_variance)
        joint_rank, rank = (independent_columns(each.variance, magnitude).sum() for each in (joint, given_theta))
        return joint if joint_rank == rank else given_theta

    # Residuals take the predicted frailties as known.

    @property
    def row_log_frailties(self) -> Array:
        """That of each row's group."""
        data = self.spec.inputs.rows
        return self.log_frailties[data.group if data.subgroup is None else data.subgroup]

    def _given_frailties(self) -> PartialLikelihood:
        """Return the partial likelihood with the log frailties as an offset."""
        rows = self.spec.row_sums.rows
        offset = rows.offset + self.row_log_frailties
        return PartialLikelihood(replace(rows, offset=offset), self.spec.fitter.efron)

    @cached_property
    def state(self) -> CoxState:
        return CoxState.at(self._given_frailties(), self.estimate.params)

    def state_covariance(self) -> Array:
        point = self.spec.inputs.penalty.on(self._given_frailties())(self.estimate.params)
        return invert_positive(point.information, self.estimate.estimable)

    def group_totals(self) -> GroupTotals:
        """See `FrailtyFit`."""
        data = self.spec.inputs.rows
        assert data.group is not None
        frailty = np.exp(self.log_frailties)
        expected = np.bincount(data.group, data.frequencies * self.expected())
        return GroupTotals(np.bincount(data.group, data.frequencies * data.event), expected / frailty, frailty)

    def baseline(self) -> CoxBaseline:
        """Its gradient runs over the coefficients, ``theta``, and independent errors of the frailties."""
        if not self.frailty.theta:
            plain = CoxBaseline.of(self.state, self.estimate.params, self.spec.inputs.offset_mean)
            return plain.at_unit_scale(self.likelihood_scale)
        likelihood, theta, positions = self.profiled(), self.frailty.variances, self.frailty.positions
        baseline = self._baseline_with_errors(likelihood)
        baseline.gradient[:, positions] /= np.where(theta > 0, theta, 1)  # from log(theta) to theta
        baseline.gradient[:, positions.stop :] *= np.sqrt(likelihood.groups.unit_weight)  # for weights of mean 1
        return replace(baseline, center=likelihood.rows.center).at_unit_scale(self.likelihood_scale)

    def _baseline_along(self, likelihood: errors.Profiled, directions: Array) -> CoxBaseline:
        state = errors.effective_state(likelihood, directions)
        return CoxBaseline.of(state, self.estimate.params, self.spec.inputs.offset_mean)

    def _baseline_with_errors(self, likelihood: errors.Profiled) -> CoxBaseline:
        if errors.has_own_directions(likelihood):
            return self._baseline_along(likelihood, errors.uncertain_directions(likelihood))
        baseline = self._baseline_along(likelihood, np.empty((len(self.log_frailties), 0)))
        assert isinstance(likelihood.penalty_information, np.ndarray)
        increments = strata_errors.error_increments(likelihood.at, likelihood.penalty_information)
        of_frailties = np.pad(baseline.slots.running(increments), ((0, 1), (0, 0)))
        return replace(baseline, gradient=np.hstack([baseline.gradient, of_frailties]))

    # Covariances

    @property
    def auxiliary_covariance(self) -> Array:
        return self.frailty.natural_covariance

    def _joint_scores(self) -> Array:
        """Return each row's gradient by the coefficients and ``log(theta)``."""
        if self.frailty.theta:
            return errors.scores(self.profiled())
        return np.pad(self.state.score(), ((0, 0), (0, self.spec.n_levels)))

    def influence(self) -> RowInfluence:
        joint = self.frailty.joint
        on_own = np.pad(self.estimate.covariance, ((0, self.spec.n_levels), (0, 0)))  # theta is taken as known
        if self.spec.law == "lognormal":  # Laplace's determinant has no score by group
            on_auxiliary = np.pad(on_own, ((0, 0), (0, self.spec.n_levels)))
        else:
            on_auxiliary = joint.covariance * natural_slopes(joint.params)
        return RowInfluence(self._joint_scores(), np.hstack([on_own, on_auxiliary]))

    def sandwich(self, units: Units) -> Sandwich:
        """A log-normal ``theta`` has no influence values, and keeps its model-based variance."""
        sandwich = super().sandwich(units)
        if self.spec.law == "lognormal":
            own = slice(-self.spec.n_levels, None)
            sandwich.matrix[own, own] = units.correction * self.likelihood_scale * self.auxiliary_covariance[own, own]
        return sandwich

    def refitter(self) -> Refit:
        return GroupedRefit(self.spec.fitter, self.frailty.joint)
