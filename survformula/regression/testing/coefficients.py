"""The estimates of a fit with their covariance: errors, limits, linear combinations, and terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import FormulaError, UndefinedAttribute, UndefinedError, listing, suggestion
from survformula._typing import Array, Level, Names, Option
from survformula.formula.design.layout import Design, Term
from survformula.formula.design.wording import Wording
from survformula.formula.labels import Labels
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import critical_value, normal_pvalue
from survformula.inference.replicates import Replicates
from survformula.numerics.linalg import quadratic_form
from survformula.numerics.newton import Estimate
from survformula.regression.fitting.fit import Fit, Ratio
from survformula.regression.fitting.shrinkage import Shrinkage, Smooth


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates with their covariance, whatever model they come from. See `Fit` for the masks."""

    names: pd.Index
    estimate: Estimate
    covariance: Covariance
    design: Design
    ratio: Ratio | None
    is_covariate: Array
    has_ratio: Array
    at_boundary: Array
    labels: Labels
    sections: dict[str, str]  # see `Specification`
    is_held: Array
    shrinkage: Shrinkage | None
    constant: Array | None  # see `Specification`

    @classmethod
    def of(cls, fit: Fit, covariance: Covariance) -> "Coefficients":
        """Return the coefficients of a fit, under a covariance."""
        names = pd.Index(fit.names, dtype=None if fit.names else object)
        encoding, has_ratio = fit.spec.inputs.encoding, fit.has_ratio
        if fit.shrinkage is not None:
            has_ratio = has_ratio & ~fit.shrinkage.is_smooth
        return cls(
            names, fit.estimate, covariance, encoding.design, fit.ratio, fit.is_covariate, has_ratio, fit.at_boundary,
            encoding.labels, fit.spec.sections, fit.is_held, fit.shrinkage, fit.spec.constant,
        )  # fmt: skip

    def renamed(self, names: Sequence[str]) -> "Coefficients":
        """Return the coefficients under the names of a summary's ``xname=``."""
        if isinstance(names, str) or len(names) != len(self.names):
            raise ValueError(f"xname= must be a list of {len(self.names)} names, for {listing(self.names)}.")
        return replace(self, names=pd.Index(map(str, names)))

    # Words

    def with_labels(self, labels: Option) -> Self:
        """Return the coefficients with the user's ``labels=`` for their columns."""
        return replace(self, labels=self.labels.updated(labels))

    @cached_property
    def wording(self) -> Wording:
        """The terms as they read under their section's heading."""
        return Wording(self.design, self.labels, left_out=self.sections)

    def section_of(self, term: Term) -> str:
        """Return the heading of a term's block, in a model that has blocks."""
        common = "All transitions" if self.sections else ""
        return next((self.sections[name] for name in term.variables if name in self.sections), common)

    def in_words(self) -> dict[str, str]:
        """Return each column and each parameter by its name, as a panel's title has it."""
        words = dict(zip(self.names, self.names, strict=True)) | self.wording.columns()
        for term in self.design.terms if self.sections else ():
            for name in self.design.names[term.start : term.stop]:
                words[name] += f" ({self.section_of(term)})"
        return words

    # Estimates and limits

    @property
    def values(self) -> Array:
        """The estimates: NaN for a collinear column, and minus infinity for the log of a variance of zero."""
        return np.where(self.at_boundary, -np.inf, np.where(self.estimate.estimable, self.estimate.params, np.nan))

    @property
    def errors(self) -> Array:
        """The standard errors of the estimates."""
        se = np.sqrt(np.maximum(np.diag(self.covariance.matrix), 0))
        return np.where(self.estimate.estimable & ~self.at_boundary & ~self.is_held, se, np.nan)

    @property
    def df(self) -> float | None:
        """The degrees of freedom of t and F tests, or None for z and chi-square."""
        return self.covariance.df

    @property
    def is_withheld(self) -> Array:
        """Which parameters have a standard error, but one that leaves out the variance of their own level."""
        untestable = self.covariance.untestable
        return np.zeros(len(self.names), dtype=bool) if untestable is None else untestable

    @property
    def is_testable(self) -> Array:
        """Which parameters have a finite estimate, and a variance that Wald's test may use."""
        has_variance = np.isfinite(np.diag(self.covariance.matrix)) & ~self.is_withheld
        return self.estimate.estimable & (self.estimate.infinite == 0) & has_variance

    @property
    def _wald_errors(self) -> Array:
        """The standard errors that a test or an interval may use. An infinite estimate's is tiny, and gives no test."""
        return np.where(self.is_testable, self.errors, np.nan)

    @property
    def z(self) -> Array:
        """The Wald statistics of the estimates."""
        with np.errstate(all="ignore"):
            return self.values / self._wald_errors

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of the Wald statistics."""
        return normal_pvalue(self.z, self.df)

    @property
    def design_effects(self) -> Array:
        """Each variance over that of a simple random sample, after a fit with a survey design."""
        assert self.covariance.design_effects is not None
        return np.where(np.isnan(self._wald_errors), np.nan, self.covariance.design_effects)

    def labelled_matrix(self, matrix: Array) -> pd.DataFrame:
        """Return a covariance with its names, and NaN for collinear columns."""
        estimable = self.estimate.estimable
        return pd.DataFrame(np.where(np.outer(estimable, estimable), matrix, np.nan), self.names, self.names)

    def wald_limits(self, alpha: float) -> Array:
        """Return a row of ``estimate -+ z se`` for each parameter."""
        return self.values[:, None] + critical_value(alpha, self.df) * np.outer(self._wald_errors, [-1, 1])

    def replicates(self, what: str) -> Replicates:
        """Return the replicates, which ``what`` needs."""
        if self.covariance.replicates is None:
            raise UndefinedAttribute(f"{what} needs a resampled fit. Use fit(cov_type='bootstrap').")
        return self.covariance.replicates

    def _bootstrap(self, method: str) -> Replicates:
        replicates = self.replicates(f"method={method!r}")
        if replicates.acceleration is None:
            raise UndefinedError(
                f"method={method!r} needs cov_type='bootstrap'. Jackknife replicates lie far closer together than "
                "new samples would, so their percentiles are no interval."
            )
        return replicates

    def percentile_limits(self, alpha: float) -> Array:
        """Return quantiles of the bootstrap's replicates."""
        return self._bootstrap("percentile").percentile_limits(alpha)

    def bca_limits(self, alpha: float) -> Array:
        """Return the bootstrap's bias-corrected and accelerated limits."""
        return self._bootstrap("bca").bca_limits(self.estimate.limits(), alpha)

    def percentile_pvalues(self) -> Array:
        """Return the p-values that go with `percentile_limits`."""
        return self._bootstrap("percentile").percentile_pvalues()

    def bca_pvalues(self) -> Array:
        """Return the p-values that go with `bca_limits`."""
        return self._bootstrap("bca").bca_pvalues(self.estimate.limits())

    def shown(self, limits: Array) -> Array:
        """Return each estimate and its limits as a table shows them: an infinite one as such."""
        return np.column_stack([self.estimate.limits(), limits])

    def table(self, alpha: float) -> pd.DataFrame:
        """Return the estimates, their tests and their limits; then the same as ratios, where the model has them."""
        lower, upper = self.wald_limits(alpha).T
        columns = {"coef": self.values, "se": self.errors, "z": self.z, "pvalue": self.pvalues}
        columns |= {"lower": lower, "upper": upper}
        if self.ratio:
            with np.errstate(all="ignore"):
                ratios = np.where(self.has_ratio, np.exp([self.values, lower, upper]), np.nan)
            columns |= dict(zip((self.ratio.name, "ratio_lower", "ratio_upper"), ratios, strict=True))
        if self.covariance.design_effects is not None:
            columns["deff"] = self.design_effects
        return pd.DataFrame(columns, self.names)

    def require_ratio(self, name: str) -> Ratio:
        """Refuse a ratio that the coefficients are not the logs of."""
        if self.ratio is None or name != self.ratio.name:
            instead = "params" if self.ratio is None else f"{self.ratio.name}s()"
            raise UndefinedError(
                f"The coefficients of this model are not log {name.replace('_', ' ')}s. Use {instead}."
            )
        return self.ratio

    # Linear combinations

    def combination(self, rows: Array, covariance: Array | None = None) -> tuple[Array, Array]:
        """Return ``R b`` and ``R V R'``, with NaN where a row of ``R`` uses a collinear column.

        A combination that is itself infinite has no variance. Two estimates that diverge together have a difference.
        """
        V = self.covariance.matrix if covariance is None else covariance
        known = self.estimate.estimable & np.isfinite(np.diag(V)) & ~(self.is_withheld & (covariance is None))
        unknown = np.where((rows[:, ~self.estimate.estimable] != 0).any(axis=1), np.nan, 0.0)
        spread = rows[:, known] @ V[np.ix_(known, known)] @ rows[:, known].T
        untestable = np.where((self.divergence(rows) == 0) & (rows[:, ~known] == 0).all(axis=1), 0.0, np.nan)
        return rows @ self.estimate.params + unknown, spread + untestable + untestable[:, None]

    def for_test_of(self, rows: Array) -> "Coefficients":
        """Return the coefficients with the covariance and the `df` of a test of some linear combinations."""
        return self

    def divergence(self, rows: Array) -> Array:
        """Return the direction in which each combination diverges: 0 if it does not, and NaN if it is arbitrary."""
        return np.where(rows != 0, rows * self.estimate.infinite, 0.0).sum(axis=1)

    def joint_wald(self, positions: Sequence[int] | Array) -> tuple[float, float]:
        """Return the Wald statistic that these parameters are all zero, and its degrees of freedom."""
        positions = np.asarray(positions, dtype=int)
        df = None if self.shrinkage is None else self.shrinkage.df_of(positions)
        V = (self.covariance.matrix if df is None else self.mean_squared_error)[np.ix_(positions, positions)]
        statistic, rank = quadratic_form(np.where(self.is_testable, self.estimate.params, np.nan)[positions], V)
        return (statistic, rank) if df is None else (statistic if rank == len(positions) else np.nan, df)

    # Penalised terms

    @property
    def mean_squared_error(self) -> Array:
        """The covariance with any penalty's bias, which the model-based one holds already."""
        if self.shrinkage is None or self.covariance.kind == "nonrobust":
            return self.covariance.matrix
        return self.covariance.matrix + self.shrinkage.bias

    def smooth_terms(self) -> dict[str, Smooth]:
        """Return each smooth term in its two parts, by name."""
        if (shrinkage := self.shrinkage) is None:
            return {}
        V = self.mean_squared_error
        return {name: shrinkage.in_parts(each, self.estimate, V) for name, each in shrinkage.smooth_terms.items()}

    # Terms

    @cached_property
    def terms(self) -> list[Term]:
        """The terms whose coefficients are among the parameters."""
        return [term for term in self.design.terms if term.stop <= len(self.names)]

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's estimable parameters."""
        return {term.name: [j for j in term.columns if self.estimate.estimable[j]] for term in self.terms}

    def factor_term(self, name: str) -> tuple[Term, list[Level], Array]:
        """Return a factor's main effect, its levels, and each level's row of the design."""
        codings = self.design.codings
        factors = {t.name: t for t in self.terms if len(t.variables) == 1 and codings[t.name].levels is not None}
        unspaced = {known.replace(" ", ""): term for known, term in factors.items()}
        if (term := unspaced.get(name.replace(" ", ""))) is None:
            known = f"the factors, {listing(factors)}" if factors else "the factors with a main effect: there are none"
            raise FormulaError(f"{name!r} is not among {known}.{suggestion(name, factors)}")
        contrast = main_effect_contrast(term, self.design)
        rows = np.zeros((len(contrast), len(self.names)))
        rows[:, term.columns] = contrast
        return term, codings[term.name].levels or [], rows

    def chosen(self, columns: Names) -> list[str]:
        """Return the coefficients that a plot's ``columns=`` names; by default, all that are finite."""
        terms = {name: list(self.names[at]) for name, at in self.term_columns().items()}
        return chosen_columns(columns, list(self.names[np.isfinite(self.estimate.limits())]), terms)


def main_effect_contrast(term: Term, design: Design) -> Array:
    """Return the columns that a factor's main effect gives each level."""
    [(_, omits_level)] = term.products[0]
    return design.codings[term.name].contrasts[omits_level].matrix


def chosen_columns(columns: Names, names: Sequence[str], terms: dict[str, list[str]]) -> list[str]:
    """Return the ``names`` that ``columns=`` asks for, themselves or through their term; for None, all."""
    if columns is None:
        return list(names)
    known = terms | {name: [name] for name in names}
    wanted = [columns] if isinstance(columns, str) else list(columns)
    for name in wanted:
        if name not in known:
            raise ValueError(f"{name!r} is not among {listing(known)}.{suggestion(name, known)}")
    return [each for name in wanted for each in known[name]]


def side_by_side(fits: dict[str, Coefficients], alpha: float, ratios: bool) -> pd.DataFrame:
    """Tabulate one fit under several covariances, of which one is the bootstrap."""
    bootstrap = fits["bootstrap"]
    shown = {kind: fit.shown(fit.wald_limits(alpha)) for kind, fit in fits.items()}
    shown["percentile"] = bootstrap.shown(bootstrap.percentile_limits(alpha))
    is_finite = bootstrap.estimate.infinite == 0
    columns = {("se", kind): np.where(is_finite, fit.errors, np.nan) for kind, fit in fits.items()}
    with np.errstate(all="ignore"):
        scaled = {kind: np.exp(each.T) if ratios else each.T for kind, each in shown.items()}
        columns |= {("lower", kind): lower for kind, (_, lower, _) in scaled.items()}
        columns |= {("upper", kind): upper for kind, (_, _, upper) in scaled.items()}
        columns |= {("length", kind): upper - lower for kind, (_, lower, upper) in scaled.items()}
    table = pd.DataFrame(columns, bootstrap.names)
    return table[bootstrap.has_ratio] if ratios else table
