"""A fit: the frozen record of what was learned, and what follows from it and the rows."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from survformula._caching import cached_property
from survformula._errors import warn
from survformula._typing import Array
from survformula.formula.design.encoding import NewData
from survformula.inference.fitted import Refit
from survformula.inference.influence import Influence, RowInfluence
from survformula.numerics.coded import Matrix, some_columns
from survformula.numerics.concordance import Pairs
from survformula.numerics.newton import Estimate

from .shrinkage import Shrinkage, parameter_groups
from .specification import Specification


@dataclass(frozen=True)
class Ratio:
    """What the exponential of a coefficient is: its ``name`` in a data frame, and its ``label`` in a printed table."""

    name: str
    label: str


HAZARD_RATIO = Ratio("hazard_ratio", "Haz. ratio")
TIME_RATIO = Ratio("time_ratio", "Time ratio")
ODDS_RATIO = Ratio("odds_ratio", "Odds ratio")


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """What a fit learned, to which a family adds fields. Inference sees a fit as a `Fitted`."""

    spec: Specification
    estimate: Estimate
    notes: list[str] = field(default_factory=list)

    def without_rows(self) -> Self:
        """Return the fit without the data, or anything that was computed from them."""
        return replace(self, spec=self.spec.without_rows())

    # What the parameters mean

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.spec.names

    @property
    def ratio(self) -> Ratio | None:
        """What the exponentials of the coefficients are, if they mean anything."""
        return HAZARD_RATIO

    @property
    def is_covariate(self) -> Array:
        """Which parameters the null model leaves out."""
        return np.ones(len(self.names), dtype=bool)

    @cached_property
    def shrinkage(self) -> Shrinkage | None:
        """The shrinkage by the penalised terms, if the model has any."""
        return Shrinkage.of(self.spec.inputs, self.names, self.estimate) if self.spec.inputs.penalty else None

    def _df_of(self, positions: Array | range) -> float:
        """Count the estimable parameters at some positions; under a penalty, their effective degrees of freedom."""
        if self.shrinkage is None:
            return int(np.sum((self.estimate.estimable & ~self.is_held)[positions]))
        return float(np.sum((self.shrinkage.df_of_parameter * ~self.is_held)[positions]))

    @property
    def effective_df(self) -> dict[str, float]:
        """The degrees of freedom of each term, and of each parameter that belongs to none."""
        return {name: self._df_of(own) for name, own in parameter_groups(self.spec.inputs, self.names).items()}

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the covariates, beside the constant."""
        return self._df_of(self.is_covariate) - int(self.spec.constant is not None)

    @property
    def has_ratio(self) -> Array:
        """Which parameters are the logs of ratios."""
        return self.is_covariate

    @property
    def at_boundary(self) -> Array:
        """Which parameters are the log of a variance that is estimated at zero. That is an ordinary result."""
        return np.zeros(len(self.names), dtype=bool)

    @property
    def is_held(self) -> Array:
        """Which parameters the formula fixes."""
        return np.zeros(len(self.names), dtype=bool)

    @property
    def has_no_variance(self) -> Array:
        """Which parameters have a finite estimate, but no events from which to measure its variance."""
        return np.zeros(len(self.names), dtype=bool)

    def is_uninformed(self, X: Matrix) -> Array:
        """Say which rows of a design lie in a level whose predictions have no variance, for the same reason."""
        return np.zeros(len(X), dtype=bool)

    def linear(self, new: NewData) -> Array:
        """Return ``x'b + offset``."""
        return new.X @ self.estimate.params[: new.X.shape[1]] + new.offset

    def linear_design(self, new: NewData) -> Matrix:
        """Return the ``x`` of the linear predictor, with a column for each of the leading parameters."""
        return new.X if new.X.shape[1] <= len(self.names) else some_columns(new.X, slice(len(self.names)))

    # Covariances

    @property
    def auxiliary_covariance(self) -> Array | None:
        """The model-based covariance of the auxiliary parameters, if there are any."""
        return None

    @property
    def information_scale(self) -> float:
        """What the information would be multiplied by, had the sampling weights been left at the scale given."""
        return 1.0

    @property
    def pseudo_likelihood(self) -> str | None:
        """The name of what was maximised, if its curvature is no variance even for independent rows."""
        return None

    @property
    def frequencies(self) -> Array:
        """How many subjects each row stands for."""
        return self.spec.inputs.rows.frequencies

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the rows have any."""
        return self.spec.inputs.facts.has_sampling_weights

    @property
    def has_start_stop_rows(self) -> bool:
        """Whether a subject may have several rows."""
        inputs = self.spec.inputs
        return inputs.facts.start_stop if inputs.partitions else inputs.rows.may_split_subjects

    def influence(self) -> RowInfluence:
        """Return each row's influence on the estimates."""
        raise NotImplementedError

    def influence_anywhere(self) -> Influence:
        """Return the influence on the estimates, also where the rows lie in partitions and not in memory."""
        return self.influence()

    def curve_influence(self) -> Influence | None:
        """Return the influence on the cumulative coefficients of an additive model, or None for another model."""
        return None

    def equal_rows(self) -> Array | None:
        """Number the rows so that swapping two of one number changes no estimate, or return None."""
        data = self.spec.inputs.rows
        return data.equal_rows() if data.group is None else None

    def refitter(self) -> Refit:
        """Return the function that resampling calls."""
        raise NotImplementedError

    # Residuals and concordance

    def observed(self) -> Array:
        """Return each row's number of events."""
        return self.spec.inputs.rows.event.astype(float)

    def expected(self) -> Array:
        """Return each row's expected number of events."""
        raise NotImplementedError

    def scores(self) -> Array:
        """Return each row's part of the gradient, without its weight."""
        raise NotImplementedError

    def pairs(self) -> Pairs:
        """Count the concordant pairs among the rows."""
        raise NotImplementedError

    # What went wrong

    @property
    def infinite_remedy(self) -> str:
        """What to do about an infinite estimate."""
        return "Merge the level with another, or drop the term."

    @property
    def replicate_remedy(self) -> str:
        """What to do about replicates whose estimates are not finite."""
        return self.infinite_remedy

    def ancillary_remedies(self) -> dict[int, str]:
        """Return, by position, what to do about parameters whose infinite estimates have nothing to do with levels."""
        return {}

    def diagnose(self, maxiter: int) -> list[str]:
        """Warn of collinear columns, infinite estimates and non-convergence, and return the notes for the summary."""
        notes = [warn(problem) for problem in self._problems_of_estimates()]
        if maxiter == 0:
            notes.append("The model was evaluated at the starting values, not fitted (maxiter=0).")
        elif not self.estimate.converged:
            unfinished = (
                f"The fit did not converge in {self.estimate.iterations} iterations, so its numbers are not final."
            )
            notes.append(warn(unfinished + self._unfinished_remedy(maxiter)))
        return notes

    def _unfinished_remedy(self, maxiter: int) -> str:
        """Advise more iterations only where they could help."""
        if any(abs(self.estimate.infinite[j]) > 0 and not self.at_boundary[j] for j in self.ancillary_remedies()):
            return ""
        if self.estimate.iterations < maxiter:
            return " Look for outlying values, such as a code of 9999; give start_params; or simplify the model."
        return " Raise maxiter, give start_params, or simplify the model."

    def _problems_of_estimates(self) -> list[str]:
        """Name the parameters that are collinear, infinite, or left without information by an infinite one."""
        names, estimable = np.array(self.names, dtype=object), self.estimate.estimable
        infinite = np.where(self.at_boundary, 0, self.estimate.infinite)
        problems = []
        if not estimable.all():
            problems.append(
                f"Not estimable, and reported as NaN: {', '.join(names[~estimable])}. Each is constant "
                "among those at risk, or collinear with earlier columns. Remove it, or merge levels."
            )
        problems += self._infinite_estimates(infinite)
        if (undetermined := np.isnan(infinite)).any():
            problems.append(
                f"At that limit no row informs {', '.join(names[undetermined])}. The number in params is arbitrary, "
                "and so are its error and test."
            )
        return problems

    def _infinite_estimates(self, infinite: Array) -> list[str]:
        """Name the infinite estimates, in one message for each remedy."""
        remedies = self.ancillary_remedies()
        by_remedy: dict[str | None, list[str]] = {}
        for j in np.flatnonzero(np.abs(infinite) > 0).tolist():
            by_remedy.setdefault(remedies.get(j), []).append(f"{self.names[j]} ({'+' if infinite[j] > 0 else '-'}inf)")
        problems = []
        for remedy, listed in by_remedy.items():
            cause = "was still rising" if remedy else "rises without end, as when a level has no events"
            problems.append(
                f"Infinite estimate for {', '.join(listed)}: the likelihood {cause}. The number in params is where "
                f"the search stopped, and its Wald test means nothing. {remedy or self.infinite_remedy}"
            )
        return problems


@dataclass(frozen=True, eq=False)
class LikelihoodKind:
    """What decides whether the likelihoods of two fits to the same rows can be compared, and whether they nest.

    Comparable fits have the same ``likelihood``, which is in words. A ``baseline`` contains its ``special_cases``,
    and one with ``cuts`` contains those with fewer.
    """

    likelihood: str
    baseline: str = ""
    special_cases: frozenset[str] = frozenset()
    cuts: Array = field(default_factory=lambda: np.empty(0))
    frailty_law: str | None = None
    n_levels: int = 0  # of frailties
    held_from: str | None = None  # the baseline that this one is, with a parameter held
    held_variance: float | None = None  # of the frailty

    def nesting_obstacle(self, smaller: "LikelihoodKind") -> str | None:
        """Say why a model is no special case of this one. Whether the covariates nest is left to the user."""
        if smaller.frailty_law not in (None, self.frailty_law) or smaller.n_levels > self.n_levels:
            return "the larger lacks the frailty of the smaller"
        if self.held_variance not in (None, smaller.held_variance):
            return f"the larger holds its frailty's variance at {self.held_variance:g}, and the smaller does not"
        own = {self.baseline, *self.special_cases}
        is_special_case = smaller.baseline in own or smaller.held_from in own
        if not is_special_case or not np.isin(smaller.cuts, self.cuts).all():
            return "the baseline of the smaller is no special case of the larger's"
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(Fit):
    """A fit that maximises a likelihood."""

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        """The kind of likelihood."""
        raise NotImplementedError

    @property
    def information_scale(self) -> float:
        return self.spec.inputs.facts.mean_weight

    def at_given_weights(self, loglik: float) -> float:
        """Return a log-likelihood of these rows as R reports it: for the sampling weights as they were given."""
        return self.information_scale * loglik

    @property
    def loglik(self) -> float:
        """The log-likelihood without the penalties of its terms, which that of the ``estimate`` includes."""
        return float(self.estimate.loglik) + self.spec.inputs.penalty.value(self.estimate.params)

    @property
    def n_parameters(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self._df_of(range(len(self.names)))

    @property
    def bic_size(self) -> int:
        """The sample size that BIC counts."""
        return self.spec.inputs.facts.nobs

    @property
    def is_penalised(self) -> bool:
        """Whether the log-likelihood holds a penalty that depends on the columns, as Firth's does."""
        return False

    def digests(self) -> Array:
        """Digest the rows that two fits must share. A full likelihood compares across stratifications."""
        return self.spec.inputs.digests(by_stratum=False)

    def restricted(self, columns: Array) -> Estimate:
        """Fit the model that has these parameters alone."""
        raise NotImplementedError

    def null_loglik(self) -> float:
        """Return the log-likelihood without covariates."""
        if not self.df_model:
            return self.loglik
        return self.restricted_loglik(self.estimate.estimable & ~self.is_covariate)

    def restricted_loglik(self, columns: Array) -> float:
        """Return the log-likelihood of `restricted`."""
        estimate = self.restricted(columns)
        if not estimate.converged:
            warn("A smaller model did not converge, so the likelihood-ratio test against it is not reliable.")
        return estimate.loglik
