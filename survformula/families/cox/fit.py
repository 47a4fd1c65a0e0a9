"""A fitted Cox model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import UndefinedError
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.baselines import Pointwise
from survformula.inference.fitted import Refit
from survformula.inference.influence import Influence, RowInfluence
from survformula.inference.profile import profile_limits
from survformula.inference.score_tests import EfficientScore
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.linalg import has_outliers, independent_columns, quadratic_form
from survformula.numerics.newton import MAX_ITERATIONS, Estimate, Objective, maximize
from survformula.numerics.pooling import Cells
from survformula.regression.fitting.fit import LikelihoodFit, LikelihoodKind

from .baseline import CoxBaseline
from .baseline_influence import BaselineInfluence, influence_on_baseline
from .firth import Penalised
from .partitioned import PartitionSums
from .ph_test import efficient_score
from .residuals import CoxState, ExpandedState
from .specification import TIES, CoxSpecification
from .sums import CoxRefit, likelihood_of


@dataclass(frozen=True, eq=False, kw_only=True)
class PartialFit(LikelihoodFit):
    """What fits of a partial likelihood share, with a frailty or without."""

    spec: CoxSpecification

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        method = self.spec.method
        penalty = f" and Firth's penalty for {self.estimate.estimable.sum()} coefficients" if method.firth else ""
        return LikelihoodKind(f"a partial likelihood with {TIES[method.ties]} ties{penalty}")

    @property
    def bic_size(self) -> int:
        return self.spec.inputs.facts.n_events

    @property
    def is_penalised(self) -> bool:
        return self.spec.method.firth

    def at_given_weights(self, loglik: float) -> float:
        """The weights are in each risk set's sum too, which takes off the log of their mean for each weighted event."""
        facts = self.spec.inputs.facts
        return super().at_given_weights(loglik - float(np.log(facts.mean_weight)) * facts.weighted_events)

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

    @property
    def in_risk_sets(self) -> "PartialFit":
        """The fit in terms of the rows of `state`, which in some models are copies of the model's own."""
        return self

    def of_own_rows(self, values: Array) -> Array:
        """Add up the values of a row's copies, such as its rows for each transition."""
        return values

    def baseline_influence(self, baseline: CoxBaseline) -> BaselineInfluence:
        """Return each row's influence on the baseline, and on the parameters in the baseline's gradient."""
        assert isinstance(self.state, CoxState)
        return BaselineInfluence(influence_on_baseline(self.state), self.influence())

    def influence_on_sums(self, baseline: CoxBaseline) -> Callable[[Array, Array], Influence]:
        """Return what gives the influence of `BaselineInfluence.on_sums`, wherever the rows are."""
        if isinstance(sums := self.spec.sums, PartitionSums):
            return partial(sums.influence_on_sums, self.estimate)
        influence = self.baseline_influence(baseline)
        return lambda K, v: RowInfluence(influence.on_sums(K, v))

    def n_curve_parameters(self, baseline: CoxBaseline) -> int:
        """The number of parameters that `baseline_influence` has."""
        return len(self.names)

    def model_covariance_of(self, baseline: CoxBaseline) -> Pointwise:
        """Return the model-based covariance of the baseline, and of the parameters in its gradient."""
        return Pointwise(self.estimate.covariance, baseline.variance[:, None, None], None, True)

    def state_covariance(self) -> Array:
        """Return the inverse information of the partial likelihood behind `state`."""
        return self.estimate.covariance

    def trend_score(self, g: Array) -> EfficientScore:
        """Return the score for coefficients that change with ``g``, which has a value for each slot."""
        assert isinstance(self.state, CoxState)
        return efficient_score(
            self.state, self.state_covariance(), self.spec.inputs.penalty.gradient(self.estimate.params), g
        )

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

    def score_at_zero_by_row(self) -> tuple[Array, Influence]:
        """Return the score of the estimable coefficients where all are zero, and each row's influence on it."""
        raise NotImplementedError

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

    def score_at_zero_by_row(self) -> tuple[Array, Influence]:
        self._refuse_penalty("score_test()")
        self.refuse_exact("The robust score test")
        free = self.estimate.estimable
        at_zero = replace(self.estimate, params=np.zeros(len(free)), covariance=np.eye(len(free))[:, free])
        return self.spec.at_zero.gradient[free], replace(self, estimate=at_zero).influence_anywhere()

    def restricted(self, columns: Array) -> Estimate:
        """Fit the model with some columns alone. Firth's penalty stays that of the full model."""
        objective = _objective(self.spec, self.estimate.estimable)
        return maximize(objective, np.zeros(len(columns)), self.spec.sums.reach, MAX_ITERATIONS, columns)

    def profile_limits(self, alpha: float) -> Array:
        if not self.estimate.converged:
            raise ValueError("Profile limits need a fit that converged.")
        objective = _objective(self.spec, self.estimate.estimable)
        return profile_limits(objective, self.estimate, self.spec.sums.reach, alpha)

    def baseline(self) -> CoxBaseline:
        self._refuse_prediction()
        return self.spec.sums.baseline(self.estimate.params)

    def influence(self) -> RowInfluence:
        return self.state.influence(self.estimate.covariance)

    def influence_anywhere(self) -> Influence:
        return self.spec.sums.influence(self.estimate) if self.spec.inputs.partitions else self.influence()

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
    return Penalised(spec.sums.likelihood, free, spec.sums.reach)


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
