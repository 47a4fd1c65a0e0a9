"""A fit with a frailty on a parametric or piecewise baseline. Its last parameter is ``log_theta``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survformula._errors import count_of, warn
from survformula._typing import Array
from survformula.numerics.linalg import varies_within
from survformula.numerics.newton import maximize
from survformula.regression.fitting.fit import LikelihoodKind
from survformula.regression.frailty.fit import Frailty, FrailtyFit, GroupTotals
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.population import Population
from survformula.regression.frailty.search import natural_slopes
from survformula.regression.frailty.term import absorbed_note, held_variance
from survformula.regression.prediction.curves import Predictor, expected_events

from .fit import HazardFit, Spec_co
from .specification import FULL_LIKELIHOOD


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardFrailtyFit(HazardFit[Spec_co], FrailtyFit):
    """A fit with a frailty, among whose auxiliary parameters ``theta`` stands in place of its log."""

    loglik_without_frailty: float

    @property
    def frailty(self) -> Frailty:
        """The law and the estimated variances."""
        assert self.spec.law is not None
        return Frailty(self.spec.law, self.inner, self.loglik_without_frailty, self.spec.n_levels)

    @property
    def is_variance_identified(self) -> bool:
        """Whether the data say anything of the variance, as they do not where each group has a baseline of its own."""
        data = self.spec.inputs.rows
        return data.group is None or data.strata is None or varies_within(data.group, data.strata)

    @property
    def baseline_params(self) -> Array:
        return self.inner.params[self.frailty.blocks.fixed]

    @property
    def at_boundary(self) -> Array:
        return np.append(np.zeros(len(self.baseline_params), dtype=bool), self.frailty.variances == 0)

    @property
    def is_held(self) -> Array:
        return np.append(np.zeros(len(self.inner.params) - 1, dtype=bool), held_variance(self.spec.inputs) is not None)

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        held = held_variance(self.spec.inputs)
        return replace(
            super().likelihood_kind, frailty_law=self.spec.law, n_levels=self.spec.n_levels, held_variance=held
        )

    @property
    def replicate_remedy(self) -> str:
        return (
            f"{self.infinite_remedy} A log_theta of -inf is a variance of zero, which theta_se and "
            "theta_conf_int() allow for."
        )

    def _auxiliary_slopes(self) -> Array:
        return natural_slopes(self.inner.params, self.spec.n_levels)

    def diagnose(self, maxiter: int) -> list[str]:
        unexposed = self._warn_of_unexposed_groups() if self.likelihood_kind.likelihood == FULL_LIKELIHOOD else []
        absorbed = [] if self.is_variance_identified or self.is_held[-1] else [warn(absorbed_note(self.spec.inputs))]
        return [*unexposed, *absorbed, *super().diagnose(maxiter)]

    def _warn_of_unexposed_groups(self) -> list[str]:
        """A group with ``D`` events and no time at risk contributes ``E[Z^D]``, which can grow without end in theta."""
        data = self.spec.inputs.rows
        if data.group is None:
            events, time = data.events, data.stop - data.entry
        else:
            group = data.group if data.subgroup is None else data.subgroup
            events = np.bincount(group, data.events * data.frequencies)
            time = np.bincount(group, data.stop - data.entry)
        least_events = 1 if self.spec.law == "lognormal" else 2  # the other laws have a mean of 1
        if not (count := np.sum((time == 0) & (events >= least_events))):
            return []
        term = self.spec.inputs.encoding.names_of("frailty")[-1]
        note = (
            f"{term} has {count_of(count, 'group')} with events at time 0 and no time at risk. "
            "They inflate theta, even without end. Give them a small time, as in Surv(pmax(time, 0.5), event), or use "
            "a Cox baseline."
        )
        return [warn(note)]

    def profile(self, level: int) -> Callable[[float], float]:
        """Return the log-likelihood at a level's log variance, maximised over the other parameters."""
        likelihood, reach = self.spec.fitter.likelihood(None), self.spec.fitter.reach
        free = np.append(self.inner.estimable[:-1], False)
        return lambda log_theta: (
            maximize(likelihood, np.append(self.baseline_params, log_theta), reach, free=free).loglik
        )

    def group_totals(self) -> GroupTotals:
        """Sum the rows by group; for an unshared frailty, each row is one."""
        grouping, frailty = self.spec.row_sums.grouping, self.frailty
        assert grouping is not None
        n_groups = len(self.spec.inputs.encoding.group_levels) or len(self.spec.inputs.rows)
        events = grouping.stretches.sums(grouping.deaths)[:n_groups]
        cumhaz = grouping.stretches.sums(grouping.hazards.at(self.baseline_params).row_cumhaz)[:n_groups]
        if not frailty.theta:
            return GroupTotals(events, cumhaz, np.ones(n_groups))
        mean, _ = LAWS[frailty.law].moments(events, cumhaz, frailty.theta)
        return GroupTotals(events, cumhaz, mean)

    def expected(self) -> Array:
        """Return the expected events: at the group's predicted frailty, or the population's if it is unshared."""
        if (group := self.spec.inputs.rows.group) is not None:
            with np.errstate(all="ignore"):
                return self.spec.expected_events(self.baseline_params) * self.group_totals().frailty[group]
        predictor: Predictor = self.spec.predictor(self.baseline_params)
        if theta := self.frailty.theta:
            predictor = Population(predictor, self.frailty.law, theta, self.frailty.positions)
        return expected_events(predictor, self.spec.new_rows(None))
