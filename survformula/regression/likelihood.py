"""Results of models that maximise a likelihood."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, warn
from survformula._progress import progress
from survformula._typing import UserObject
from survformula.formula.sample import fingerprint
from survformula.inference.hypotheses import ChiSquareTest, boundary_pvalue, chi_square_tail, chi_square_test
from survformula.storage.records import Fields

from .fitting.fit import Form, LikelihoodFit
from .model import model_around
from .results import Results
from .saving.cache import Kept, Summarisers
from .tables.summary import Fact
from .testing import likelihood_ratios as submodels

FINGERPRINT: Kept[str] = Kept("fingerprint", str, Fields.text)
NULL_LOGLIK = Kept.number("null_log_likelihood")


class LikelihoodRatioTest(NamedTuple):
    """The outcome of `LikelihoodResults.compare_lr_test`."""

    statistic: float
    pvalue: float
    df: float


class LikelihoodResults(Results):
    """Results with a log-likelihood, information criteria and likelihood-ratio tests."""

    _fit: LikelihoodFit

    def _summarisers(self) -> Summarisers:
        own: Summarisers = {FINGERPRINT: lambda: fingerprint(self._fit.digests()), NULL_LOGLIK: self._fit.null_loglik}
        return super()._summarisers() | own

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, without the penalty of any ``pspline()`` or ``ridge()``."""
        return self._fit.at_given_weights(self._fit.loglik)

    @property
    def llnull(self) -> float:
        """The log-likelihood without covariates, but with the same baseline, strata and offset."""
        return self._fit.at_given_weights(self._kept(NULL_LOGLIK))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse information, whatever `cov_type` is. As in R, it shrinks as sampling weights grow."""
        return super().normalized_cov_params / self._fit.information_scale

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without covariates."""
        self._inference.require_likelihood("llr", "wald_test_terms()")
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, for weights of mean 1. It ignores any clusters and weights, and then warns."""
        self._inference.check_likelihood("llr_pvalue", "wald_test_terms()")
        return self._null_ratio_test().pvalue

    def _null_ratio_test(self) -> ChiSquareTest:
        return chi_square_test("Likelihood ratio", 2 * (self._fit.loglik - self._kept(NULL_LOGLIK)), self.df_model)

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 llf + 2 k``."""
        self._inference.require_likelihood("aic", "wald_test_terms(), or stepwise()")
        return -2 * self.llf + 2 * self._fit.n_parameters

    @property
    def bic(self) -> float:
        """``-2 llf + k log n``. As in R, n is the number of events for a partial likelihood, else of rows."""
        self._inference.require_likelihood("bic", "wald_test_terms(), or stepwise()")
        return float(-2 * self.llf + np.log(self._fit.bic_size) * self._fit.n_parameters)

    def compare_lr_test(self, restricted: UserObject) -> LikelihoodRatioTest:
        """Test this model against a smaller one that is nested in it.

        Parameters
        ----------
        restricted : results
            The smaller model, fitted to the same rows.

        Returns
        -------
        LikelihoodRatioTest
            Has ``statistic``, ``pvalue`` and ``df``, and unpacks in that order, as in statsmodels.
        """
        self._inference.require_likelihood("compare_lr_test()", "wald_test() of the further coefficients")
        if obstacle := incomparable(self, restricted):
            raise DataError(f"These likelihoods cannot be compared: {obstacle}")
        smaller = likelihood_fit_of(restricted)
        df = self._fit.n_parameters - smaller.n_parameters
        if df <= 0:
            raise ValueError("The restricted model must have fewer parameters. Write full.compare_lr_test(smaller).")
        if obstacle := self._fit.form.nesting_obstacle(smaller.form):
            raise ValueError(f"These models are not nested: {obstacle}. Compare them by aic.")
        if not (self.converged and restricted.converged):
            warn("One of these fits did not converge, so the likelihood ratio is not final.")
        statistic = 2 * (self._fit.loglik - smaller.loglik)
        if statistic < -1e-8 * abs(self._fit.loglik):
            raise ValueError("The smaller model fits better, so it is not nested in this one. Compare them by aic.")
        self._inference.check_likelihood("compare_lr_test()", "wald_test() of the further coefficients")
        return _ratio_test(max(statistic, 0.0), df, self._fit.form, smaller.form)

    def anova(self) -> pd.DataFrame:
        """Add the terms one at a time, and test each by the likelihood ratio.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with columns ``chi2``, ``df`` and ``pvalue``.
        """
        self._inference.check_likelihood("anova()", "wald_test_terms()")
        with progress("Adding each term"):
            return submodels.added_in_turn(self._submodels(), self._kept(NULL_LOGLIK))

    def drop1(self) -> pd.DataFrame:
        """Leave out each term that no interaction contains, and test it by the likelihood ratio, on the same rows.

        Returns
        -------
        pandas.DataFrame
            A row for each such term: ``chi2``, ``df``, ``pvalue``, and the ``aic`` of the model without it.
        """
        self._inference.check_likelihood("drop1()", "wald_test_terms()")
        if not np.isclose(self._fit.information_scale, 1, rtol=1e-3):
            warn("AIC grows with the scale of the weights, so compare by chi2, which is for weights of mean 1.")
        with progress("Dropping each term"):
            return submodels.each_dropped(self._submodels())

    def _submodels(self) -> submodels.Submodels:
        def refit(terms: list[tuple[str, ...]]) -> LikelihoodFit:
            return likelihood_fit_of(model_around(self._fit.spec.with_terms(terms), like=self.model).fit("nonrobust"))

        return submodels.Submodels(self._fit, refit)

    def _likelihood_facts(self, *own: Fact) -> list[Fact]:
        """Return a family's facts about its likelihood, and the criteria. Under a design none means anything."""
        if not self._inference.has_likelihood:
            return []
        return [*own, ("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]

    def _global_tests(self) -> list[ChiSquareTest]:
        wald = super()._global_tests()
        return [self._null_ratio_test(), *wald] if self._inference.has_likelihood else wald

    def _notes_on_tests(self) -> list[str]:
        notes: list[str] = []
        if not self._inference.has_likelihood:
            return notes
        if self._inference.dependence.caveat("The likelihood ratio") and self.df_model:
            is_robust = any(test.name == "Robust score" for test in self._global_tests())
            which = "Wald's and the robust score test allow" if is_robust else "Wald's alone allows"
            notes.append(f"Of the tests of the whole model, {which} for clusters and sampling weights.")
        if not np.isclose(self._fit.information_scale, 1, rtol=1e-3):
            notes.append(
                f"The weights have a mean of {self._fit.information_scale:,.4g}. The log-likelihood, AIC and BIC grow "
                "with it; tests and limits are those for weights of mean 1."
            )
        return notes


def _ratio_test(statistic: float, df: float, larger: Form, smaller: Form) -> LikelihoodRatioTest:
    """A frailty that the smaller model lacks is tested on the boundary of its range."""
    if larger.n_levels > smaller.n_levels:
        return LikelihoodRatioTest(statistic, boundary_pvalue(statistic, df), df)
    return LikelihoodRatioTest(statistic, float(chi_square_tail(statistic, df)), df)


def likelihood_fit_of(results: LikelihoodResults) -> LikelihoodFit:
    """Return the fit behind some results."""
    return results._fit  # noqa: SLF001


def incomparable(one: UserObject, other: UserObject) -> str | None:
    """Say why the likelihoods of two fits are not comparable, if they are not."""
    if not isinstance(one, LikelihoodResults) or not isinstance(other, LikelihoodResults):
        return "both must be likelihood fits from survformula."
    first, second = (likelihood_fit_of(each).form.likelihood for each in (one, other))
    if first != second:
        return f"one is {first}, and the other {second}."
    if one.nobs != other.nobs:
        return f"they use different rows ({one.nobs:,} and {other.nobs:,}). Drop incomplete rows before fitting both."
    if one._kept(FINGERPRINT) != other._kept(FINGERPRINT):  # noqa: SLF001
        return "they use different rows, times, events, weights or strata."
    return None
