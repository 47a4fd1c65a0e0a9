"""A fitted Cox model with normal effects, at one level or at several."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.frailty import errors
from survformula.families.cox.frailty.conjugate import FrailtyFitter
from survformula.families.cox.frailty.fit import CoxFrailtyFit
from survformula.families.cox.frailty.refitting import GroupedRefit
from survformula.families.cox.frailty.specification import CoxFrailtySpecification
from survformula.inference.fitted import Refit
from survformula.inference.influence import RowInfluence
from survformula.numerics.newton import MAX_ITERATIONS, Estimate
from survformula.regression.frailty.fit import Effects, Frailty
from survformula.regression.frailty.quadrature import likeliest_scale
from survformula.regression.frailty.term import level_labels, level_names

from . import laplace
from .fitter import NormalFitter, solve, variance_search
from .influence import determinant_scores, scale_influence
from .likelihood import AtEstimate, LaplaceLikelihood, Levels, Penalised, Problem
from .single import SingleNormalLikelihood

_FEW_EVENTS = 2  # for each group


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalFit(CoxFrailtyFit):
    """``log_frailties`` has each innermost group's sum of effects."""

    @classmethod
    def of(cls, spec: CoxFrailtySpecification, start: Array | None, maxiter: int) -> "NormalFit":
        """Fit the model without the effects, and from there the model with them."""
        fitter = spec.fitter
        assert isinstance(fitter, NormalFitter)
        is_searched = maxiter and fitter.held_theta is None
        if is_searched and spec.n_levels == 1 and fitter.nesting.sizes[0] <= laplace.MOST_EXACT_GROUPS:
            shared = fitter.rows, fitter.data, fitter.efron, fitter.reach, fitter.of_terms, None
            return cls._with_one_level(spec, FrailtyFitter(*shared, spec.law, SingleNormalLikelihood), start, maxiter)
        without = CoxFit.of(spec, None, MAX_ITERATIONS).estimate
        beta = without.params if start is None else start * without.estimable
        problem = fitter.problem(spec.inputs.rows.frequencies)
        joint, estimate, v = solve(problem, without, beta, None, maxiter, fitter.held_theta)
        frailty = Frailty(spec.law, joint, without.loglik, spec.n_levels)
        return cls(spec=spec, estimate=estimate, frailty=frailty, log_frailties=v)

    @property
    def is_nested(self) -> bool:
        return self.frailty.n_levels > 1

    @property
    def _fitter(self) -> NormalFitter:
        fitter = self.spec.fitter
        assert isinstance(fitter, NormalFitter)
        return fitter

    @cached_property
    def _problem(self) -> Problem:
        return self._fitter.problem(self.frequencies)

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

    @property
    def has_population_scale(self) -> bool:
        """Whether the baseline is that of the frailties' modes, as Laplace's method has it."""
        return self.frailty.theta > 0

    def _totals(self) -> tuple[Array, Array]:
        """Return the events and the cumulative hazard at a frailty of 1, of the innermost groups whose effects vary."""
        codes, data = self._at_estimate.levels.nesting.codes, self.spec.inputs.rows
        at_one = self.expected() * np.exp(-self.row_log_frailties)
        return np.bincount(codes, data.frequencies * data.event), np.bincount(codes, data.frequencies * at_one)

    def profiled(self) -> errors.Profiled:
        return self._at_estimate

    def restricted(self, columns: Array) -> Estimate:
        without, _ = self._fitter.without_effects(self._problem.partial, columns)
        return solve(self._problem, without, without.params, None, held=self._fitter.held_theta).joint

    def profile(self, level: int) -> Callable[[float], float]:
        joint, own = self.frailty.joint, self.frailty.blocks.variances
        of_variances = Estimate(
            joint.params[own], joint.covariance[own, own], joint.loglik, joint.estimable[own], joint.infinite[own]
        )
        return variance_search(self._laplace_likelihood()).profile(of_variances, level)

    def effects(self) -> list[Effects]:
        """Return the effects of each level, from the outermost in.

        They are modes, with errors that take the baseline as known.
        """
        found: list[Effects] = []
        if self.frailty.theta:
            levels, state = self._at_estimate.levels, self._at_estimate.state
            precision, total = levels.precision, np.zeros(levels.nesting.sizes[0])
            parts = precision.effects(state.v), precision.variances(state.at.expected)[0], levels.weights
            for parent, b, variance, k in zip(precision.parents, *parts, strict=True):
                total = total[parent] + b
                found.append(Effects(b, np.sqrt(k * variance), np.exp(total)))
        return self._problem.nesting.at_every_level(self.frailty.variances > 0, found)

    def population_scale(self) -> float:
        if not self.has_population_scale:
            return 1.0
        levels, theta = self._at_estimate.levels, self.frailty.variances
        return likeliest_scale(levels.nesting, theta[theta > 0], *self._totals(), levels.weights[0])

    def _baseline_with_errors(self, likelihood: errors.Profiled) -> CoxBaseline:
        return self._baseline_along(likelihood, errors.uncertain_directions(likelihood))

    def refitter(self) -> Refit:
        return GroupedRefit(self._fitter, self.frailty.joint)

    def _biases_of_variances(self) -> list[str]:
        inputs = self.spec.inputs
        levels = zip(level_names(inputs.encoding), level_labels(inputs.encoding), strict=True)
        if not (sparse := [name for name, labels in levels if inputs.facts.n_events < _FEW_EVENTS * len(labels)]):
            return []
        return [
            f"With under {_FEW_EVENTS} events for each {sparse[0]}, Laplace's approximation understates the variance "
            "there. PiecewiseExpPoisson takes the same formula, and needs no such approximation."
        ]

    def _with_determinant(self, scores: Array) -> Array:
        if self._fitter.held_theta is None:
            own = self.frailty.blocks.variances
            scores[:, own] += determinant_scores(self._laplace_likelihood(), self.frailty.variances)
            scores[:, own] -= np.average(scores[:, own], axis=0, weights=self.spec.inputs.rows.total_weights)
        return scores

    def _curve_influence(self, n_parameters: int) -> RowInfluence:
        if not self.has_population_scale:
            return super()._curve_influence(n_parameters)
        scores, transform = self._joint_scores, self._to_auxiliary
        on_params, theta = scores @ self.frailty.joint.covariance, self.frailty.variances
        on_scale = scale_influence(self._at_estimate, theta, *self._totals(), self.population_scale(), on_params)
        transform = np.pad(transform, ((0, 0), (0, n_parameters - 1 - len(transform))))  # for the directions
        return RowInfluence(np.column_stack([scores, on_scale]), linalg.block_diag(transform, 1.0))
