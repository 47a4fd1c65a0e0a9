"""The members by which a fit is checked: its residuals, their plots, and its concordance."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import UndefinedError, choose
from survformula._typing import ColumnLike, Names
from survformula.inference.influence import RowInfluence

from . import residuals
from .fitting.fit import TIME_RATIO
from .residuals import Kinds, usual_kinds
from .saving.cache import Kept, Summarisers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survformula.reporting.plots.canvas import Drawn

from survformula.inference.uncertainty import Statistic

from .predicting import Predicting


class Concordance(NamedTuple):
    """The share of comparable pairs in which the one with the higher risk fails first, and its error."""

    estimate: float
    se: float


CONCORDANCE: Kept[Concordance] = Kept.record(
    "concordance",
    lambda found: {"estimate": found.estimate, "se": found.se},
    lambda fields: Concordance(fields.number("estimate"), fields.number("se")),
)


class Checking(Predicting):
    """A fit with its residuals."""

    def _summarisers(self) -> Summarisers:
        return super()._summarisers() | {CONCORDANCE: self._count_concordance}

    def residuals(
        self, kind: str = "martingale", by: ColumnLike = None, *, excess: float = 1.0
    ) -> pd.Series | pd.DataFrame:
        """Return residuals for the fitted rows, in their order and with their index.

        Parameters
        ----------
        kind : str
            One value for each row: ``"martingale"``, ``"deviance"``, ``"coxsnell"``, ``"coxsnell_modified"``.
            A column for each parameter: ``"score"``, ``"dfbeta"``, ``"dfbetas"``. After a Cox fit, for each
            row with an event: ``"schoenfeld"``, ``"scaled_schoenfeld"``. A column for each term: ``"partial"``,
            which is the term plus the martingale residual, or after `AFT` less it.
        by : column name or array, optional
            Sum within its groups, such as a subject's rows. A deviance residual is then that of the group's totals.
        excess : float
            What the modified Cox-Snell residual adds to a censored row: 1 for the mean of what remains,
            or ``np.log(2)`` for its median.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            As in R, sampling weights multiply ``"dfbeta"`` and ``"dfbetas"`` and no other kind.
        """
        if by is None:
            return self._partial_residuals() if kind == "partial" else self._residuals(kind, excess)
        if "schoenfeld" in kind:
            raise UndefinedError("Schoenfeld residuals belong to event times, so they cannot be summed with by=.")
        groups, values = residuals.read_groups(self._inputs, by), self.residuals(kind, excess=excess)
        if kind not in ("deviance", "coxsnell_modified"):
            return residuals.summed(values, groups)
        N, M = (residuals.summed(each, groups) for each in (self._observed(), self.residuals("martingale")))
        of_totals = residuals.deviance(N, N - M) if kind == "deviance" else N - M + excess * (N == 0)
        return of_totals.rename(kind) if isinstance(of_totals, pd.Series) else of_totals

    def _observed(self) -> pd.Series | pd.DataFrame:
        return pd.Series(self._fit.observed(), self._inputs.rows.index)

    def _partial_residuals(self) -> pd.DataFrame:
        sign = -1 if self._fit.ratio == TIME_RATIO else 1
        if self._fit.ratio is None:
            raise UndefinedError(
                "An additive model's terms are not on the scale of its residuals, so it has no partial ones."
            )
        return self._terms(None) + sign * self.residuals("martingale").to_numpy()[:, None]

    def _residuals(self, kind: str, excess: float) -> pd.Series | pd.DataFrame:
        data = self._inputs.rows
        kinds = self._residual_kinds(excess)
        values = kinds[choose("kind", kind, [*kinds, "partial"])]()
        if values.ndim == 1:
            return pd.Series(values, data.index, name=kind)
        values[:, ~self._fit.estimate.estimable] = np.nan
        index = data.index[data.event] if kind in ("schoenfeld", "scaled_schoenfeld") else data.index
        return pd.DataFrame(values, index, self._coefficients.names, copy=False)

    def _residual_kinds(self, excess: float) -> Kinds:
        return usual_kinds(self._fit, excess)

    def concordance(self) -> Concordance:
        """Return Harrell's concordance within strata.

        Returns
        -------
        Concordance
            ``estimate``, and ``se`` by the infinitesimal jackknife over rows or clusters.
        """
        return self._kept(CONCORDANCE)

    def _count_concordance(self) -> Concordance:
        estimate, influence = self._fit.pairs().concordance()
        return Concordance(estimate, float(self._inference.standard_errors(Statistic(lambda: RowInfluence(influence)))))

    def plot_residuals(
        self,
        kind: str = "martingale",
        against: ColumnLike = None,
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Plot residuals with a smooth, to judge functional form and find outliers.

        Parameters
        ----------
        kind : {"martingale", "deviance"}
            Which residuals.
        against : column name or array, optional
            By default, the linear predictor.
        ax : matplotlib Axes, optional
            Where to draw.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots import diagnostics

        from . import figures

        values = self.residuals(choose("kind", kind, ("martingale", "deviance"))).to_numpy()
        if against is None:
            return diagnostics.residuals(self.predict().to_numpy(), values, "Linear predictor", kind, ax)
        return figures.residuals_against(self._inputs, against, values, kind, labels, ax)

    def plot_dfbeta(
        self,
        columns: Names = None,
        scaled: bool = False,
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Drawn":
        """Plot each row's influence on the coefficients, and label the most influential rows.

        Parameters
        ----------
        columns : name or list of names, optional
            Coefficients or terms; by default all, each in a panel.
        scaled : bool
            Measure in standard errors.
        ax : matplotlib Axes, optional
            Where to draw a single coefficient.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from survformula.reporting.plots import diagnostics

        names = self._coefficients.chosen(columns)
        changes = self.residuals("dfbetas" if scaled else "dfbeta")[names]
        return diagnostics.dfbeta(changes.rename(columns=self._coefficients.with_labels(labels).in_words()), scaled, ax)

    def plot_coxsnell(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the cumulative hazard of the Cox-Snell residuals, which follows the diagonal if the model fits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        return figures.coxsnell(self._fit, ax)
