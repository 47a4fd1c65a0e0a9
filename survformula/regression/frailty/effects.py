"""The random effects of a fit, whatever its baseline: their variances, with limits and tests, and their groups."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Protocol

import numpy as np
import pandas as pd

from survformula._errors import UndefinedAttribute, UndefinedError, choose, warn
from survformula._progress import progress
from survformula._typing import Array
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import ChiSquareTest, boundary_pvalue, critical_value
from survformula.inference.profile import variance_limits
from survformula.inference.uncertainty import Inference
from survformula.numerics.linalg import quadratic_form
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.saving.cache import Cached, Computations, Value
from survformula.storage.layouts import NUMBER, Layout, floats

from .fit import Effects, Frailty, FrailtyFit, GroupTotals
from .laws import LAWS, Law
from .nesting import Nesting
from .search import LOG_OF_ZERO
from .term import held_variance, level_names

_BY_GROUP = floats("groups")
_EFFECTS = Layout(Effects, estimate=_BY_GROUP, se=_BY_GROUP, frailty=_BY_GROUP)
_TOTALS = Layout(GroupTotals, events=_BY_GROUP, cumulative_hazard=_BY_GROUP.of("cumhaz"), frailty=_BY_GROUP)
_LIMITS = Layout(lambda lower, upper: (lower, upper), lower=NUMBER.of(itemgetter(0)), upper=NUMBER.of(itemgetter(1)))

DESIGN_EFFECTS: Cached[Array] = Cached("variance_design_effects", floats(None))
VARIANCE_LIMITS: Cached[Array] = Cached("variance_limits", floats(None, 2))
LOGLIKS_WITHOUT: Cached[Array] = Cached("log_likelihoods_without_a_level", floats(None))
EFFECTS: Cached[list[Effects]] = Cached("effects", _EFFECTS.listed)
THETA_LIMITS: Cached[tuple[float, float]] = Cached("theta_limits", _LIMITS.inner)
GROUP_TOTALS: Cached[GroupTotals] = Cached("group_totals", _TOTALS.inner)
POPULATION_SCALE: Cached[float] = Cached("population_scale", NUMBER)


class CacheReader(Protocol):
    """Gives a quantity from the cache of some results, which compute it if need be."""

    def __call__(self, kind: Cached[Value]) -> Value: ...


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The part of some results that a frailty adds. A single frailty is the case of one level."""

    fit: FrailtyFit
    covariance: Covariance
    inference: Inference
    cached: CacheReader

    @property
    def inputs(self) -> Inputs:
        """What the model read."""
        return self.fit.spec.inputs

    @property
    def frailty(self) -> Frailty:
        """The law and the estimated variances."""
        return self.fit.frailty

    @property
    def law(self) -> Law:
        """The distribution of the frailty."""
        return LAWS[self.frailty.law]

    @property
    def levels(self) -> list[str]:
        """The names of the levels, from the outermost in."""
        return level_names(self.inputs.encoding)

    @property
    def n_groups(self) -> int:
        """The number of outermost groups, which is 0 for an unshared frailty."""
        return len(self.inputs.encoding.group_levels)

    @property
    def is_held(self) -> bool:
        """Whether the formula fixes the variance."""
        return held_variance(self.inputs) is not None

    def level(self, name: str) -> int:
        """Return the position of a level."""
        return self.levels.index(choose("level", name, self.levels))

    def single(self, member: str, instead: str = "variance_components()") -> "RandomEffects":
        """Return these effects, but refuse a ``member`` of the results that needs one level if there are several."""
        if self.frailty.n_levels > 1:
            raise UndefinedAttribute(f"{member} is for a single frailty. With nested effects use {instead}.")
        return self

    def computations(self) -> Computations:
        """Return how each quantity that must outlive the rows is computed."""
        levels, own = range(self.frailty.n_levels), Computations({DESIGN_EFFECTS: self._design_effects})
        if self.fit.is_nested:
            own[VARIANCE_LIMITS] = lambda: np.array([self._variance_limits(level, 0.05) for level in levels])
            own[LOGLIKS_WITHOUT] = lambda: np.array([self._fit_without(level) for level in levels])
            own[EFFECTS] = self.fit.effects
        else:
            own[THETA_LIMITS], own[GROUP_TOTALS] = partial(self._variance_limits, 0, 0.05), self._shared_totals
        return own | ({POPULATION_SCALE: self.fit.population_scale} if self.fit.has_cox_baseline else {})

    # The variances

    @property
    def _variances_covariance(self) -> Array:
        assert self.covariance.auxiliary is not None
        own = self.frailty.blocks.variances
        return self.covariance.auxiliary[own, own]

    @property
    def standard_errors(self) -> Array:
        """The standard error of each variance; NaN where it is held, or where its variance is zero."""
        errors = np.sqrt(np.diag(self._variances_covariance))
        return np.where((errors > 0) & (not self.is_held), errors, np.nan)

    def _design_effects(self) -> Array:
        """Return what divides the likelihood ratio of each variance. It is infinite where the data say nothing."""
        if not self.fit.is_variance_identified:
            return np.full(self.frailty.n_levels, np.inf)
        return self.inference.design_effects(partial(on_variances, self.fit, self.frailty), self.frailty.n_levels)

    def _variance_limits(self, level: int, alpha: float) -> tuple[float, float]:
        """Return the limits of a level's variance."""
        if not self.fit.estimate.converged or self.is_held:
            return np.nan, np.nan
        frailty, theta, effect = self.frailty, self.frailty.variances[level], self.cached(DESIGN_EFFECTS)[level]
        if np.isinf(effect):
            return 0.0, np.inf
        if not self.inference.has_likelihood:  # Wald's, on the log scale
            lower, upper = self.inference.positive_limits(frailty.variances, self.standard_errors, alpha)
            return (lower[level].item(), upper[level].item()) if theta else (0.0, np.nan)
        se = np.sqrt(effect * np.diag(frailty.natural_covariance)[frailty.positions[level]])
        at_estimate, at_zero = self.fit.estimate.loglik / effect, self._loglik_without(level) / effect
        with progress("Profiling the likelihood"), single_threaded_blas:
            profile = self.fit.profile(level)
            low, high = variance_limits(
                lambda log_theta: profile(log_theta) / effect, float(theta), se, at_estimate, at_zero, alpha,
                self.law.largest_theta,
            )  # fmt: skip
        return low, high

    def check_model_based(self, what: str) -> None:
        """Warn that a model-based fit's limits or test ignore its sampling weights."""
        if self.inference.is_model_based and (caveat := self.inference.dependence.caveat(what)):
            warn(f"{caveat} Leave cov_type out.")

    def limits(self, alpha: float) -> Array:
        """Return levels x 2 of the variances' limits. The 95% ones outlive the rows."""
        critical_value(alpha)
        if alpha == 0.05:
            return self.cached(VARIANCE_LIMITS) if self.fit.is_nested else np.array([self.cached(THETA_LIMITS)])
        return np.array([self._variance_limits(level, alpha) for level in range(self.frailty.n_levels)])

    def components(self, limits: Array) -> pd.DataFrame:
        """Return the table of ``variancecomponents``, with some limits."""
        theta = self.frailty.variances
        columns = {"variance": theta, "se": self.standard_errors, "lower": limits[:, 0], "upper": limits[:, 1]}
        ratios = [self.law.median_ratio(each) if each else 1.0 for each in theta]
        return pd.DataFrame(columns | {"median_hazard_ratio": ratios}, pd.Index(self.levels, name="level"))

    def checked_components(self, alpha: float) -> pd.DataFrame:
        """Return `components` at a level of confidence, and warn if the limits ignore sampling weights."""
        table = self.components(self.limits(alpha))
        self.check_model_based("The profile likelihood")
        return table

    # Their tests

    def checked_test(self, name: str | None) -> ChiSquareTest:
        """Return `test` for the level with a name, and warn if the test ignores sampling weights."""
        if self.is_held:
            raise UndefinedError("test_frailty() needs an estimated variance. Leave theta= out of the formula.")
        test = self.test(None if name is None else self.level(name))
        self.check_model_based("The test of theta = 0")
        return test

    def _fit_without(self, level: int) -> float:
        """Return the maximum of the log-likelihood with a level's variance at zero."""
        if not self.frailty.variances[level]:
            return self.fit.estimate.loglik
        return self.frailty.loglik_without if self.frailty.n_levels == 1 else self.fit.profile(level)(LOG_OF_ZERO)

    def _loglik_without(self, level: int | None) -> float:
        """Return the log-likelihood of the model without a level or, for None, without any."""
        if level is None or not self.fit.is_nested:
            return self.frailty.loglik_without
        return float(self.cached(LOGLIKS_WITHOUT)[level])

    def test(self, level: int | None = None) -> ChiSquareTest:
        """Test that the variance of a level is zero or, for None, that all are."""
        n_levels = self.frailty.n_levels
        tested = np.arange(n_levels) if level is None else np.array([level])
        what = "theta" if n_levels == 1 else "all variances" if level is None else f"var({self.levels[level]})"
        if np.isinf(effect := self.cached(DESIGN_EFFECTS)[tested].mean()):
            return ChiSquareTest(f"Likelihood ratio, {what} = 0", np.nan, len(tested), np.nan)
        if not self.inference.has_likelihood:
            theta, covariance = self.frailty.variances[tested], self._variances_covariance[np.ix_(tested, tested)]
            statistic = quadratic_form(theta, covariance)[0] if theta.any() else 0.0
            test = self.inference.test(f"Wald, {what} = 0", statistic, len(tested))
            fewer = self.inference.test(test.name, statistic, len(tested) - 1).pvalue if len(tested) > 1 else 0.0
            return replace(test, pvalue=float(fewer + test.pvalue) / 2 if theta.any() else 1.0)
        statistic = max(2 * (self.fit.estimate.loglik - self._loglik_without(level)), 0.0) / effect
        pvalue = boundary_pvalue(statistic, len(tested))
        return ChiSquareTest(f"Likelihood ratio, {what} = 0", statistic, len(tested), pvalue)

    # The groups

    def _shared_totals(self) -> GroupTotals:
        """Return the groups' totals. An unshared frailty's would be rows, which must not outlive the data."""
        if not self.n_groups:
            raise UndefinedError("An unshared frailty has no groups. Pass a number as frailty=.")
        return self.fit.group_totals()

    def group_frailties(self, level: int) -> Array:
        """Return the predicted frailty of each group of a level, with those of the groups that it lies in."""
        return self.cached(EFFECTS)[level].frailty if self.fit.is_nested else self.cached(GROUP_TOTALS).frailty

    def effects(self) -> list[Effects]:
        """Return each level's effects. Laplace's method has modes, with standard errors from the curvature there."""
        if self.fit.is_nested:
            return self.cached(EFFECTS)
        (D, S, Z), theta = self.cached(GROUP_TOTALS), self.frailty.theta
        if not theta:
            return [Effects(np.zeros(len(D)), np.zeros(len(D)), Z)]
        if self.fit.has_cox_baseline and self.frailty.law == "lognormal":
            return [Effects(np.log(Z), (1 / theta + S * Z) ** -0.5, Z)]
        with np.errstate(over="ignore"):
            mean, variance = self.law.log_moments(D, S, theta)
        return [Effects(mean, np.sqrt(variance), Z)]


def on_variances(fit: Fit, frailty: Frailty) -> Array:
    """Return rows x levels of influence, each column up to a factor.

    A variance that is estimated at zero has none. Its score at zero stands in: with a group's ``O`` observed and ``E``
    expected events, that is ``(O - E)^2 - E`` (Commenges and Andersen, 1995).
    """
    influence = fit.influence()
    assert influence.transform is not None
    phi = influence.values @ influence.transform[:, frailty.blocks.variances]
    for level in np.flatnonzero(frailty.variances == 0).tolist():
        phi[:, level] = _score_at_zero(fit, level)
    return phi


def _score_at_zero(fit: Fit, level: int) -> Array:
    """Return each row's equal share of its group's score, centred as estimating the other parameters would leave it."""
    data = fit.spec.inputs.rows
    if data.group is None:
        group, copies = np.arange(len(data)), np.ones(len(data))
    else:
        nesting = Nesting.of(fit.spec.inputs)
        group, copies = nesting.ancestors(level)[nesting.codes], data.frequencies
    observed, expected, size = (np.bincount(group, copies * each) for each in (fit.observed(), fit.expected(), 1))
    score = (((observed - expected) ** 2 - expected) / size)[group]
    return score - np.average(score, weights=data.total_weights)
