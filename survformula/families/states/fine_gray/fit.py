"""A fitted Fine-Gray model: a Cox fit on its own risk sets, whose influence allows for the censoring curve."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.baseline_influence import BaselineInfluence
from survformula.families.cox.fit import CoxFit
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.families.cox.residuals import CoxState
from survformula.formula.labels import level_words
from survformula.inference.fitted import Refit
from survformula.inference.influence import RowInfluence
from survformula.numerics.concordance import Pairs, count_pairs
from survformula.numerics.newton import Estimate
from survformula.numerics.penalty import Penalty
from survformula.numerics.refit import refit, warm_start
from survformula.numerics.risksets import RiskSets
from survformula.regression.fitting.fit import LikelihoodKind, Ratio

from . import influence
from .risksets import Timeline
from .specification import FineGraySpecification

SUBHAZARD_RATIO = Ratio("subhazard_ratio", "Subhaz. ratio")


@dataclass(frozen=True)
class _FineGrayRefit:
    """Estimates the censoring curve afresh for each replicate."""

    rows: CoxRows
    timeline: Timeline
    sampling: Array | float
    reach: Array
    full: Estimate
    penalty: Penalty

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, None]:
        weight = counts * self.sampling * factors
        rows = replace(self.rows, risksets=self.timeline.risk_sets(weight), count=counts, weight=weight)
        return refit(
            self.penalty.on(PartialLikelihood(rows, efron=False)), warm_start(self.full), self.full, self.reach
        ), None


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrayFit(CoxFit):
    """A Fine-Gray fit, of a weighted partial likelihood whose information is no variance."""

    spec: FineGraySpecification

    @property
    def ratio(self) -> Ratio:
        return SUBHAZARD_RATIO

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        return LikelihoodKind(f"Fine and Gray's pseudo-likelihood of the cause {level_words(self.spec.cause)}")

    @property
    def infinite_remedy(self) -> str:
        return "Merge the level with another."

    @property
    def pseudo_likelihood(self) -> str:
        return "Fine and Gray's criterion"

    @property
    def _plain_state(self) -> CoxState:
        assert isinstance(self.state, CoxState)
        return self.state

    def scores(self) -> Array:
        return self.state.score() + influence.censoring_scores(
            self._plain_state, self.spec.timeline, self.spec.risk_sets
        )

    def influence(self) -> RowInfluence:
        return RowInfluence(self.scores(), self.estimate.covariance)

    def baseline_influence(self, baseline: CoxBaseline) -> BaselineInfluence:
        e = influence.baseline_influence(self._plain_state, self.spec.timeline, self.spec.risk_sets)
        return BaselineInfluence(e, self.influence())

    def equal_rows(self) -> Array:
        return self.spec.inputs.rows.equal_rows(self.spec.timeline.is_competing)

    def refitter(self) -> Refit:
        sums, sampling = self.spec.row_sums, self.spec.inputs.rows.weights
        return _FineGrayRefit(
            sums.rows,
            self.spec.timeline,
            1.0 if sampling is None else sampling,
            sums.reach,
            self.estimate,
            self.spec.inputs.penalty,
        )

    def pairs(self) -> Pairs:
        """A row with another cause's event never has this one, and so outlasts all."""
        data, rows = self.spec.inputs.rows, self.spec.row_sums.rows
        stop = np.where(self.spec.timeline.is_competing, data.stop.max() + abs(data.stop.max()) + 1, data.stop)
        return count_pairs(
            RiskSets.of(None, stop, data.event, data.strata), rows.linear(self.estimate.params), rows.weight
        )
