"""The public face of a regression model, and the steps of a fit."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from survformula._errors import listing, reject_unknown
from survformula._progress import progress
from survformula._typing import Array, Numbers, Option
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.numerics.threads import single_threaded_blas

from .conventions import check_fit_options
from .estimates import Estimates
from .fitting.covariances import covariance_of, covariance_request
from .fitting.reading import FromFormula
from .fitting.specification import Specification
from .fitting.tuning import fitted

ResultsType = TypeVar("ResultsType", bound=Estimates)


class Model(FromFormula, Generic[ResultsType]):
    """A regression model. A family's class reads its options into a `Specification`, and names its results."""

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset")
    _spec: Specification
    _results_class: Callable[..., ResultsType]
    hasconst = False

    def _results_maker(self) -> Callable[..., ResultsType]:
        """Return what makes the results of a fit and its covariance."""
        return partial(self._results_class, self)

    @property
    def formula(self) -> str:
        """The formula, as written."""
        return self._spec.inputs.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return self._spec.names

    @property
    def endog_names(self) -> str:
        """The response, as written."""
        return self._spec.inputs.encoding.response_name

    @property
    def exog(self) -> Array:
        """The design matrix of the rows in use. A piecewise or discrete-time model has a row for each person-period."""
        return self._spec.design_matrix()

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' own tools look for."""
        names = self.exog_names
        return SimpleNamespace(ynames=self.endog_names, xnames=names, param_names=names, cov_names=names)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: dict[str, Option] | None = None,
        *,
        start_params: Numbers = None,
        maxiter: int | None = None,
        use_t: bool | None = None,
        **unknown: Option,
    ) -> ResultsType:
        """Fit the model, changing neither it nor the data.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "bootstrap", "jackknife"}, optional
            By default robust with ``cluster()`` or ``weights=``, and else model-based.
            ``"HC0"`` and ``"cluster"`` also mean robust. With ``design=`` the three are linearisation, which is the
            default, Rao and Wu's bootstrap and JKn; replicate weights give ``"replicate"``.
        cov_kwds : dict, optional
            ``groups`` names the clusters. Robust takes ``use_correction=True`` for Stata's G/(G-1). Resampling takes
            ``n_jobs`` (all cores) and ``progress`` (a bar after 2 s); the bootstrap, ``reps=1000`` and ``seed``.
        start_params : array, Series or dict, optional
            Where the search starts.
        maxiter : int, optional
            The most Newton steps, 100 by default. 0 evaluates the model at the start.
        use_t : bool, optional
            Give t and F tests and limits, on the clusters less 1 or else on ``df_resid``. They are the default with
            ``design=``, on its degrees of freedom.
        **unknown
            statsmodels' ``disp``, ``full_output`` and ``method="newton"`` are accepted, and change nothing.

        Returns
        -------
        The results.
        """
        check_fit_options(unknown)
        if maxiter is not None and (maxiter < 0 or maxiter != int(maxiter)):
            raise ValueError(f"maxiter={maxiter!r} must be a whole number, 0 or more.")
        request = covariance_request(self._spec, cov_type, cov_kwds)
        start = _read_start(start_params, self.exog_names)
        shown = progress(f"Fitting {type(self).__name__}", request.keywords.get("progress") is not False)
        with shown:
            fit = fitted(self._spec, start, MAX_ITERATIONS if maxiter is None else maxiter)
            with single_threaded_blas, np.errstate(all="ignore"):
                results = self._results_maker()(fit, covariance_of(fit, request))
        results.use_t = results.use_t if use_t is None else use_t
        return results


def _read_start(start_params: Numbers, names: list[str]) -> Array | None:
    """Return starting values in the order of the parameters."""
    if start_params is None:
        return None
    if isinstance(start_params, Mapping | pd.Series):
        reject_unknown(map(str, start_params.keys()), names, "start_params")
        start_params = [start_params.get(name, 0.0) for name in names]
    start = np.atleast_1d(np.array(start_params, dtype=float))
    if start.shape != (len(names),) or np.isinf(start).any():
        raise ValueError(f"start_params must be {len(names)} finite numbers, for {listing(names)}.")
    return np.nan_to_num(start)  # a collinear column of an earlier fit is NaN


ModelType = TypeVar("ModelType", bound=Model)


def model_of(spec: Specification, like: ModelType | type[ModelType]) -> ModelType:
    """Return a model of some class, or a copy of a model, with a specification that no formula and table were read for.

    That is the model of a file, of fewer terms, or without its rows. A public constructor would be a promise to users.
    """
    model = object.__new__(like) if isinstance(like, type) else copy.copy(like)
    model._spec = spec  # noqa: SLF001
    return model
