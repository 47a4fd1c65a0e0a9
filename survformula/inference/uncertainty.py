"""The one owner of uncertainty: from what a family supplies to errors, limits and tests.

A family supplies a `Statistic`, which knows nothing of clusters, designs or kinds of covariance. An `Inference` is made
from the user's request. It alone holds the independent units, and decides which variance a statistic gets:

=====================================  =========================================================================
the user asked for                     a statistic has
=====================================  =========================================================================
model-based errors                     its model-based variance or, if it has none, the robust one
robust errors, clusters or weights     the sum over the units of their squared influence
a survey design                        the same between PSUs within strata; with replicate weights, the spread of
                                       its refits or, if it has none, of its linear approximation
the bootstrap or the jackknife         the robust variance over the same units, unless the replicates hold it
=====================================  =========================================================================
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import UndefinedAttribute, listing, warn
from survformula._typing import Array, Seed
from survformula.formula.facts import SampleFacts
from survformula.formula.sample import SurvivalData
from survformula.numerics.linalg import quadratic_form

from . import hypotheses, survey, survival_limits
from .covariance import Covariance
from .hypotheses import ChiSquareTest, df_text
from .influence import Influence, RowInfluence
from .multipliers import draw_statistics
from .score_tests import EfficientScore
from .units import Units

_UNITS_PER_DEGREE = 5

Value = TypeVar("Value")


class Statistic(NamedTuple):
    """Some estimates, as inference needs them. Each part is a function, since few are ever called.

    ``refit`` gives the estimates under other weights of the rows, in the shape of their variances.
    """

    influence: Callable[[], Influence]
    model_variance: Callable[[], Array] | None = None
    refit: Callable[[Array], Array] | None = None


class Drawable(Protocol):
    """An influence on whole curves, from which their errors can be simulated."""

    def drawer(self, groups: Array | None, weight: Array | None) -> Callable[[Array], Array]:
        """Return what gives the sum over groups of ``z_g`` times each column of groups x draws of multipliers."""


class Dependence(NamedTuple):
    """What the rows have that a likelihood ignores. ``pseudo_likelihood`` names a criterion that is no likelihood."""

    has_clusters: bool
    has_weights: bool
    has_design: bool
    pseudo_likelihood: str | None = None

    def caveat(self, what: str) -> str | None:
        """Say why a test, a limit or a choice that rests on the likelihood is not valid, if it is not."""
        if self.pseudo_likelihood:
            return f"{what} is not valid, as {self.pseudo_likelihood} is a pseudo-likelihood."
        ignored = [
            name for name, has in (("clusters", self.has_clusters), ("sampling weights", self.has_weights)) if has
        ]
        return f"{what} ignores the {' and '.join(ignored)}." if ignored else None


@dataclass(frozen=True, eq=False)
class Inference:
    """The errors, limits and tests that a user asked for. ``df`` is that of t and F, or None for z and chi-square.

    The units are found when they are first needed, and so asking for them says if the rows are gone.
    """

    _kind: str
    dependence: Dependence
    df: float | None
    _find_units: Callable[[], Units]
    _find_rows: Callable[[], SurvivalData]

    @classmethod
    def of_rows(cls, data: SurvivalData) -> "Inference":
        """Return the inference of a curve or a test, which is robust if the rows have clusters, weights or a design."""
        dependence = Dependence(data.cluster is not None, data.weights is not None, data.sampling is not None)
        units = Units.of(data)
        return cls(
            "robust" if any(dependence) else "nonrobust",
            dependence,
            units.df,
            partial(_same, units),
            partial(_same, data),
        )

    @classmethod
    def of_fit(
        cls,
        covariance: Covariance,
        facts: SampleFacts,
        own_units: Callable[[], Units],
        rows: Callable[[], SurvivalData],
        pseudo_likelihood: str | None,
    ) -> "Inference":
        """Return the inference of a regression. The formula's ``own_units`` serve where the covariance has none."""
        has_design = facts.design is not None
        dependence = Dependence(bool(covariance.n_clusters), facts.has_sampling_weights, has_design, pseudo_likelihood)
        units = own_units if covariance.units is None else partial(_same, covariance.units)
        return cls(covariance.kind, dependence, covariance.df, units, rows)

    @cached_property
    def _units(self) -> Units:
        return self._find_units()

    @property
    def is_model_based(self) -> bool:
        """Whether the user asked for the variances that hold if the model is true and the rows are independent."""
        return self._kind == "nonrobust"

    # Variances

    def variance(self, statistic: Statistic) -> Array:
        """Return the variance that the module's table gives a statistic."""
        if self.is_model_based and statistic.model_variance is not None:
            return statistic.model_variance()
        units = self._units
        if statistic.refit is not None and units.sampling is not None and units.sampling.replicate_factors is not None:
            plan = survey.Supplied.of(units.sampling)
            weights = (units.weights * plan.factors(replicate)[units.codes] for replicate in range(len(plan.scales)))
            with np.errstate(all="ignore"):
                refits = np.array([statistic.refit(each) for each in weights])
            return survey.replicate_variance(refits.reshape(len(refits), -1), plan.scales).reshape(refits.shape[1:])
        return units.variance(statistic.influence())

    def standard_errors(self, statistic: Statistic) -> Array:
        """Return the square roots of a statistic's variances, where those are no matrix of covariances."""
        return np.sqrt(np.maximum(self.variance(statistic), 0))

    def draws(
        self, robust: Drawable, model_based: Drawable, summary: Callable[[Array], Array], cells: int, reps: int,
        seed: Seed,
    ) -> Array:  # fmt: skip
        """Return a ``summary`` of simulated errors of some curves, which have so many ``cells``; see `multipliers`."""
        influence, units = (
            (model_based, Units.of_rows(self._find_rows())) if self.is_model_based else (robust, self._units)
        )
        draw = influence.drawer(units.codes, units.multipliers)
        return draw_statistics(lambda multipliers: summary(draw(multipliers)), units, cells, reps, seed)

    # Limits

    def margin(self, se: Array, alpha: float) -> Array:
        """Return half the length of Wald's interval."""
        return hypotheses.critical_value(alpha, self.df) * se

    def limits(self, estimate: Array, se: Array, alpha: float) -> dict[str, Array]:
        """Return the columns ``estimate``, ``se``, ``lower`` and ``upper``, with limits that are symmetric."""
        margin = self.margin(se, alpha)
        return {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}

    def positive_limits(self, estimate: Array, se: Array, alpha: float) -> tuple[Array, Array]:
        """Return limits for a rate or a count, symmetric on the log scale."""
        return survival_limits.positive_limits(estimate, se, alpha, self.df)

    def survival_limits(self, survival: Array, log_se: Array, alpha: float, conf_type: str) -> tuple[Array, Array]:
        """Return limits for a survival probability, given the standard error of its log."""
        return survival_limits.survival_limits(survival, log_se, alpha, conf_type, self.df)

    def probability_limits(self, probability: Array, se: Array, alpha: float, conf_type: str) -> tuple[Array, Array]:
        """Return limits for any probability, given its own standard error."""
        return survival_limits.incidence_limits(probability, se, alpha, conf_type, self.df)

    # Tests

    def pvalue(self, z: Array) -> Array:
        """Return the two-sided p-value of an estimate over its standard error."""
        return hypotheses.normal_pvalue(z, self.df)

    def test(self, name: str, statistic: float, df: float) -> ChiSquareTest:
        """Refer a Wald or a score statistic to the chi-square distribution, or to F."""
        return hypotheses.wald_test(name, statistic, df, self.df)

    def table_of_tests(self, tests: dict[str, tuple[float, float]]) -> pd.DataFrame:
        """Tabulate named pairs of a Wald or score statistic and its degrees of freedom, with their p-values."""
        return hypotheses.chi_square_table(tests, self.df)

    @property
    def has_model_based_tests(self) -> bool:
        """Whether the information serves as the variance of a score. Under weights it is none, whatever was asked."""
        return self.is_model_based and not self.dependence.has_weights and not self.dependence.pseudo_likelihood

    def score_tests(self, score: EfficientScore, hypotheses: Sequence[Sequence[int]]) -> list[tuple[float, float]]:
        """Return the statistic and the degrees of freedom for each list of a score's columns; see `score_tests`."""
        if self.has_model_based_tests:
            return [score.test(columns, score.variance) for columns in hypotheses]
        V = self._units.variance(RowInfluence(score.influence()))
        tests = [score.test(columns, V) for columns in hypotheses]
        df, units = max(df for _, df in tests), self._units
        if units.number < _UNITS_PER_DEGREE * max(df, 2):  # the statistic cannot exceed the number of units
            warn(
                f"The robust test has only {units.number} {units.noun}s for {df_text(df)} degrees of freedom, "
                "so a large p-value says little. Test fewer terms."
            )
        return tests

    def robust_score_statistic(self, score: Array, influence: Influence) -> float:
        """Return ``score' V^-1 score`` with the sandwich for ``V``, or NaN where the units are too few for that."""
        statistic, rank = quadratic_form(score, self._units.variance(influence))
        return statistic if rank == len(score) and self._units.number > rank else np.nan

    def design_effects(self, influence: Callable[[], Array], n_estimates: int) -> Array:
        """Return the factor by which clusters and weights inflate the variance of each column of some influence values.

        It compares their variance with that between the model's own independent units, weighted as if by frequency.
        A likelihood ratio for one parameter, divided by this factor, is chi-square again (Rao and Scott, 1984).
        """
        if self.is_model_based or not (self.dependence.has_clusters or self.dependence.has_weights):
            return np.ones(n_estimates)
        data, phi = self._find_rows(), RowInfluence(influence())
        per_unit = data.total_weights if data.group is None else data.total_weights * data.frequencies
        independent = np.diag(phi.sum_of_squares(data.group, np.sqrt(per_unit)))
        return np.divide(np.diag(self._units.variance(phi)), independent, np.ones(n_estimates), where=independent > 0)

    # What rests on a likelihood

    @property
    def has_likelihood(self) -> bool:
        """Whether log-likelihoods and information criteria mean anything. Those of a survey's weighted rows do not."""
        return not self.dependence.has_design

    def require_likelihood(self, what: str, instead: str) -> None:
        """Refuse what needs a likelihood, under a survey design."""
        if not self.has_likelihood:
            raise UndefinedAttribute(
                f"{what} is not defined with design=, since the likelihood of a survey's weighted rows is not that of "
                f"its sample. Use {instead}."
            )

    def check_likelihood(self, what: str, instead: str) -> None:
        """Refuse what rests on the likelihood under a survey design, and warn of any `Dependence.caveat`."""
        self.require_likelihood(what, instead)
        if caveat := self.dependence.caveat(what):
            warn(f"{caveat} Use {instead}.")

    def statsmodels_options(self, row_of_copy: Array) -> dict[str, object]:
        """Return the keywords that give a statsmodels fit of copies of the rows this covariance, or else warn."""
        if self.is_model_based:
            return {}
        if self._kind != "robust" or self._units.weights is not None:
            warn(f"The GLM's standard errors are model-based, and not this fit's {self._kind} ones.")
            return {}
        groups = row_of_copy if self._units.codes is None else self._units.codes[row_of_copy]
        return {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}

    # What a reader is told

    def in_words(self, model_based: str) -> str:
        """Return the kind of standard errors in words, given the name of the model-based ones."""
        return model_based if self.is_model_based else "design-based" if self.dependence.has_design else "robust"

    @property
    def unit_noun(self) -> str:
        """What the independent units are, in the singular."""
        return self._units.noun

    def notes_on_units(self, n_estimates: int) -> list[str]:
        """Refuse a single unit, and warn of few units and of start-stop rows that are taken for subjects."""
        if self.is_model_based:
            return []
        data, notes = self._find_rows(), self._units.cautions(n_estimates)
        if data.may_split_subjects and self.dependence.has_weights:
            notes += self._units.split_subjects("robust", has_sampling_weights=True)
        return notes

    def notes_on_design(self, group_of_row: Array, labels: pd.Index) -> list[str]:
        """Describe any survey design, and warn of groups that lie in one PSU, where their influence adds up to zero."""
        if (sampling := self._units.sampling) is None:
            return []
        facts = sampling.facts.in_words(float(self._find_rows().as_given().total_weights.sum()))
        notes = [f"Survey design. {'; '.join(f'{name}: {value}' for name, value in facts)}."]
        if sampling.replicate_factors is not None or len(labels) < 2:
            return notes
        if (is_lone := pd.Series(self._units.codes).groupby(group_of_row).nunique().to_numpy() == 1).any():
            lone = f"A group in one PSU has no variance, so the limits of {listing(labels[is_lone])} mean nothing."
            notes.append(warn(f"{lone} Merge groups."))
        return notes


def _same(value: Value) -> Value:
    """Return the argument. Unlike a lambda, a partial application of this function can be pickled."""
    return value
