"""A fitted Cox model with nested effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.frailty import errors, trend
from survformula.families.cox.frailty.fit import CoxFrailtyFit
from survformula.families.cox.frailty.refitting import GroupedRefit
from survformula.families.cox.frailty.specification import CoxFrailtySpecification
from survformula.families.cox.ph_test import EfficientScore
from survformula.families.frailty.fit import Effects, Frailty
from survformula.families.frailty.nesting import Nesting
from survformula.families.frailty.quadrature import likeliest_scale
from survformula.inference.fitted import Refit
from survformula.numerics.newton import MAX_ITERATIONS, Estimate

from .fitter import NestedFitter, solve, variance_search
from .likelihood import AtEstimate, LaplaceLikelihood, Levels, Penalised, Problem


def _fitter(spec: CoxFrailtySpecification) -> NestedFitter:
    sums = spec.row_sums
    inputs, efron = spec.inputs, spec.method.ties == "efron"
    return NestedFitter(sums.rows, inputs.rows, efron, sums.reach, inputs.penalty, Nesting.of(inputs))


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxNestedFit(CoxFrailtyFit):
    """``log_frailties`` has each innermost group's sum of effects."""

    @classmethod
    def of(cls, spec: CoxFrailtySpecification, start: Array | None, maxiter: int) -> "CoxNestedFit":
        """Fit the model without the effects, and from there the model with them."""
        without = CoxFit.of(spec, None, MAX_ITERATIONS).estimate
        beta = without.params if start is None else start * without.estimable
        joint, estimate, v = solve(_fitter(spec).problem(spec.inputs.rows.frequencies), without, beta, None, maxiter)
        frailty = Frailty(spec.law, joint, without.loglik, spec.n_levels)
        return cls(spec=spec, estimate=estimate, frailty=frailty, log_frailties=v)

    @cached_property
    def _problem(self) -> Problem:
        return _fitter(self.spec).problem(self.frequencies)

    @cached_property
    def _at_estimate(self) -> AtEstimate:
        levels = Levels.of(self._problem, self.frailty.variances)
        v = np.empty(levels.nesting.sizes[-1])
        v[self._problem.nesting.ancestors(levels.innermost)] = self.log_frailties
        return AtEstimate(self._problem, levels, Penalised.of(self._problem, levels, self.estimate.params, v))

    def profiled(self) -> errors.Profiled:
        return self._at_estimate

    def restricted(self, columns: Array) -> Estimate:
        without, _ = _fitter(self.spec).without_effects(self._problem.partial, columns)
        return solve(self._problem, without, without.params, None).joint

    def profile(self, level: int) -> Callable[[float], float]:
        estimate, joint, own = self.estimate, self.frailty.joint, slice(-self.frailty.n_levels, None)
        without, free = (
            replace(estimate, loglik=self.frailty.loglik_without),
            estimate.estimable & (estimate.infinite == 0),
        )
        likelihood = LaplaceLikelihood(self._problem, without, free, estimate.params, self.log_frailties)
        of_variances = Estimate(
            joint.params[own], joint.covariance[own, own], joint.loglik, joint.estimable[own], joint.infinite[own]
        )
        return variance_search(likelihood).profile(of_variances, level)

    def effects(self) -> list[Effects]:
        """See `NestedFit`. They are modes, with errors that take the baseline as known."""
        found: list[Effects] = []
        if self.frailty.theta:
            levels, state = self._at_estimate.levels, self._at_estimate.state
            precision, total = levels.precision, np.zeros(levels.nesting.sizes[0])
            parts = precision.effects(state.v), precision.effect_variances(state.at.expected), levels.weights
            for parent, b, variance, k in zip(precision.parents, *parts, strict=True):
                total = total[parent] + b
                found.append(Effects(b, np.sqrt(k * variance), np.exp(total)))
        return self._problem.nesting.at_every_level(self.frailty.variances > 0, found)

    def population_scale(self) -> float:
        """Return what the baseline, which is that of the modes, is multiplied by before it is averaged."""
        if not self.frailty.theta:
            return 1.0
        levels, data, theta = self._at_estimate.levels, self.spec.inputs.rows, self.frailty.variances
        at_one = self.expected() * np.exp(-self.row_log_frailties)
        D, S = (np.bincount(levels.nesting.codes, data.frequencies * each) for each in (data.event, at_one))
        return likeliest_scale(levels.nesting, theta[theta > 0], D, S, levels.weights[0])

    def trend_score(self, g: Array) -> EfficientScore:
        """The variances are taken as known."""
        if not self.frailty.theta:
            return super().trend_score(g)
        unpenalised = self.spec.inputs.penalty.removed_from(self.estimate.covariance)
        return trend.efficient_score(self._at_estimate, np.pad(unpenalised, (0, self.frailty.n_levels)), g)

    def _baseline_with_errors(self, likelihood: errors.Profiled) -> CoxBaseline:
        return self._baseline_along(likelihood, errors.uncertain_directions(likelihood))

    def refitter(self) -> Refit:
        return GroupedRefit(_fitter(self.spec), self.frailty.joint)
