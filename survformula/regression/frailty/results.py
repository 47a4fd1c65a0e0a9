"""What the results of a fit with a frailty add, whatever its baseline."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survformula._errors import UndefinedAttribute, UndefinedError, choose, warn
from survformula._progress import progress
from survformula._typing import Array, Level
from survformula.inference.hypotheses import ChiSquareTest, boundary_pvalue, critical_value
from survformula.inference.profile import variance_limits
from survformula.numerics.linalg import quadratic_form
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.fitting.fit import ODDS_RATIO
from survformula.regression.saving.cache import Kept, Summarisers
from survformula.regression.tables.summary import Fact, global_wald_test
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number

from .curves import FrailtyCurves
from .fit import Effects, GroupTotals, read_group_totals, write_group_totals
from .influence import on_variances
from .laws import LAWS, Law
from .term import held_variance, level_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THETA_LIMITS: Kept[tuple[float, float]] = Kept.record(
    "theta_limits",
    lambda limits: {"lower": limits[0], "upper": limits[1]},
    lambda fields: (fields.number("lower"), fields.number("upper")),
)
DESIGN_EFFECTS: Kept[Array] = Kept(
    "variance_design_effects", np.asarray, lambda fields, name: fields.floats(name, None)
)
GROUP_TOTALS: Kept[GroupTotals] = Kept.record("group_totals", write_group_totals, read_group_totals)


class FrailtyResults(FrailtyCurves):
    """The members of every fit with a frailty. Its coefficients compare subjects of equal frailty."""

    @property
    def _law(self) -> Law:
        return LAWS[self._frailty.law]

    def _summarisers(self) -> Summarisers:
        return super()._summarisers() | {DESIGN_EFFECTS: self._design_effects} | self._frailty_summarisers()

    def _frailty_summarisers(self) -> Summarisers:
        return {THETA_LIMITS: partial(self._variance_limits, 0, 0.05), GROUP_TOTALS: self._shared_totals}

    @property
    def _is_held(self) -> bool:
        return held_variance(self._inputs) is not None

    def _level(self, name: str) -> int:
        return self._levels.index(choose("level", name, self._levels))

    def _require_one_level(self, member: str, instead: str = "variance_components()") -> None:
        if self._frailty.n_levels > 1:
            raise UndefinedAttribute(f"{member} is for a single frailty. With nested effects use {instead}.")

    # The variances

    @property
    def theta(self) -> float:
        """The variance of a single frailty; for the log-normal law, of its log."""
        self._require_one_level("theta")
        return self._frailty.theta

    @property
    def theta_se(self) -> float:
        """The standard error of `theta`, of the fit's ``cov_type``. At zero, resampling alone gives one."""
        self._require_one_level("theta_se")
        return float(self._errors[0])

    @property
    def kendall_tau(self) -> float:
        """The rank correlation of two event times in one group."""
        self._require_one_level("kendall_tau")
        return self._law.kendall_tau(self.theta)

    @property
    def _variances_covariance(self) -> Array:
        assert self._covariance.auxiliary is not None
        own = slice(-self._frailty.n_levels, None)
        return self._covariance.auxiliary[own, own]

    @property
    def _errors(self) -> Array:
        errors = np.sqrt(np.diag(self._variances_covariance))
        return np.where((errors > 0) & (not self._is_held), errors, np.nan)

    def _design_effects(self) -> Array:
        """Return what divides the likelihood ratio of each variance. It is infinite where the data say nothing."""
        if not self._frailty_fit.is_variance_identified:
            return np.full(self._frailty.n_levels, np.inf)
        return self._inference.design_effects(partial(on_variances, self._fit, self._frailty), self._frailty.n_levels)

    def _variance_limits(self, level: int, alpha: float) -> tuple[float, float]:
        """Return the limits of a level's variance."""
        if not self.converged or self._is_held:
            return np.nan, np.nan
        frailty, theta, effect = self._frailty, self._frailty.variances[level], self._kept(DESIGN_EFFECTS)[level]
        if np.isinf(effect):
            return 0.0, np.inf
        if not self._inference.has_likelihood:  # Wald's, on the log scale
            lower, upper = self._inference.positive_limits(frailty.variances, self._errors, alpha)
            return (lower[level].item(), upper[level].item()) if theta else (0.0, np.nan)
        se = np.sqrt(effect * np.diag(frailty.natural_covariance)[frailty.positions[level]])
        at_estimate, at_zero = self._fit.estimate.loglik / effect, self._loglik_without(level) / effect
        with progress("Profiling the likelihood"), single_threaded_blas:
            profile = self._frailty_fit.profile(level)
            low, high = variance_limits(
                lambda log_theta: profile(log_theta) / effect, float(theta), se, at_estimate, at_zero, alpha,
                self._law.largest_theta,
            )  # fmt: skip
        return low, high

    def _check_model_based(self, what: str) -> None:
        """Warn that a model-based fit's limits or test ignore its sampling weights."""
        if self._inference.is_model_based and (caveat := self._inference.dependence.caveat(what)):
            warn(f"{caveat} Leave cov_type out.")

    def _usual_limits(self) -> Array:
        """Return levels x 2 of the 95% limits, which outlive the rows."""
        return np.array([self._kept(THETA_LIMITS)])

    def _all_limits(self, alpha: float) -> Array:
        critical_value(alpha)
        levels = range(self._frailty.n_levels)
        return (
            self._usual_limits()
            if alpha == 0.05
            else np.array([self._variance_limits(level, alpha) for level in levels])
        )

    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return profile-likelihood limits for `theta`; with a survey design, Wald's on the log scale.

        With clusters or sampling weights, the likelihood ratio is divided by the design effect of `theta`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        tuple of float
            The lower limit, which may be 0, and the upper one.
        """
        self._require_one_level("theta_conf_int()")
        [[lower, upper]] = self._all_limits(alpha).tolist()
        self._check_model_based("The profile likelihood")
        return lower, upper

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance at each level, from the outermost in.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``variance``, ``se``, ``lower`` and ``upper``, as for `theta`. ``median_hazard_ratio`` is the median ratio,
            higher to lower, between two groups of that level that are otherwise alike; under the logit link, of odds.
        """
        table = self._components(self._all_limits(alpha))
        self._check_model_based("The profile likelihood")
        return table

    def _components(self, limits: Array) -> pd.DataFrame:
        theta = self._frailty.variances
        columns = {"variance": theta, "se": self._errors, "lower": limits[:, 0], "upper": limits[:, 1]}
        ratios = [self._law.median_ratio(each) if each else 1.0 for each in theta]
        return pd.DataFrame(columns | {"median_hazard_ratio": ratios}, pd.Index(self._levels, name="level"))

    # Their tests

    def test_frailty(self, level: str | None = None) -> ChiSquareTest:
        """Test a variance of zero by the likelihood ratio, on the half-and-half mixture of 0 and 1 degrees of freedom.

        With clusters or sampling weights the ratio is divided by the variance's design effect. With a survey design
        it is Wald's test, likewise one-sided.

        Parameters
        ----------
        level : str, optional
            One of nested levels. By default all ``k`` are tested, on the mixture of ``k - 1`` and ``k`` degrees of
            freedom, which for several is conservative.

        Returns
        -------
        ChiSquareTest
        """
        if self._is_held:
            raise UndefinedError("test_frailty() needs an estimated variance. Leave theta= out of the formula.")
        test = self._frailty_test(None if level is None else self._level(level))
        self._check_model_based("The test of theta = 0")
        return test

    def _loglik_without(self, level: int | None) -> float:
        """Return the log-likelihood of the model without a level or, for None, without any."""
        return self._frailty.loglik_without

    def _frailty_test(self, level: int | None = None) -> ChiSquareTest:
        n_levels = self._frailty.n_levels
        tested = np.arange(n_levels) if level is None else np.array([level])
        what = "theta" if n_levels == 1 else "all variances" if level is None else f"var({self._levels[level]})"
        if np.isinf(effect := self._kept(DESIGN_EFFECTS)[tested].mean()):
            return ChiSquareTest(f"Likelihood ratio, {what} = 0", np.nan, len(tested), np.nan)
        if not self._inference.has_likelihood:
            theta, covariance = self._frailty.variances[tested], self._variances_covariance[np.ix_(tested, tested)]
            statistic = quadratic_form(theta, covariance)[0] if theta.any() else 0.0
            test = self._inference.test(f"Wald, {what} = 0", statistic, len(tested))
            fewer = self._inference.test(test.name, statistic, len(tested) - 1).pvalue if len(tested) > 1 else 0.0
            return replace(test, pvalue=float(fewer + test.pvalue) / 2 if theta.any() else 1.0)
        statistic = max(2 * (self._fit.estimate.loglik - self._loglik_without(level)), 0.0) / effect
        pvalue = boundary_pvalue(statistic, len(tested))
        return ChiSquareTest(f"Likelihood ratio, {what} = 0", statistic, len(tested), pvalue)

    # The groups

    def _shared_totals(self) -> GroupTotals:
        """Those of an unshared frailty are rows, and must not outlive the data."""
        if not self._n_groups:
            raise UndefinedError("An unshared frailty has no groups. Pass a number as frailty=.")
        return self._frailty_fit.group_totals()

    @property
    def frailties(self) -> pd.DataFrame:
        """Each group's predicted ``frailty``, its 95% ``lower`` and ``upper`` limits, ``events`` and ``expected``.

        The limits are quantiles of the frailty given the group's data, with the estimates taken as known.
        """
        if self._n_groups:
            totals = self._kept(GROUP_TOTALS)
            index = pd.Index(self._inputs.encoding.group_levels, name="group", tupleize_cols=False)
        else:
            totals = self._frailty_fit.group_totals()
            index = self._inputs.rows.index
        limits = np.ones((len(index), 2))
        if self.theta:
            with np.errstate(over="ignore"):
                limits = self._law.quantiles(totals.events, totals.cumhaz, self.theta, np.array([0.025, 0.975]))
        columns = {"frailty": totals.frailty, "lower": limits[:, 0], "upper": limits[:, 1]}
        return pd.DataFrame(columns | {"events": totals.events.astype(int), "expected": totals.cumhaz}, index)

    def _group_frailties(self, level: int) -> Array:
        return self._kept(GROUP_TOTALS).frailty

    def _effects(self) -> list[Effects]:
        """Return those of each level."""
        totals = self._kept(GROUP_TOTALS)
        mean = variance = np.zeros(len(totals.events))
        if self.theta:
            with np.errstate(over="ignore"):
                mean, variance = self._law.log_moments(totals.events, totals.cumhaz, self.theta)
        return [Effects(mean, np.sqrt(variance), totals.frailty)]

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each level, its groups' own effects on the log hazard, or on the link: ``estimate`` and ``se``.

        They are the mean and the standard deviation given the data, with the estimates taken as known. With a Cox
        baseline, a normal effect's estimate is its mode.
        """
        if not self._n_groups:
            raise UndefinedAttribute("An unshared frailty has no groups, and so no random_effects. Use frailties.")
        levels = zip(self._levels, level_labels(self._inputs.encoding), self._effects(), strict=True)
        return {
            name: pd.DataFrame({"estimate": effects.estimate, "se": effects.se}, self._index(labels, level))
            for level, (name, labels, effects) in enumerate(levels)
        }

    def _index(self, labels: list[Level], level: int) -> pd.Index:
        """The groups of ``(1 | village/mother)`` are named by both labels."""
        if isinstance(labels[0], tuple):
            names = self._levels[: level + 1]
            return pd.MultiIndex.from_tuples(labels, names=names if len(names) == len(labels[0]) else None)
        return pd.Index(labels, name=self._levels[level])

    def plot_frailties(
        self, ax: "Axes | None" = None, *, level: str | None = None, labels: Mapping[str, str] | None = None
    ) -> "Axes":
        """Plot the predicted frailties in order, with their limits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        level : str, optional
            Of nested levels, the one whose own effects are drawn; by default the outermost.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots.forest import caterpillar

        position = 0 if level is None else self._level(level)
        name = self._inputs.encoding.labels.updated(labels).variable(self._levels[position])
        return caterpillar(self._plotted_frailties(position), name, ax)

    def _plotted_frailties(self, level: int) -> pd.DataFrame:
        return self.frailties

    # Tables

    def _title(self) -> str:
        return f"{super()._title()}, with {self._frailty_in_words()}"

    def _frailty_in_words(self) -> str:
        return f"{'shared' if self._n_groups else 'unshared'} {self._law.title} frailty"

    def _size_facts(self) -> list[Fact]:
        sizes = [len(labels) for labels in level_labels(self._inputs.encoding) if labels]
        names = ["Groups"] if len(sizes) == 1 else [f"Groups ({name})" for name in self._levels]
        return [*super()._size_facts(), *((name, f"{size:,}") for name, size in zip(names, sizes, strict=False))]

    @property
    def _limit_headings(self) -> list[str]:
        return ["[95% profile" if self._inference.has_likelihood else "[95% conf.", "interval]"]

    @property
    def _median_ratio_heading(self) -> str:
        return "Median odds ratio" if self._fit.ratio == ODDS_RATIO else "Median haz. ratio"

    def _tables(self, alpha: float) -> list[Block]:
        return [*super()._tables(alpha), self._variance_block()]

    def _variance_block(self) -> Block:
        [limits] = self._usual_limits()
        rows = [["theta", *map(number, (self.theta, self.theta_se, *limits))]]
        if self._n_groups:
            taus = (number(self._law.kendall_tau(limit)) if np.isfinite(limit) else "." for limit in limits)
            rows.append(["Kendall's tau", number(self.kendall_tau), "", *taus])
        return Block(rows, "lrrrr", ["Frailty", "estimate", "std err", *self._limit_headings])

    def _variances_shown(self, alpha: float) -> pd.DataFrame:
        """Return `variance_components` with each level's ``pvalue``. Without the rows, 95% limits alone are known."""
        has_limits = alpha == 0.05 or not self._inference.has_likelihood or self._inputs.source is not None
        limits = self._all_limits(alpha) if has_limits else np.full((self._frailty.n_levels, 2), np.nan)
        pvalues = [np.nan if self._is_held else self._frailty_test(k).pvalue for k in range(len(limits))]
        return self._components(limits).assign(pvalue=pvalues)

    def _global_tests(self) -> list[ChiSquareTest]:
        return [global_wald_test(self._coefficients), *([] if self._is_held else [self._frailty_test()])]

    def _notes(self) -> list[str]:
        notes, effects = [*super()._notes(), *self._frailty_notes()], self._kept(DESIGN_EFFECTS)
        if self._inference.has_likelihood and np.isfinite(effects).all() and not np.allclose(effects, 1):
            listed = ", ".join(f"{effect:.2f} for {name}" for name, effect in zip(self._levels, effects, strict=True))
            notes.append(f"The limits and tests of variances divide the likelihood ratio by a design effect: {listed}.")
        return notes

    def _frailty_notes(self) -> list[str]:
        notes = []
        if self._is_held:
            notes.append(f"Ratios compare subjects of equal frailty. Its variance is held at {self.theta:g}.")
        elif not self._frailty.theta:
            notes.append(
                "The frailty variance is estimated at zero, so the estimates are those of the model without it."
            )
        else:
            notes.append(
                "Ratios compare subjects of equal frailty. "
                "The test of theta = 0 is on the boundary, so its p is halved."
            )
        if self._frailty.theta > 10:
            notes.append(
                "So large a variance often means that the baseline does not fit. Compare a Cox or piecewise one."
            )
        return notes
