"""Likelihood-ratio tests of a model's terms, from its fits without them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._errors import quietly, warn
from survformula._typing import Array
from survformula.formula.design.layout import Term
from survformula.inference.hypotheses import chi_square_tail
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.fitting.fit import LikelihoodFit


@dataclass(frozen=True)
class Submodels:
    """``refit`` fits other terms of the formula afresh, as it must where penalties are to be chosen again."""

    fit: LikelihoodFit
    refit: Callable[[list[tuple[str, ...]]], LikelihoodFit]

    @property
    def terms(self) -> list[Term]:
        """Those of the covariates."""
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
                smaller = self.refit([tuple(term.variables) for term in self.terms if term not in left_out])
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
    outer = [term for term in terms if not any(set(term.variables) < set(other.variables) for other in terms)]
    loglik, n_parameters = np.reshape([models.without([term], frees_columns=True) for term in outer], (-1, 2)).T
    table = models.table(outer, fit.loglik - loglik, fit.n_parameters - n_parameters)
    return table.assign(aic=2 * (n_parameters - [fit.at_given_weights(each) for each in loglik]))
