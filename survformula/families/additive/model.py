"""Aalen's additive model and the Cox-Aalen model."""

from collections.abc import Mapping
from typing import ClassVar, Never, TypeVar

import numpy as np

from survformula._typing import ColumnLike, Missing, TableLike
from survformula.formula.cuts import read_grid
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .results import AalenResults, AdditiveResults, CoxAalenResults
from .specification import AdditiveSpecification

ResultsType = TypeVar("ResultsType", bound=AdditiveResults)


class _Additive(Model[ResultsType]):
    """A model whose coefficients change with time, but for those of its fixed terms."""

    _is_proportional: ClassVar[bool]
    _spec: AdditiveSpecification

    def __init__(
        self, formula: str, data: TableLike, *, max_time: float | None = None, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        frame = self._read(formula, data, options)
        end = None if max_time is None or max_time == np.inf else float(read_grid(max_time, "max_time")[0])
        self._spec = AdditiveSpecification.of(formula, frame, self._is_proportional, end)

    @property
    def max_time(self) -> float | None:
        """Where follow-up ends, if that was given."""
        return self._spec.max_time


class AalenAdditive(_Additive[AalenResults]):
    """Aalen's additive model: the hazard is ``x'b(t)``, and the fit gives the integral of each ``b(t)``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + const(sex)"``. A ``const()`` term has a constant hazard difference, and
        ``strata()`` gives each stratum a baseline.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    max_time : float, optional
        Where follow-up ends.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics in Medicine, 8, 907-925.

    Martinussen, T. and Scheike, T. H. (2006). Dynamic Regression Models for Survival Data. Springer.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.AalenAdditive("Surv(time, status == 2) ~ C(sex)", lung, max_time=365).fit()
    >>> res.cumulative.estimate.sel(time=[180, 365], method="ffill").to_pandas().round(2)
    term   Intercept  C(sex)[T.2]
    time
    180.0       0.44        -0.27
    364.0       1.08        -0.45
    """

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "const")
    _is_proportional = False
    _results_class = AalenResults


class CoxAalen(_Additive[CoxAalenResults]):
    """Scheike and Zhang's model: the hazard is ``x'a(t) exp(z'b)``, where ``z`` holds the ``prop()`` terms.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ prop(age) + sex"``. An ``offset()`` multiplies too.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    max_time : float, optional
        Where follow-up ends.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Martinussen, T. and Scheike, T. H. (2006). Dynamic Regression Models for Survival Data. Springer.

    Scheike, T. H. and Zhang, M.-J. (2002). An additive-multiplicative Cox-Aalen regression model. Scandinavian Journal
    of Statistics, 29, 75-88.

    Examples
    --------
    >>> import survformula as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> res = sf.CoxAalen("Surv(time, status) ~ prop(age) + karno", veteran, max_time=150).fit()
    >>> res.hazard_ratios().round(2)
               hazard_ratio  lower  upper  pvalue
    prop(age)          0.99   0.97   1.01    0.44
    """

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "prop")
    _is_proportional = True
    _results_class = CoxAalenResults


def open_fit(fields: Fields) -> AdditiveResults:
    """Return the results in a saved record."""
    fit = record.RECORD.read(fields)
    return (
        open_results(fields, fit, CoxAalen, CoxAalenResults)
        if fit.spec.columns.is_proportional
        else open_results(fields, fit, AalenAdditive, AalenResults)
    )
