"""Parametric proportional hazards and accelerated failure time models."""

from collections.abc import Mapping
from typing import ClassVar, Never

import numpy as np

from survformula._errors import choose
from survformula._typing import ColumnLike, Missing, Option, TableLike
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.regression.frailty.term import read_law
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .distributions import ACCELERATED, PROPORTIONAL
from .results import ParametricResults
from .specification import ParametricSpecification


class _Parametric(Model[ParametricResults]):
    """A distribution of the event times, in one of two forms."""

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "frailty", *PENALISED)
    _interval_censoring = True
    _proportional: ClassVar[bool]
    _spec: ParametricSpecification
    _results_class = ParametricResults

    def __init__(
        self, formula: str, data: TableLike, *, distribution: str = "weibull", weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self._specify(formula, data, distribution, None, options)

    def _specify(
        self, formula: str, data: TableLike, distribution: str, scale: float | None, options: dict[str, Option]
    ) -> None:
        if distribution in ("gaussian", "logistic", "t"):
            raise ValueError(f"distribution={distribution!r} models time itself. These models are all of log time.")
        choose("distribution", distribution, PROPORTIONAL if self._proportional else ACCELERATED)
        if scale is not None and (distribution == "exponential" or not 0 < scale < np.inf):
            raise ValueError(
                f"scale={scale!r} must be positive, for any distribution but the exponential, whose scale is 1."
            )
        frame = self._read(formula, data, options)
        self._spec = ParametricSpecification.of(
            formula, frame, distribution, self._proportional, read_law(frame), scale
        )

    @property
    def distribution(self) -> str:
        """The distribution of the event times."""
        return self._spec.family.name


class ParametricPH(_Parametric):
    """Proportional hazards with a parametric baseline: the hazard is ``h0(t) exp(x'b)``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + sex"``. The response may be ``Surv(lower, upper, type="interval2")``.
        ``strata()`` gives each stratum its own intercept and shape, and ``frailty()`` adds a frailty.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    distribution : {"weibull", "exponential", "gompertz"}
        ``params`` end in ``log_shape`` for Weibull and in ``gamma`` for Gompertz, as in Stata.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.ParametricPH("Surv(time, status == 2) ~ age + C(sex)", lung, distribution="weibull").fit()
    >>> res.hazard_ratios().round(2)
                 hazard_ratio  lower  upper  pvalue
    age                  1.02   1.00   1.03    0.08
    C(sex)[T.2]          0.60   0.43   0.84    0.00
    """

    _proportional = True


class AFT(_Parametric):
    """Accelerated failure time: ``log T = x'b + scale W``.

    Parameters
    ----------
    formula, data
        As for `ParametricPH`.
    distribution : {"weibull", "exponential", "lognormal", "loglogistic", "gengamma"}
        ``params`` end in ``log_scale``, and then ``kappa`` for the generalized gamma.
    scale : float, optional
        Hold the scale at this value, so that ``params`` have no ``log_scale``. As in R, 0 estimates it.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.

    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika, 61, 539-544.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.AFT("Surv(time, status == 2) ~ age + C(sex)", lung, distribution="lognormal").fit()
    >>> res.time_ratios().round(2)
                 time_ratio  lower  upper  pvalue
    age                0.98   0.96   0.99    0.01
    C(sex)[T.2]        1.68   1.24   2.28    0.00
    """

    _proportional = False

    def __init__(
        self, formula: str, data: TableLike, *, distribution: str = "weibull", scale: float | None = None,
        weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
        subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self._specify(formula, data, distribution, float(scale) if scale else None, options)


def open_fit(fields: Fields) -> ParametricResults:
    """Return the results in a saved record."""
    fit = record.RECORD.read(fields)
    return open_results(fields, fit, ParametricPH if fit.spec.family.proportional else AFT, ParametricResults)
