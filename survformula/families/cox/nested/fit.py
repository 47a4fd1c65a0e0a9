"""A fitted Cox model with nested effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.frailty import errors
from survformula.families.cox.frailty.fit import CoxFrailtyFit
from survformula.families.cox.frailty.refitting import GroupedRefit
from survformula.families.cox.frailty.specification import CoxFrailtySpecification
from survformula.inference.fitted import Refit
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.newton import MAX_ITERATIONS, Estimate
from survformula.regression.frailty.fit import Effects, Frailty
from survformula.regression.frailty.quadrature import likeliest_scale

from .fitter import NestedFitter, solve, variance_search


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxNestedFit(CoxFrailtyFit):
    """``log_frailties`` has each innermost group's sum of effects."""

    is_nested = True

    @classmethod
    def of(cls, spec: CoxFrailtySpecification, start: Array | None, maxiter: int) -> "CoxNestedFit":
        """Fit the model without the effects, and from there the model with them."""
        without = CoxFit.of(spec, None, MAX_ITERATIONS).estimate
        beta = without.params if start is None else start * without.estimable
        joint, estimate, v = solve(
            NestedFitter.of(spec).problem(spec.inputs.rows.frequencies), without, beta, None, maxiter
        )
        frailty = Frailty(spec.law, joint, without.loglik, spec.n_levels)
        return cls(spec=spec, estimate=estimate, frailty=frailty, log_frailties=v)

    def profiled(self) -> errors.Profiled:
        return self._at_estimate

    def restricted(self, columns: Array) -> Estimate:
        without, _ = NestedFitter.of(self.spec).without_effects(self._problem.partial, columns)
        return solve(self._problem, without, without.params, None).joint

    def profile(self, level: int) -> Callable[[float], float]:
        joint, own = self.frailty.joint, slice(-self.frailty.n_levels, None)
        of_variances = Estimate(
            joint.params[own], joint.covariance[own, own], joint.loglik, joint.estimable[own], joint.infinite[own]
        )
        return variance_search(self._laplace_likelihood()).profile(of_variances, level)

    def effects(self) -> list[Effects]:
        """See `FrailtyFit`. They are modes, with errors that take the baseline as known."""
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

    def trend_score(self, g: Array) -> EfficientScore:
        """The variances are taken as known."""
        if not self.frailty.theta:
            return super().trend_score(g)
        return self._trend_score(self._at_estimate, np.pad(self.estimate.covariance, (0, self.frailty.n_levels)), g)

    def _baseline_with_errors(self, likelihood: errors.Profiled) -> CoxBaseline:
        return self._baseline_along(likelihood, errors.uncertain_directions(likelihood))

    def refitter(self) -> Refit:
        return GroupedRefit(NestedFitter.of(self.spec), self.frailty.joint)
