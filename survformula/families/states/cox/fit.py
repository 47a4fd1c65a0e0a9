"""A fitted multi-state Cox model. What the stacked rows give is summed over the copies of each row."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._caching import cached_property
from survformula._errors import count_of, warn
from survformula._typing import Array
from survformula.families.cox.baseline import CoxBaseline
from survformula.families.cox.baseline_influence import BaselineInfluence, influence_on_baseline
from survformula.families.cox.fit import CoxFit, PartialFit
from survformula.families.cox.residuals import CoxState
from survformula.inference.fitted import Refit
from survformula.inference.influence import CopiesInfluence, RowInfluence
from survformula.numerics.concordance import Pairs
from survformula.numerics.linalg import group_sums
from survformula.regression.fitting.fit import LikelihoodKind

from .specification import StatesSpecification

_FEWEST_EVENTS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedFit(CoxFit):
    """The plain Cox fit of the stacked rows. ``applies`` says which coefficients each event informs.

    Each stacked row is a copy of its ``owner``, among the model's ``n_rows``.
    """

    applies: Array
    owner: Array
    n_rows: int

    def of_own_rows(self, values: Array) -> Array:
        return group_sums(values, self.owner, self.n_rows)

    def scaled_schoenfeld(self) -> Array:
        """Return Schoenfeld residuals, scaled by the events of each coefficient's transitions, and else NaN."""
        data = self.spec.inputs.rows
        d = data.total_weights[data.event] @ self.applies
        return np.where(self.applies, self.estimate.params + d * (self.schoenfeld() @ self.estimate.covariance), np.nan)


@dataclass(frozen=True)
class _StackedRefit:
    refit: Refit
    owner: Array

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, Array | None]:
        return self.refit(counts[self.owner], np.broadcast_to(factors, len(counts))[self.owner])


@dataclass(frozen=True, eq=False, kw_only=True)
class StatesFit(CoxFit):
    """A multi-state fit, whose sums and `state` are computed from the stacked rows."""

    spec: StatesSpecification

    @cached_property
    def stacked(self) -> StackedFit:
        """The fit as an ordinary Cox fit of the stacked rows."""
        spec, owner, transition = self.spec.stacked
        applies = self.spec.placement.applies[transition[spec.inputs.rows.event]]
        return StackedFit(
            spec=spec, estimate=self.estimate, loglik_at_zero=self.loglik_at_zero, score_at_zero=self.score_at_zero,
            applies=applies, owner=owner, n_rows=len(self.spec.inputs.rows),
        )  # fmt: skip

    @property
    def in_risk_sets(self) -> PartialFit:
        return self.stacked

    def _in_order_of_rows(self, of_events: Array) -> Array:
        spec, owner, _ = self.spec.stacked
        return of_events[np.argsort(owner[spec.inputs.rows.event])]

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        return replace(super().likelihood_kind, likelihood=f"{super().likelihood_kind.likelihood}, for each transition")

    @property
    def infinite_remedy(self) -> str:
        return "Put the term in common=, use firth=True, or merge the level with another."

    def digests(self) -> Array:
        return self.stacked.digests()

    def expected(self) -> Array:
        return self.stacked.of_own_rows(self.stacked.expected())

    def scores(self) -> Array:
        return self.stacked.of_own_rows(self.stacked.scores())

    def schoenfeld(self) -> Array:
        return self._in_order_of_rows(self.stacked.schoenfeld())

    def scaled_schoenfeld(self) -> Array:
        return self._in_order_of_rows(self.stacked.scaled_schoenfeld())

    def pairs(self) -> Pairs:
        pairs = self.stacked.pairs()
        return Pairs(
            pairs.concordant,
            pairs.comparable,
            self.stacked.of_own_rows(pairs.row_concordant),
            self.stacked.of_own_rows(pairs.row_comparable),
        )

    def baseline(self) -> CoxBaseline:
        return self.stacked.baseline()

    def influence(self) -> RowInfluence:
        return RowInfluence(self.stacked.of_own_rows(self.stacked.state.score()), self.estimate.covariance)

    def baseline_influence(self, baseline: CoxBaseline) -> BaselineInfluence:
        stacked = self.stacked
        assert isinstance(stacked.state, CoxState)
        e = CopiesInfluence(influence_on_baseline(stacked.state), stacked.owner, stacked.n_rows)
        return BaselineInfluence(e, self.influence())

    def equal_rows(self) -> Array:
        return self.spec.inputs.rows.equal_rows(self.spec.moves.origin, self.spec.moves.destination)

    def refitter(self) -> Refit:
        return _StackedRefit(self.stacked.refitter(), self.spec.stacked.owner)

    def diagnose(self, maxiter: int) -> list[str]:
        """Name the transitions that have under 10 events for each coefficient, and warn of those with far fewer."""
        transitions, applies = self.spec.transitions, self.spec.placement.applies
        n_own, notes = applies[:, applies.sum(axis=0) == 1].sum(axis=1), []
        for name, events, k in zip(transitions.names, transitions.events, n_own, strict=True):
            if events < 10 * k:
                note = f"The transition {name} has too few events: {events:,.0f} for {count_of(k, 'coefficient')}."
                note += " Put terms in common=, or merge states."
                notes.append(warn(note) if events < max(_FEWEST_EVENTS, 2 * k) else note)
        return [*notes, *super().diagnose(maxiter)]
