"""Results of the parametric models."""

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.results import HazardResults
from survformula.inference.hypotheses import wald_table
from survformula.regression.results import Predictions
from survformula.regression.saving.cache import Cached, Computations
from survformula.regression.tables.summary import Fact
from survformula.reporting.blocks import Block
from survformula.reporting.cells import limit_headings, number
from survformula.storage.layouts import NUMBER
from survformula.storage.records import Record

from . import record
from .smooth import SmoothCurves
from .specification import ParametricSpecification

SUM_OF_LOG_TIMES: Cached[float] = Cached("sum_of_log_event_times", NUMBER)
_OTHER_FORM = {"log_shape": "log_scale", "log_scale": "log_shape"}


class ParametricResults(HazardResults):
    """A fitted `ParametricPH` or `AFT`. ``llf`` is on the time scale, as in R.

    With a frailty, ``params`` end in a ``log_theta`` for each level.
    """

    _fit: HazardFit[ParametricSpecification]

    def _computations(self) -> Computations:
        return super()._computations() | {SUM_OF_LOG_TIMES: self._sum_of_log_times}

    def _family_record(self) -> Record:
        return record.RECORD.write(self._fit)

    def _predictor(self) -> SmoothCurves:
        return self._fit.spec.predictor(self._fit.baseline_params)

    def _predictions(self) -> Predictions:
        sign = 1 if self._fit.spec.family.proportional else -1
        return super()._predictions() | {"risk": lambda new: np.exp(sign * self._fit.linear(new))}

    def _is_logged(self) -> list[bool]:
        """Say which ancillary parameters are the logs of positive ones."""
        return [kind.startswith("log_") for kind in self._fit.spec.ancillary_kinds]

    def ancillary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the parameters of the distribution on their natural scale.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            Rows such as ``shape``, ``scale`` and ``kappa``; columns ``estimate``, ``se``, ``lower``, ``upper``.
        """
        table = self.summary_frame(alpha).iloc[self._fit.spec.ancillary_positions][["coef", "se", "lower", "upper"]]
        logs = self._is_logged()
        with np.errstate(over="ignore"):
            table.loc[logs, ["coef", "lower", "upper"]] = np.exp(table.loc[logs, ["coef", "lower", "upper"]])
        table.loc[logs, "se"] *= table.loc[logs, "coef"]  # by the delta method
        return table.rename(index=lambda name: name.removeprefix("log_"), columns={"coef": "estimate"})

    def converted(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a Weibull or exponential fit in its other form: accelerated for proportional, and the reverse.

        With ``a`` the log shape or the log scale, the other form has the coefficients ``-b exp(-a)``, and ``-a``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``, with errors by the delta method.
        """
        spec, params = self._fit.spec, self._fit.estimate.params
        b, a = np.arange(len(spec.is_baseline)), spec.ancillary_positions
        if spec.family.name not in ("weibull", "exponential") or len(a) > 1:
            raise UndefinedError(
                "Hazard ratios and time ratios convert into each other for exponential fits, and Weibull fits without "
                f"strata. Use {spec.ratio.name}s()."
            )
        factors = np.ones(len(params))
        factors[b] = -np.exp(-params[a].sum()) / (spec.family.scale or 1.0)
        factors[a] = -1
        converted = factors * params
        jacobian = np.diag(factors)
        jacobian[np.ix_(b, a)] = -converted[b, None]
        _, covariance = self._coefficients.combination(jacobian)
        se = np.where(np.isnan(self._coefficients.errors), np.nan, np.sqrt(np.diag(covariance)))
        names = [_OTHER_FORM[name] if j in a else name for j, name in enumerate(spec.names)]
        return wald_table(
            np.where(self._fit.estimate.estimable, converted, np.nan), se, names, alpha, self._coefficients.df
        )

    def _ratios(self, name: str, alpha: float, method: str) -> pd.DataFrame:
        if name == self._fit.ratio.name or method != "wald":
            return super()._ratios(name, alpha, method)
        table = self.converted(alpha)[self._coefficients.has_ratio]
        with np.errstate(over="ignore"):
            return np.exp(table[["coef", "lower", "upper"]]).rename(columns={"coef": name}).assign(pvalue=table.pvalue)

    def time_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the time ratios. A Weibull or exponential fit has them in either form, and hazard ratios too.

        Parameters
        ----------
        alpha, method
            As for ``conf_int``.

        Returns
        -------
        pandas.DataFrame
            Columns ``time_ratio``, ``lower``, ``upper`` and ``pvalue``.
        """
        return self._ratios("time_ratio", alpha, method)

    def _sum_of_log_times(self) -> float:
        """Return what turns a likelihood of the times into Stata's, which is of their logs."""
        data = self._inputs.rows
        return float(data.total_weights[data.event] @ np.log(data.stop[data.event]))

    def _model_title(self) -> str:
        family = self._fit.spec.family
        form = "proportional hazards" if family.proportional else "accelerated failure time"
        held = "" if family.scale is None else f", with the scale held at {family.scale:g}"
        return f"{family.distribution.title} {form} regression{held}"

    def _facts(self) -> list[Fact]:
        stata = self._fit.at_given_weights(self._fit.loglik + self._cached(SUM_OF_LOG_TIMES))
        own = [
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("On Stata's scale", f"{stata:.3f}" if np.isfinite(stata) else "."),
        ]
        return [*super()._facts(), *self._likelihood_facts(*own)]

    def _tables(self, alpha: float) -> list[Block]:
        table = self.ancillary(alpha).loc[self._is_logged()]
        rows = [[name, *map(number, values)] for name, values in zip(table.index, table.to_numpy(), strict=True)]
        header = ["", "estimate", "std err", *limit_headings(alpha)]
        return [*super()._tables(alpha), Block(rows, "lrrrr", header)]
