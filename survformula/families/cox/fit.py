"""A fitted Cox model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import UndefinedError
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.fitted import Refit, Sandwich
from survformula.inference.profile import profile_limits
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.linalg import has_outliers, independent_columns, quadratic_form
from survformula.numerics.newton import MAX_ITERATIONS, Estimate, Objective, maximize
from survformula.numerics.pooling import Cells
from survformula.regression.fit import Form, LikelihoodFit

from .baseline import CoxBaseline
from .firth import Penalised
from .ph_test import EfficientScore, efficient_score
from .residuals import CoxState, ExpandedState
from .specification import TIES, CoxSpecification
from .sums import CoxRefit, likelihood_of
from .survey_baseline import BaselineInfluence, influence_on_baseline


@dataclass(frozen=True, eq=False, kw_only=True)
class PartialFit(LikelihoodFit):
    """What fits of a partial likelihood share, with a frailty or without."""

    spec: CoxSpecification

    @property
    def form(self) -> Form:
        method = self.spec.method
        penalty = f" and Firth's penalty for {self.estimate.estimable.sum()} coefficients" if method.firth else ""
        return Form(f"a partial likelihood with {TIES[method.ties]} ties{penalty}")

    @property
    def bic_size(self) -> int:
        return self.spec.inputs.facts.n_events

    @property
    def is_penalised(self) -> bool:
        return self.spec.method.firth

    def at_unit_scale(self, loglik: float) -> float:
        """The weights are in each risk set's sum too, which adds ``log(scale)`` for each weighted event."""
        data, scale = self.spec.inputs.rows, self.likelihood_scale
        return float(loglik + np.log(scale) * (data.total_weights @ data.event)) / scale

    def digests(self) -> Array:
        return self.spec.inputs.digests(by_stratum=True)

    def refuse_exact(self, what: str) -> None:
        """Refuse what rests on score residuals, after exact ties."""
        if self.spec.method.is_exact:
            raise UndefinedError(
                f"{what} is not defined for ties={self.spec.method.ties!r}. Martingale, deviance and Cox-Snell "
                "residuals are; for the others, and test_ph(), fit with ties='efron' or 'breslow'."
            )

    def refuse_time_terms(self, what: str, remedy: str) -> None:
        """Refuse what needs covariates that are fixed within a row."""
        if names := self.spec.inputs.encoding.names_of("tt"):
            raise UndefinedError(f"{what} is not available with {names[0]}, which changes with time. {remedy}")

    def _refuse_prediction(self) -> None:
        self.refuse_time_terms("Prediction", "Split the rows with split_episodes(), and use an ordinary covariate.")

    def linear(self, new: NewData) -> Array:
        self._refuse_prediction()
        return super().linear(new)

    def linear_design(self, new: NewData) -> Matrix:
        self._refuse_prediction()
        return super().linear_design(new)

    @cached_property
    def state(self) -> CoxState | ExpandedState:
        """The risk sets at the estimates, from which the residuals come."""
        return self.spec.row_sums.state(self.estimate.params)

    def in_risk_sets(self, units: Units | None) -> tuple["PartialFit", Units | None]:
        """Return the fit and its units in terms of the rows of `state`, where those are not the model's own."""
        return self, units

    @property
    def needs_robust_tests(self) -> bool:
        """Whether the information is no variance of the score, even for independent rows."""
        return self.spec.inputs.facts.has_sampling_weights

    def baseline_influence(self, units: Units) -> BaselineInfluence:
        """Return each row's influence on the baseline and on the coefficients."""
        assert isinstance(self.state, CoxState)
        return BaselineInfluence(influence_on_baseline(self.state), self.influence(), units)

    def state_covariance(self) -> Array:
        """Return the inverse information of the partial likelihood behind `state`."""
        return self.estimate.covariance

    def trend_score(self, g: Array) -> EfficientScore:
        """Return the score for coefficients that change with ``g``, which has a value for each slot."""
        assert isinstance(self.state, CoxState)
        return efficient_score(self.state, self.spec.inputs.penalty.removed_from(self.state_covariance()), g)

    def expected(self) -> Array:
        return self.state.expected

    def scores(self) -> Array:
        self.refuse_exact("The score residual, on which dfbeta rests too,")
        return self.state.score()

    def schoenfeld(self) -> Array:
        """Return, for each row with an event, its covariates less their mean in its risk set."""
        self.refuse_exact("The Schoenfeld residual")
        return self.state.schoenfeld()

    def scaled_schoenfeld(self) -> Array:
        """Return ``b + d V r``, for ``d`` events and the Schoenfeld residual ``r``. Its mean at ``t`` is ``b(t)``."""
        data = self.spec.inputs.rows
        scaled = self.schoenfeld() @ (np.sum(data.total_weights * data.event) * self.state_covariance())
        scaled += self.estimate.params
        return scaled

    def pairs(self) -> Pairs:
        sums = self.spec.row_sums
        if sums.expansion is not None:
            return ExpandedState(sums.expansion, sums.ties == "efron", self.estimate.params).pairs()
        return count_pairs(sums.rows.risksets, sums.rows.linear(self.estimate.params), sums.rows.weight)

    def baseline(self) -> CoxBaseline:
        """Return the baseline hazard."""
        raise NotImplementedError

    def score_statistic(self) -> float:
        """Return the score statistic that all coefficients are zero."""
        raise NotImplementedError

    def robust_score_statistic(self, units: Units) -> float:
        """Return that with a sandwich for its variance."""
        return self.score_statistic()

    def profile_limits(self, alpha: float) -> Array:
        """Return the likelihood-ratio limits of each coefficient."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFit(PartialFit):
    """The maximum, with the log-likelihood and the score statistic where all coefficients are zero."""

    loglik_at_zero: float
    score_at_zero: float

    @classmethod
    def of(cls, spec: CoxSpecification, start: Array | None, maxiter: int) -> Self:
        """Maximise the partial likelihood. Collinear columns are those that are so at zero."""
        reach = spec.sums.reach
        zero = np.zeros(len(reach))
        null = spec.inputs.penalty.taken_from(spec.at_zero, zero)
        free = independent_columns(null.information, null.magnitude)
        score, _ = quadratic_form(null.gradient[free], null.information[np.ix_(free, free)])
        objective = _objective(spec, free)
        if spec.method.firth:
            null = objective(zero)
        if start is None and maxiter and spec.method.is_exact:
            start = _efron_estimate(spec, free)
        if start is None:
            estimate = maximize(objective, zero, reach, maxiter, free, null)
            if spec.method.firth and maxiter:
                estimate = _higher_peak(spec, objective, estimate, maxiter)
        else:
            estimate = maximize(objective, start * free, reach, maxiter, free)
        return cls(spec=spec, estimate=estimate, loglik_at_zero=float(null.loglik), score_at_zero=score)

    @property
    def infinite_remedy(self) -> str:
        return "Use firth=True, or merge the level with another."

    def null_loglik(self) -> float:
        return self.loglik_at_zero

    def score_statistic(self) -> float:
        self._refuse_penalty("score_test()")
        return self.score_at_zero

    def _refuse_penalty(self, what: str) -> None:
        if self.shrinkage is not None:
            raise UndefinedError(f"{what} is not defined with a penalised term. Use wald_test_terms(), or drop1().")

    def robust_score_statistic(self, units: Units) -> float:
        """Return ``U' V^-1 U`` at zero, where ``V`` is the sum of squares of the units' score residuals there."""
        self._refuse_penalty("score_test()")
        self.refuse_exact("The robust score test")
        free = self.estimate.estimable
        at_zero = replace(self.estimate, params=np.zeros(len(free)), covariance=np.diag(free.astype(float)))
        V = replace(self, estimate=at_zero).sandwich(units).matrix
        statistic, rank = quadratic_form(self.spec.at_zero.gradient[free], V[np.ix_(free, free)])
        return statistic if rank == free.sum() and units.number > rank else np.nan

    def restricted(self, columns: Array) -> Estimate:
        """Firth's penalty stays that of the full model."""
        objective = _objective(self.spec, self.estimate.estimable)
        return maximize(objective, np.zeros(len(columns)), self.spec.sums.reach, MAX_ITERATIONS, columns)

    def profile_limits(self, alpha: float) -> Array:
        if not self.estimate.converged:
            raise ValueError("Profile limits need a fit that converged.")
        objective = _objective(self.spec, self.estimate.estimable)
        return profile_limits(objective, self.estimate, self.spec.sums.reach, alpha, self.likelihood_scale)

    def baseline(self) -> CoxBaseline:
        self._refuse_prediction()
        baseline = self.spec.sums.baseline(self.estimate.params)
        if self.spec.inputs.facts.design is None:
            return baseline.at_unit_scale(self.likelihood_scale)
        return baseline.with_errors(*self.baseline_influence(self.spec.inputs.units()).errors())

    def influence(self) -> RowInfluence:
        return self.state.influence(self.estimate.covariance)

    def sandwich(self, units: Units) -> Sandwich:
        return Sandwich(self.spec.sums.robust_variance(self.estimate, units))

    def equal_rows(self) -> Array:
        """Times matter only through the risk sets."""
        rows, sets = self.spec.row_sums.rows, self.spec.row_sums.rows.risksets
        return Cells.of(
            len(sets), rows.X, rows.offset, sets.entry, sets.exit, sets.event, rows.weight, rows.count
        ).of_row

    def refitter(self) -> Refit:
        sums, inputs = self.spec.row_sums, self.spec.inputs
        return CoxRefit(
            sums.pooled_rows,
            sums.cells,
            inputs.rows.weights,
            sums.ties,
            self.spec.method.firth,
            sums.expansion,
            sums.reach,
            self.estimate,
            inputs.penalty,
        )


def _objective(spec: CoxSpecification, free: Array) -> Objective:
    """Return the log partial likelihood, with Firth's penalty over the ``free`` columns if that was asked for."""
    if not spec.method.firth:
        return spec.inputs.penalty.on(spec.sums.likelihood)
    return Penalised(spec.sums.likelihood, free, spec.sums.reach, spec.inputs.facts.mean_weight)


def _higher_peak(spec: CoxSpecification, objective: Objective, first: Estimate, maxiter: int) -> Estimate:
    """An outlying value gives Firth's penalty a peak of its own near zero, so search from the unpenalised fit too."""
    free, reach = first.estimable, spec.sums.reach
    if not has_outliers(dense(spec.inputs.rows.X)) or (start := _efron_estimate(spec, free)) is None:
        return first
    second = maximize(objective, start, reach, maxiter, free)
    return second if second.loglik > first.loglik + 1e-6 else first


def _efron_estimate(spec: CoxSpecification, free: Array) -> Array | None:
    """Return a start for exact ties that is near, and far cheaper; or None if it is infinite."""
    sums = spec.row_sums
    efron = spec.inputs.penalty.on(likelihood_of(sums.pooled_rows, "efron", sums.expansion))
    near = maximize(efron, np.zeros(len(free)), sums.reach, free=free)
    return None if near.infinite.any() else near.params
