"""Likelihood-ratio tests: of two fits, and of a model's terms from its fits without them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, quietly, warn
from survformula._typing import Array
from survformula.formula.design.layout import Term
from survformula.inference.hypotheses import boundary_pvalue, chi_square_tail
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.estimates import Parts
from survformula.regression.fitting.fit import LikelihoodFit
from survformula.regression.fitting.tuning import fitted


@dataclass(frozen=True)
class Submodels:
    """The models that have fewer terms than a ``fit``."""

    fit: LikelihoodFit

    @property
    def terms(self) -> list[Term]:
        """The terms of the covariates."""
        is_covariate = self.fit.is_covariate
        return [term for term in self.fit.spec.inputs.encoding.design.terms if is_covariate[term.columns].all()]

    def without(self, left_out: list[Term], frees_columns: bool = False) -> tuple[float, float]:
        """Return the log-likelihood and the number of parameters of the model without some terms.

        With ``frees_columns``, a column that was collinear with those terms comes into play.
        """
        fit = self.fit
        if not left_out:
            return fit.loglik, fit.n_parameters
        if fit.shrinkage is not None or fit.spec.constant is not None or (frees_columns and self._can_be_recoded()):
            with quietly():  # the whole fit has said what is wrong with the data
                kept = [tuple(term.variables) for term in self.terms if term not in left_out]
                smaller = fitted(fit.spec.with_terms(kept))
            assert isinstance(smaller, LikelihoodFit)
            if not smaller.estimate.converged:
                warn("A smaller model did not converge, so the likelihood-ratio test against it is not reliable.")
            return smaller.loglik, smaller.n_parameters
        columns = fit.estimate.estimable.copy()
        columns[[j for term in left_out for j in term.columns]] = False
        with single_threaded_blas:
            return fit.restricted_loglik(columns), fit.n_parameters - int(np.sum(fit.estimate.estimable & ~columns))

    def _can_be_recoded(self) -> bool:
        """Say whether some column is collinear, in a design whose terms are the formula's own."""
        fit, written = self.fit, self.fit.spec.inputs.sample.frame.parsed.terms
        is_written = all(set(term.variables) in map(set, written) for term in self.terms)
        return is_written and not fit.estimate.estimable.all() and not fit.is_penalised

    def table(self, terms: list[Term], gain: Array, df: Array) -> pd.DataFrame:
        """Tabulate the gain in log-likelihood of some terms."""
        chi2 = 2 * gain
        df = df if self.fit.shrinkage else df.round().astype(int)
        return pd.DataFrame({"chi2": chi2, "df": df, "pvalue": chi_square_tail(chi2, df)}, [t.name for t in terms])


def added_in_turn(models: Submodels, null_loglik: float) -> pd.DataFrame:
    """Return the table of ``anova``."""
    terms, fit = models.terms, models.fit
    null = models.without(terms) if fit.shrinkage else (null_loglik, fit.n_parameters - fit.df_model)
    loglik, n_parameters = np.array([null, *(models.without(terms[k + 1 :]) for k in range(len(terms)))]).T
    return models.table(terms, np.diff(loglik), np.diff(n_parameters))


def each_dropped(models: Submodels) -> pd.DataFrame:
    """Return the table of ``drop1``."""
    fit, terms = models.fit, models.terms
    if not np.isclose(fit.information_scale, 1, rtol=1e-3):
        warn("AIC grows with the scale of the weights, so compare by chi2, which is for weights of mean 1.")
    outer = [term for term in terms if not any(set(term.variables) < set(other.variables) for other in terms)]
    loglik, n_parameters = np.reshape([models.without([term], frees_columns=True) for term in outer], (-1, 2)).T
    table = models.table(outer, fit.loglik - loglik, fit.n_parameters - n_parameters)
    return table.assign(aic=2 * (n_parameters - [fit.at_given_weights(each) for each in loglik]))


class LikelihoodRatioTest(NamedTuple):
    """The outcome of ``compare_lr_test``."""

    statistic: float
    pvalue: float
    df: float


def incomparable(one: Parts | None, other: Parts | None) -> str | None:
    """Say why the likelihoods of two fits are not comparable, if they are not. None stands for a foreign fit."""
    if not (one and other and isinstance(one.fit, LikelihoodFit) and isinstance(other.fit, LikelihoodFit)):
        return "both must be likelihood fits from survformula."
    if (first := one.fit.likelihood_kind.likelihood) != (second := other.fit.likelihood_kind.likelihood):
        return f"one is {first}, and the other {second}."
    n, m = (each.fit.spec.inputs.facts.nobs for each in (one, other))
    if n != m:
        return f"they use different rows ({n:,} and {m:,}). Drop incomplete rows before fitting both."
    if one.fingerprint() != other.fingerprint():
        return "they use different rows, times, events, weights or strata."
    return None


def compare(larger: Parts, restricted: Parts | None) -> LikelihoodRatioTest:
    """Return the test of ``compare_lr_test``. A frailty that the smaller model lacks is tested on its boundary."""
    larger.inference.require_likelihood("compare_lr_test()", "wald_test() of the further coefficients")
    if obstacle := incomparable(larger, restricted):
        raise DataError(f"These likelihoods cannot be compared: {obstacle}")
    assert restricted and isinstance(restricted.fit, LikelihoodFit) and isinstance(larger.fit, LikelihoodFit)
    fit, smaller = larger.fit, restricted.fit
    if (df := fit.n_parameters - smaller.n_parameters) <= 0:
        raise ValueError("The restricted model must have fewer parameters. Write full.compare_lr_test(smaller).")
    if obstacle := fit.likelihood_kind.nesting_obstacle(smaller.likelihood_kind):
        raise ValueError(f"These models are not nested: {obstacle}. Compare them by aic.")
    if not (fit.estimate.converged and smaller.estimate.converged):
        warn("One of these fits did not converge, so the likelihood ratio is not final.")
    if (statistic := 2 * (fit.loglik - smaller.loglik)) < -1e-8 * abs(fit.loglik):
        raise ValueError("The smaller model fits better, so it is not nested in this one. Compare them by aic.")
    larger.inference.check_likelihood("compare_lr_test()", "wald_test() of the further coefficients")
    statistic, tail = (
        max(statistic, 0.0),
        boundary_pvalue if fit.likelihood_kind.n_levels > smaller.likelihood_kind.n_levels else chi_square_tail,
    )
    return LikelihoodRatioTest(statistic, float(tail(statistic, df)), df)
