"""A fitted Cox model with a shared frailty.

Its parameters are the coefficients. Its auxiliary ones, by which curves are differentiated, are those and ``theta``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from survformula._caching import cached_property
from survformula._errors import UndefinedError, warn
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.baseline_influence import BaselineInfluence, influence_on_baseline
from survformula.families.cox.fit import CoxFit, PartialFit
from survformula.families.cox.likelihood import PartialLikelihood
from survformula.families.cox.nested.fitter import NestedFitter
from survformula.families.cox.nested.influence import determinant_scores, scale_influence
from survformula.families.cox.nested.likelihood import AtEstimate, LaplaceLikelihood, Levels, Penalised, Problem
from survformula.families.cox.residuals import CoxState
from survformula.inference.baselines import Pointwise
from survformula.inference.fitted import Refit
from survformula.inference.influence import ExtendedInfluence, Influence, RowInfluence
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.linalg import independent_columns, invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Estimate
from survformula.numerics.refit import warm_start
from survformula.regression.fitting.fit import Form
from survformula.regression.frailty.boundary import FIRST_LOG_THETA, natural_slopes
from survformula.regression.frailty.fit import Frailty, FrailtyFit, GroupTotals
from survformula.regression.frailty.population import likeliest_scale
from survformula.regression.frailty.term import absorbed_note, held_variance, level_labels, level_names, term_name

from . import errors, strata_errors, trend
from .likelihood import FrailtyLikelihood
from .refitting import GroupedRefit
from .specification import CoxFrailtySpecification
from .strata import absorbed_share

_NOTABLY_ABSORBED = 0.05  # the share by which a gamma or inverse Gaussian variance is then too low, at least
_FEW_EVENTS = 2  # for each group


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFrailtyFit(PartialFit, FrailtyFit):
    """``estimate`` has the coefficients, with a covariance that takes ``theta`` as known."""

    spec: CoxFrailtySpecification
    frailty: Frailty
    log_frailties: Array  # of each group; all zero if theta is
    has_cox_baseline = True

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
        held = held_variance(self.spec.inputs)
        return replace(super().form, frailty_law=self.spec.law, n_levels=self.spec.n_levels, held_variance=held)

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
        """See `FrailtyFit`."""
        return self._absorbed_share < 1

    def diagnose(self, maxiter: int) -> list[str]:
        is_estimated = held_variance(self.spec.inputs) is None
        return [*map(warn, self._biases_of_variances() if is_estimated else []), *super().diagnose(maxiter)]

    def notes_on_method(self, is_resampled: bool) -> list[str]:
        known = "theta" if self.frailty.n_levels == 1 else "the variances"
        return (
            [f"The errors of the coefficients take {known} as known."]
            if self.frailty.theta and not is_resampled
            else []
        )

    def _biases_of_variances(self) -> list[str]:
        """Say where the strata absorb the frailties, and where the events are too few for Laplace's approximation."""
        inputs, term = self.spec.inputs, term_name(self.spec.inputs)
        if not self.is_variance_identified:
            return [absorbed_note(inputs)]
        if self.spec.law != "lognormal":
            absorbed = (
                f"The strata absorb {self._absorbed_share:.0%} of the comparisons between the groups of {term}, so its "
                "variance and that variance's limits are too low. distribution='lognormal' allows for the strata."
            )
            return [absorbed] if self._absorbed_share > _NOTABLY_ABSORBED else []
        levels = zip(level_names(inputs.encoding), level_labels(inputs.encoding), strict=True)
        if not (sparse := [name for name, labels in levels if inputs.facts.n_events < _FEW_EVENTS * len(labels)]):
            return []
        return [
            f"With under {_FEW_EVENTS} events for each {sparse[0]}, Laplace's approximation understates the variance "
            "there. PiecewiseExpPoisson takes the same formula, and needs no such approximation."
        ]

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
        """``theta`` is taken as known beside a penalised term, and where the likelihood is not concave in it too."""
        if not self.frailty.theta:
            return super().trend_score(g)
        likelihood = self.likelihood()
        given_theta = self._trend_score(likelihood, np.pad(self.estimate.covariance, (0, 1)), g)
        if self.shrinkage:
            return given_theta
        joint = self._trend_score(likelihood, self.frailty.joint.covariance, g)
        magnitude = np.diag(joint.gross)
        joint_rank, rank = (independent_columns(each.variance, magnitude).sum() for each in (joint, given_theta))
        return joint if joint_rank == rank else given_theta

    def _trend_score(self, likelihood: errors.Profiled, V: Array, g: Array) -> EfficientScore:
        of_penalty = self.spec.inputs.penalty.gradient(self.estimate.params)
        return trend.efficient_score(likelihood, V, of_penalty, g, lambda: self._joint_scores)

    @cached_property
    def _problem(self) -> Problem:
        return NestedFitter.of(self.spec).problem(self.frequencies)

    @cached_property
    def _at_estimate(self) -> AtEstimate:
        levels = Levels.of(self._problem, self.frailty.variances)
        v = np.empty(levels.nesting.sizes[-1])
        v[self._problem.nesting.ancestors(levels.innermost)] = self.log_frailties
        return AtEstimate(self._problem, levels, Penalised.of(self._problem, levels, self.estimate.params, v))

    def _laplace_likelihood(self) -> LaplaceLikelihood:
        """Return the integrated likelihood of normal effects, started at the estimate."""
        estimate = self.estimate
        without, free = (
            replace(estimate, loglik=self.frailty.loglik_without),
            estimate.estimable & (estimate.infinite == 0),
        )
        return LaplaceLikelihood(self._problem, without, free, estimate.params, self.log_frailties)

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

    @property
    def has_population_scale(self) -> bool:
        """Whether the baseline is that of the frailties' modes, as Laplace's method has it."""
        return self.spec.law == "lognormal" and self.frailty.theta > 0

    def _totals(self) -> tuple[Array, Array]:
        """Return the events and the cumulative hazard at a frailty of 1, of the innermost groups whose effects vary."""
        codes, data = self._at_estimate.levels.nesting.codes, self.spec.inputs.rows
        at_one = self.expected() * np.exp(-self.row_log_frailties)
        return np.bincount(codes, data.frequencies * data.event), np.bincount(codes, data.frequencies * at_one)

    def population_scale(self) -> float:
        """Return what the baseline is multiplied by before it is averaged over the frailties."""
        if not self.has_population_scale:
            return 1.0
        D, S, _ = self.group_totals()
        return likeliest_scale("lognormal", self.frailty.theta, D, S, self._problem.weights[0])

    def baseline(self) -> CoxBaseline:
        """Its gradient runs over the coefficients, ``theta``, and independent errors of the frailties."""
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
        scores, own = errors.scores(self.profiled()), self.frailty.positions
        if self.spec.law == "lognormal" and held_variance(self.spec.inputs) is None:
            scores[:, own] += determinant_scores(self._laplace_likelihood(), self.frailty.variances)
            scores[:, own] -= np.average(scores[:, own], axis=0, weights=self.spec.inputs.rows.total_weights)
        return scores

    @property
    def _to_auxiliary(self) -> Array:
        """What turns those scores into the influence on the coefficients and each ``theta``."""
        joint = self.frailty.joint
        return joint.covariance * natural_slopes(joint.params, self.spec.n_levels)

    def influence(self) -> RowInfluence:
        """That on the fit's own coefficients takes ``theta`` as known, as their model-based covariance does."""
        given_theta = np.pad(self.estimate.covariance, ((0, self.spec.n_levels), (0, 0)))
        return RowInfluence(self._joint_scores, np.hstack([given_theta, self._to_auxiliary]))

    def n_curve_parameters(self, baseline: CoxBaseline) -> int:
        return baseline.gradient.shape[1] + 1 if self.has_population_scale else len(self.frailty.joint.params)

    def model_covariance_of(self, baseline: CoxBaseline) -> Pointwise:
        """The baseline's gradient goes on to directions among the frailties, whose errors have a variance of 1.

        Any `population_scale` is taken as known.
        """
        n_directions = max(baseline.gradient.shape[1] - len(self.frailty.joint.params), 0)
        parameters = linalg.block_diag(self.auxiliary_covariance, np.eye(n_directions))
        return super().model_covariance_of(baseline)._replace(parameters=parameters)

    def baseline_influence(self, baseline: CoxBaseline) -> BaselineInfluence:
        """A row also moves the baseline through the frailties, along the `errors.uncertain_directions`."""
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
        scores, transform = self._joint_scores, self._to_auxiliary
        if not self.has_population_scale:
            return RowInfluence(scores, transform)
        on_params, theta = scores @ self.frailty.joint.covariance, self.frailty.variances
        on_scale = scale_influence(self._at_estimate, theta, *self._totals(), self.population_scale(), on_params)
        transform = np.pad(transform, ((0, 0), (0, n_parameters - 1 - len(transform))))  # for the directions
        return RowInfluence(np.column_stack([scores, on_scale]), linalg.block_diag(transform, 1.0))

    def refitter(self) -> Refit:
        return GroupedRefit(self.spec.fitter, self.frailty.joint)
