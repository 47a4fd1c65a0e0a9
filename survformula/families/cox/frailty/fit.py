"""A fitted Cox model with a shared frailty.

Its parameters are the coefficients. Its auxiliary ones, by which curves are differentiated, are those and ``theta``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from survformula._caching import cached_property
from survformula._errors import UndefinedError, warn
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.baseline_influence import BaselineInfluence, influence_on_baseline
from survformula.families.cox.fit import CoxFit, PartialFit
from survformula.families.cox.likelihood import PartialLikelihood
from survformula.families.cox.residuals import CoxState
from survformula.inference.baselines import Pointwise
from survformula.inference.fitted import Refit
from survformula.inference.influence import ExtendedInfluence, Influence, RowInfluence
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.linalg import independent_columns, invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Estimate
from survformula.numerics.refit import warm_start
from survformula.regression.fitting.fit import LikelihoodKind
from survformula.regression.frailty.fit import Frailty, FrailtyFit, GroupTotals
from survformula.regression.frailty.search import FIRST_LOG_THETA, natural_slopes
from survformula.regression.frailty.term import absorbed_note, held_variance, term_name

from . import errors, strata_errors
from .conjugate import FrailtyFitter, FrailtyLikelihood
from .refitting import GroupedRefit
from .specification import CoxFrailtySpecification
from .strata import absorbed_share

_NOTABLY_ABSORBED = 0.05  # the share by which a gamma or inverse Gaussian variance is then too low, at least


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFrailtyFit(PartialFit, FrailtyFit):
    """``estimate`` has the coefficients, with a covariance that takes ``theta`` as known."""

    spec: CoxFrailtySpecification
    frailty: Frailty
    log_frailties: Array  # of each group; all zero if theta is
    has_cox_baseline = True

    @classmethod
    def _with_one_level(
        cls, spec: CoxFrailtySpecification, fitter: FrailtyFitter, start: Array | None, maxiter: int
    ) -> Self:
        """Fit one frailty by its penalised likelihood, from the fit without a frailty."""
        without = CoxFit.of(spec, None, MAX_ITERATIONS).estimate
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
    def likelihood_kind(self) -> LikelihoodKind:
        held = held_variance(self.spec.inputs)
        return replace(
            super().likelihood_kind, frailty_law=self.spec.law, n_levels=self.spec.n_levels, held_variance=held
        )

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + (self.spec.n_levels if held_variance(self.spec.inputs) is None else 0)

    @property
    def infinite_remedy(self) -> str:
        return "Merge the level with another."

    def score_statistic(self) -> float:
        raise UndefinedError("score_test() is not defined with a frailty. Use wald_test(), or llr and llr_pvalue.")

    def score_at_zero_by_row(self) -> tuple[Array, Influence]:
        raise UndefinedError("score_test() is not defined with a frailty. Use wald_test().")

    @cached_property
    def _absorbed_share(self) -> float:
        data = self.spec.inputs.rows
        assert data.group is not None
        return 0.0 if data.strata is None else absorbed_share(self.spec.row_sums.rows.risksets, data.group)

    @property
    def is_variance_identified(self) -> bool:
        """Whether the data say anything of the variance, as they do not where each group has a baseline of its own."""
        return self._absorbed_share < 1

    def diagnose(self, maxiter: int) -> list[str]:
        biases = self._biases_of_variances() if self.is_variance_identified else [absorbed_note(self.spec.inputs)]
        return [*map(warn, biases if held_variance(self.spec.inputs) is None else []), *super().diagnose(maxiter)]

    def notes_on_method(self, is_resampled: bool) -> list[str]:
        known = "theta" if self.frailty.n_levels == 1 else "the variances"
        return (
            [f"The errors of the coefficients take {known} as known."]
            if self.frailty.theta and not is_resampled
            else []
        )

    def _biases_of_variances(self) -> list[str]:
        """Say where the engine's estimate of a variance is too low."""
        raise NotImplementedError

    def profile_limits(self, alpha: float) -> Array:
        raise UndefinedError(
            "With a frailty, theta_conf_int() alone has profile limits. Use Wald's or the bootstrap's."
        )

    def profiled(self) -> errors.Profiled:
        """Return the penalised likelihood at the estimate, if a variance is positive."""
        raise NotImplementedError

    def trend_score(self, g: Array) -> EfficientScore:
        """Return the efficient score.

        ``theta`` counts as known if nested, beside a penalty, or where ``L`` is convex.
        """
        if not self.frailty.theta:
            return super().trend_score(g)
        likelihood, n_levels = self.profiled(), self.frailty.n_levels
        given_theta = self._trend_score(likelihood, np.pad(self.estimate.covariance, (0, n_levels)), g)
        if self.shrinkage or n_levels > 1:
            return given_theta
        joint = self._trend_score(likelihood, self.frailty.joint.covariance, g)
        magnitude = np.diag(joint.gross)
        joint_rank, rank = (independent_columns(each.variance, magnitude).sum() for each in (joint, given_theta))
        return joint if joint_rank == rank else given_theta

    def _trend_score(self, likelihood: errors.Profiled, V: Array, g: Array) -> EfficientScore:
        of_penalty = self.spec.inputs.penalty.gradient(self.estimate.params)
        return errors.efficient_score(likelihood, V, of_penalty, g, lambda: self._joint_scores)

    # Residuals take the predicted frailties as known.

    @property
    def row_log_frailties(self) -> Array:
        """The predicted log frailty of each row's group."""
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
        """Sum the rows by group; for an unshared frailty, each row is one."""
        data = self.spec.inputs.rows
        assert data.group is not None
        frailty = np.exp(self.log_frailties)
        expected = np.bincount(data.group, data.frequencies * self.expected())
        return GroupTotals(np.bincount(data.group, data.frequencies * data.event), expected / frailty, frailty)

    @property
    def has_population_scale(self) -> bool:
        """Whether the baseline is that of the frailties' modes, as Laplace's method has it."""
        return False

    def baseline(self) -> CoxBaseline:
        """Return the baseline, with its gradient by the coefficients, ``theta``, and the frailties' errors."""
        if not self.frailty.theta:
            return CoxBaseline.of(self.state, self.estimate.params, self.spec.inputs.offset_mean)
        likelihood, theta, positions = self.profiled(), self.frailty.variances, self.frailty.positions
        baseline = self._baseline_with_errors(likelihood)
        baseline.gradient[:, positions] /= np.where(theta > 0, theta, 1)  # from log(theta) to theta
        return replace(baseline, center=likelihood.rows.center)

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

    @cached_property
    def _joint_scores(self) -> Array:
        """Each row's gradient by the coefficients and each ``log(theta)``."""
        if not self.frailty.theta:
            return np.pad(self.state.score(), ((0, 0), (0, self.spec.n_levels)))
        return self._with_determinant(errors.scores(self.profiled()))

    def _with_determinant(self, scores: Array) -> Array:
        """Add to the rows' scores what any determinant of Laplace's approximation gives them."""
        return scores

    @property
    def _to_auxiliary(self) -> Array:
        """The matrix that turns `_joint_scores` into the influence on the coefficients and each ``theta``."""
        joint = self.frailty.joint
        return joint.covariance * natural_slopes(joint.params, self.spec.n_levels)

    def influence(self) -> RowInfluence:
        """Return the influence values.

        The coefficients' take ``theta`` as known, as their model-based covariance does.
        """
        given_theta = np.pad(self.estimate.covariance, ((0, self.spec.n_levels), (0, 0)))
        return RowInfluence(self._joint_scores, np.hstack([given_theta, self._to_auxiliary]))

    def n_curve_parameters(self, baseline: CoxBaseline) -> int:
        return baseline.gradient.shape[1] + 1 if self.has_population_scale else len(self.frailty.joint.params)

    def model_covariance_of(self, baseline: CoxBaseline) -> Pointwise:
        """Return the baseline's model-based covariance. Each direction among the frailties has a variance of 1.

        Any `population_scale` is taken as known.
        """
        n_directions = max(baseline.gradient.shape[1] - len(self.frailty.joint.params), 0)
        parameters = linalg.block_diag(self.auxiliary_covariance, np.eye(n_directions))
        return super().model_covariance_of(baseline)._replace(parameters=parameters)

    def baseline_influence(self, baseline: CoxBaseline) -> BaselineInfluence:
        """Return the rows' influence on the baseline, through the frailties' `errors.uncertain_directions` too."""
        e, phi = influence_on_baseline(self.state), self._curve_influence(self.n_curve_parameters(baseline))
        if not self.frailty.theta:
            return BaselineInfluence(e, phi)
        likelihood = self.profiled()
        directions = errors.uncertain_directions(likelihood)
        D = -self._baseline_along(likelihood, directions).gradient[:-1, self.frailty.positions.stop :]
        psi = RowInfluence(errors.scores_along(likelihood, directions))
        return BaselineInfluence(ExtendedInfluence(e, baseline.slots, D, psi), phi)

    def _curve_influence(self, n_parameters: int) -> RowInfluence:
        """Return the influence on the coefficients, each ``theta``, and the log of any `population_scale`."""
        return RowInfluence(self._joint_scores, self._to_auxiliary)

    def refitter(self) -> Refit:
        return GroupedRefit(self.spec.fitter, self.frailty.joint)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConjugateFit(CoxFrailtyFit):
    """A fit with a gamma or an inverse Gaussian frailty."""

    @classmethod
    def of(cls, spec: CoxFrailtySpecification, start: Array | None, maxiter: int) -> "ConjugateFit":
        """Fit the model without a frailty, and from there the model with one."""
        fitter = spec.fitter
        assert isinstance(fitter, FrailtyFitter)
        return cls._with_one_level(spec, fitter, start, maxiter)

    @property
    def _fitter(self) -> FrailtyFitter:
        fitter = self.spec.fitter
        assert isinstance(fitter, FrailtyFitter)
        return fitter

    def restricted(self, columns: Array) -> Estimate:
        estimate, _ = self._fitter.maximum(self.frequencies, columns, None)
        return estimate

    def profiled(self) -> FrailtyLikelihood:
        """Return the penalised likelihood, evaluated at the estimate if its variance is positive."""
        likelihood = self._fitter.likelihood(self.frequencies)
        if self.frailty.theta:
            likelihood.b = self.log_frailties
            likelihood(self.frailty.joint.params)
        return likelihood

    def profile(self, level: int) -> Callable[[float], float]:
        """Return the log-likelihood at a level's log variance, maximised over the other parameters.

        Each search starts on the line along which the coefficients move with ``log(theta)``.
        """
        likelihood, estimate, joint = self.profiled(), self.estimate, self.frailty.joint
        slope = np.zeros(len(estimate.params))
        if not estimate.infinite.any():
            slope = joint.covariance[:-1, -1] / (joint.covariance[-1, -1] or 1.0)

        def profile(log_theta: float) -> float:
            start = estimate.params + slope * np.clip(log_theta - joint.params[-1], -1, 1)
            return likelihood.profile(log_theta, start, self._fitter.reach, estimate.estimable)

        return profile

    def _biases_of_variances(self) -> list[str]:
        absorbed = (
            f"The strata absorb {self._absorbed_share:.0%} of the comparisons between the groups of "
            f"{term_name(self.spec.inputs)}, so its variance and that variance's limits are too low. "
            "distribution='lognormal' allows for the strata."
        )
        return [absorbed] if self._absorbed_share > _NOTABLY_ABSORBED else []
