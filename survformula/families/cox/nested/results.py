"""Results of a Cox model with nested effects."""

from survformula.families.cox.frailty.results import CoxFrailtyResults
from survformula.regression.frailty.nested_results import NestedResults

from .fit import CoxNestedFit


class CoxNestedResults(NestedResults, CoxFrailtyResults):
    """``params`` are the coefficients, and ``llf`` is Laplace's approximation to the integrated partial likelihood."""

    _fit: CoxNestedFit

    @property
    def _nested_fit(self) -> CoxNestedFit:
        return self._fit
