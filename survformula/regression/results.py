"""The public face of a regression fit. Its methods hand the work to the modules beside this one."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedAttribute, UndefinedError, check_size, choose
from survformula._typing import Array, ColumnLike, Level, Names, Numbers, Option, Seed, TableLike, UserObject
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.formula.design.layout import Term
from survformula.formula.labels import Labels
from survformula.inference.covariance import Covariance
from survformula.inference.hypotheses import ChiSquareTest
from survformula.inference.records import read_covariance, write_covariance
from survformula.inference.survey_covariance import REPLICATE
from survformula.inference.variance import RowInfluence, variance
from survformula.numerics.threads import single_threaded_blas
from survformula.reporting.blocks import Block, facts_block
from survformula.reporting.summaries import Summary, Summary2
from survformula.storage import container
from survformula.storage.records import Fields, Record
from survformula.storage.values import read_typed, write_value

from . import habits, stability, summary
from .adjusted.cautions import Cautions
from .adjusted.curves import AdjustedCurves
from .adjusted.means import Averager, MeanErrors, MeanSurvival, ParameterErrors
from .coefficients import Coefficients
from .counts import LineCounts
from .curves import Predictor, expected_events, time_of_survival
from .fit import Fit
from .forecast import Forecast
from .inputs import Inputs
from .kept import Kept, Summaries, Summarisers, Value
from .model import FitType, Model, covariance_request, model_around, results_around
from .publication import Counter, Presented
from .ratios import Ratios
from .residuals import Kinds, usual_kinds
from .summary import Fact

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from survformula.reporting.plots.canvas import Drawn

CurveLabels: TypeAlias = Mapping[str, str] | Sequence[Level] | None
Predictions: TypeAlias = dict[str, Callable[[NewData], Array]]


class Concordance(NamedTuple):
    """The share of comparable pairs in which the one with the higher risk fails first, and its error."""

    estimate: float
    se: float


CONCORDANCE: Kept[Concordance] = Kept.record(
    "concordance",
    lambda found: {"estimate": found.estimate, "se": found.se},
    lambda fields: Concordance(fields.number("estimate"), fields.number("se")),
)


@dataclass(frozen=True)
class Selection:
    """How the terms of a fit were chosen, and what that means for reading it."""

    steps: pd.DataFrame
    notes: list[str]


class Results(Ratios):
    """A fitted regression model: a statsmodels ``LikelihoodModelResults`` with pandas labels.

    Attributes
    ----------
    model
        The model that was fitted.
    nobs : int
        The rows used, each counted as often as its frequency weight says.
    n_events : int
        The events among them.
    df_model : int
        The estimable coefficients of the covariates.
    converged : bool
        Whether the likelihood reached its supremum.
    cov_type : str
        ``"nonrobust"``, ``"robust"``, ``"bootstrap"``, ``"jackknife"`` or a survey's ``"replicate"``.
    """

    _model_name: ClassVar[str]
    _has_steps: ClassVar[bool] = True  # whether its survival curves are step functions

    def __init__(self, model: Model, fit: Fit, covariance: Covariance) -> None:
        super().__init__(Coefficients.of(fit, covariance))
        self._fit = fit
        self._summaries = Summaries()
        self._selection: Selection | None = None
        self.model = model
        self.nobs = self._inputs.facts.nobs
        self.n_events = self._inputs.facts.n_events
        self.df_model = fit.df_model
        self.df_resid = self.nobs - int(fit.estimate.estimable.sum())
        self.converged = bool(fit.estimate.converged)
        self.cov_type = covariance.kind

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}: {self.nobs:,} rows, {self.n_events:,} events>"

    @property
    def _inputs(self) -> Inputs:
        return self._fit.spec.inputs

    @property
    def _covariance(self) -> Covariance:
        return self._coefficients.covariance

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design: the PSUs less the strata, in the whole table."""
        if (design := self._inputs.facts.design) is None:
            raise UndefinedAttribute("df_design belongs to a fit with design=.")
        return design.df

    def _small_sample_df(self) -> int:
        if self._inputs.facts.design is not None:
            return self.df_design
        n_clusters = self._covariance.n_clusters
        if (df := n_clusters - 1 if n_clusters else self.df_resid) < 1:
            raise DataError("t and F tests need more rows than parameters.")
        return df

    def _summarisers(self) -> Summarisers:
        """Return how each summary that must outlive the rows is computed."""
        return {CONCORDANCE: self._count_concordance}

    def _kept(self, kind: Kept[Value]) -> Value:
        """Return one of those summaries."""
        return self._summaries.get(kind, self._summarisers())

    # The hooks of the tables

    def _presented(self, alpha: float, method: str, labels: Option) -> Presented:
        presented = super()._presented(alpha, method, labels)
        facts = f"{self.nobs:,} rows and {self.n_events:,} events. Covariance: {self._covariance.description}."
        if self._inputs.facts.has_sampling_weights:
            facts += " Estimates are weighted, and counts are not."
        if method != "wald":
            facts += f" The limits and their p-values are by the {method} method; joint tests are Wald's."
        return replace(presented, variances=self._variances_shown(alpha), notes=[facts, *self._notes()])

    def _variances_shown(self, alpha: float) -> pd.DataFrame:
        """Return `variance_components` with each level's ``pvalue``, in a fit that has frailties."""
        return pd.DataFrame()

    def _own_terms(self, term: Term) -> list[tuple[str, ...]]:
        return self._fit.spec.own_terms(term)

    def _with_terms(self, terms: list[tuple[str, ...]]) -> "Results":
        return with_terms(self, terms)

    def _crude_note(self, labels: Labels) -> str:
        encoding = self._inputs.encoding
        words = {"strata": "strata of {}", "frailty": "a frailty of {}", "offset": "{}"}
        names = {
            name: encoding.expressions[name].name if name in encoding.expressions else "each row"
            for name in encoding.specials
        }
        kept = [
            words[kind].format(labels.variable(names[name]))
            for name, kind in encoding.specials.items()
            if kind in words
        ]
        return super()._crude_note(labels) + (f" Each keeps {', '.join(kept)}." if kept else "")

    def _line_counts(self) -> tuple[str, Counter]:
        nouns = [name.split()[0] for name, _ in self._size_facts()]
        return "Rows" if "Rows" in nouns else nouns[0], LineCounts(self._fit.spec)

    # The summary, and the hooks by which a family adds to it

    def summary(
        self, alpha: float = 0.05, title: str | None = None, *, yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:  # fmt: skip
        """Return the table to publish.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        title : str, optional
            Replaces the model's name.
        yname : str, optional
            Replaces the response in the formula that is printed.
        xname : list of str, optional
            A name for each parameter.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        tables = self._tables(alpha)
        if xname is not None:
            names = dict(zip(self._coefficients.names, self._coefficients.renamed(xname).names, strict=True))
            tables = [summary.relabelled(table, names) for table in tables]
        blocks = [facts_block(self._facts()), *tables, summary.tests_block(self._global_tests())]
        return Summary(
            title or self._title(),
            blocks,
            self._notes() + self._notes_on_tests(),
            summary.formula_line(self._inputs, yname),
        )

    def summary2(
        self, alpha: float = 0.05, title: str | None = None, *, yname: str | None = None,
        xname: Sequence[str] | None = None, float_format: str | None = None,
    ) -> Summary2:  # fmt: skip
        """Return the summary with limits on the scale of the coefficients.

        Parameters
        ----------
        alpha, title, yname, xname
            As for `summary`.
        float_format : str, optional
            For the coefficients' table, such as ``"%.2f"``.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are data frames.
        """
        coefficients = self._coefficients if xname is None else self._coefficients.renamed(xname)
        report = Summary2(title or self._title(), self._notes(), summary.formula_line(self._inputs, yname))
        facts = facts_block(self._facts())
        report.add_printed(pd.DataFrame(facts.rows), facts)
        table = summary.statsmodels_table(coefficients, alpha)
        if float_format is None:
            report.add_printed(table, summary.coefficient_block(coefficients, alpha, with_ratios=False))
        else:
            report.add_df(table, float_format=float_format)
        return report

    def _title(self) -> str:
        return self._model_name

    def _size_facts(self) -> list[Fact]:
        return [("Rows (start-stop)" if self._inputs.facts.start_stop else "Subjects", f"{self.nobs:,}")]

    def _facts(self) -> list[Fact]:
        of_sample = summary.sample_facts(self._inputs, self.df_model, self._covariance.n_clusters)
        return [*self._size_facts(), *of_sample, ("Covariance", self._covariance.description)]

    def _concordance_fact(self) -> Fact:
        try:
            estimate, se = self.concordance()
        except DataError:  # a fit of partitions never had the rows together
            estimate = se = np.nan
        return "Concordance", "." if np.isnan(estimate) else f"{estimate:.3f} (se {se:.3f})"

    def _tables(self, alpha: float) -> list[Block]:
        return [summary.coefficient_block(self._coefficients, alpha, with_ratios=True)]

    def _global_tests(self) -> list[ChiSquareTest]:
        return [summary.global_wald_test(self._coefficients)]

    def _notes_on_tests(self) -> list[str]:
        return []

    def _notes(self) -> list[str]:
        notes = [*self._inputs.facts.notes, *self._fit.notes, *self._covariance.notes]
        if self._selection:
            notes += self._selection.notes
        if self.n_events < 10 * self.df_model:
            notes.append(
                f"There are under 10 events for each coefficient, so estimates may be biased and limits unreliable; "
                f"{self.df_model} coefficients call for {10 * self.df_model} events."
            )
        return notes

    @property
    def steps(self) -> pd.DataFrame:
        """After `stepwise`, a row for the start and for each move."""
        if self._selection is None:
            raise AttributeError("steps belongs to a fit that stepwise() chose.")
        return self._selection.steps

    # Other covariances

    def get_robustcov_results(self, cov_type: str = "robust", use_t: bool | None = None, **cov_kwds: Option) -> Self:
        """Return the same fit with another covariance.

        Parameters
        ----------
        cov_type : str
            As for ``fit``.
        use_t : bool, optional
            By default, as these results have it.
        **cov_kwds
            Its keywords. The ``groups`` of these results are kept, unless others, or None, are given.

        Returns
        -------
        New results; these are not changed.
        """
        request = covariance_request(self._fit.spec, cov_type, self._covariance.handed_on(cov_type, cov_kwds))
        with single_threaded_blas, np.errstate(all="ignore"):
            other = type(self)(self.model, self._fit, request.covariance(self._fit))
        if use_t is not None or self._inputs.facts.design is None:  # a design has its own habit
            other.use_t = self.use_t if use_t is None else use_t
        mark_as_selected(other, self._selection)
        return other

    @property
    def replicates(self) -> pd.DataFrame:
        """A row of estimates for each bootstrap sample, or for each unit that the jackknife left out.

        An estimate that diverges is infinite. It is NaN where its level vanished, or the whole refit failed.
        """
        replicates = self._coefficients.replicates("replicates")
        check_size(replicates.copies.sum() * replicates.values.shape[1], "The table of replicates", "Use bse.")
        rows = np.repeat(np.arange(len(replicates.copies)), replicates.copies.astype(int))
        return pd.DataFrame(replicates.values[rows], replicates.labels[rows], self._fit.names)

    def stability(
        self, alpha: float = 0.05, *, ratios: bool = False, reps: int = 1000, seed: Seed = None, **cov_kwds: Option
    ) -> pd.DataFrame:
        """Set the four kinds of standard error and their intervals side by side.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        ratios : bool
            Give the limits and lengths on the scale of the hazard, time or odds ratios.
        reps, seed, **cov_kwds
            For the bootstrap, unless this fit is one. ``n_jobs`` and ``progress`` serve the jackknife too, and
            ``groups``, by default this fit's, all but the model-based errors.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient. The columns are ``se``, ``lower``, ``upper`` and ``length``, each by method:
            ``nonrobust``, ``robust`` (where defined), ``bootstrap``, ``jackknife`` and the bootstrap's ``percentile``.
        """
        if ratios:
            self._own_ratio()
        if self._fit.spec.default_cov_type == REPLICATE:
            raise UndefinedError("stability() resamples PSUs, which a design with replicate weights does not name.")
        bootstrap = {"reps": reps, "seed": seed, **cov_kwds}
        groups = {name: each for name, each in cov_kwds.items() if name == "groups"}
        keywords = {"nonrobust": {}, "robust": groups, "bootstrap": bootstrap, "jackknife": cov_kwds}
        own = None if groups else self.cov_type
        if not self._fit.spec.has_sandwich:
            del keywords["robust"]
        fits = {
            kind: parts_of(self if kind == own else self.get_robustcov_results(kind, **each)).coefficients
            for kind, each in keywords.items()
        }
        return stability.side_by_side(fits, alpha, ratios)

    # Residuals and concordance

    def residuals(self, kind: str = "martingale", *, excess: float = 1.0) -> pd.Series | pd.DataFrame:
        """Return residuals for the fitted rows, in their order and with their index.

        Parameters
        ----------
        kind : str
            One value for each row: ``"martingale"``, ``"deviance"``, ``"coxsnell"``, ``"coxsnell_modified"``.
            A column for each parameter: ``"score"``, ``"dfbeta"``, ``"dfbetas"``. After a Cox fit, for each
            row with an event: ``"schoenfeld"``, ``"scaled_schoenfeld"``.
        excess : float
            What the modified Cox-Snell residual adds to a censored row: 1 for the mean of what remains,
            or ``np.log(2)`` for its median.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            As in R, sampling weights multiply ``"dfbeta"`` and ``"dfbetas"`` and no other kind.
        """
        return self._residuals(kind, excess)

    def _residuals(self, kind: str, excess: float) -> pd.Series | pd.DataFrame:
        data = self._inputs.rows
        kinds = self._residual_kinds(excess)
        values = kinds[choose("kind", kind, kinds)]()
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
        units = self._covariance.units or self._inputs.units()
        return Concordance(estimate, float(np.sqrt(variance(RowInfluence(influence), units))))

    # Prediction, and the hooks by which a family supplies it

    def _predictor(self) -> Predictor:
        """Return what predicts for a subject whose frailty, if the model has any, is 1."""
        raise NotImplementedError

    def _population_predictor(self) -> Predictor:
        """Return what predicts for a subject drawn from the population."""
        return self._predictor()

    def _default_times(self) -> Array:
        """Return the times of a curve for which the user gave none."""
        raise NotImplementedError

    def _times(self, times: Numbers) -> Array:
        return self._default_times() if times is None else read_grid(times)

    def _forecast(self, predictor: Predictor) -> Forecast:
        """Join a predictor to the covariance of the parameters that it is differentiated by."""
        auxiliary = self._covariance.auxiliary
        covariance = self._covariance.matrix if auxiliary is None else auxiliary
        attributes: dict[str, object] = {"formula": self._inputs.formula, "cov_type": self.cov_type}
        return Forecast(
            self._fit.spec,
            predictor,
            covariance,
            len(self._fit.names),
            attributes,
            self._default_times(),
            self._covariance.df,
        )

    def _predictions(self) -> Predictions:
        """Return each kind of `predict`."""
        return {
            "linear": self._fit.linear,
            "risk": lambda new: np.exp(self._fit.linear(new)),
            "expected": lambda new: expected_events(self._population_predictor(), new),
            "median": lambda new: time_of_survival(self._population_predictor(), new, 0.5),
        }

    def predict(
        self, newdata: TableLike = None, which: str = "linear", *, exog: TableLike = None, transform: bool = True,
        **unknown: Option,
    ) -> pd.Series:  # fmt: skip
        """Predict one number for each row.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        which : {"linear", "risk", "expected", "median", "mean"}
            ``x'b + offset``, measured from covariates at zero; its exponential; the expected number of events in
            the row's own follow-up; or the median survival time, NaN where the curve stays above one half.
            Parametric and piecewise fits give the mean time too. A frailty is left out of the first two, and the
            median is the population's. So is ``"expected"``, unless the data name each row's group.
        exog : table, optional
            statsmodels' name for ``newdata``.
        transform : bool
            Must be true: new data always go through the formula.

        Returns
        -------
        pandas.Series
        """
        habits.check_predict_options(transform, unknown)
        return self._predicted(habits.either(newdata=newdata, exog=exog), which)

    def _new_rows(self, newdata: TableLike, with_times: bool) -> NewData:
        """Return the rows that `predict` works on."""
        return self._fit.spec.new_rows(newdata, with_times)

    def _predicted(self, newdata: TableLike, which: str) -> pd.Series:
        predictions = self._predictions()
        new = self._new_rows(newdata, with_times=choose("which", which, predictions) == "expected")
        with np.errstate(all="ignore"):
            return pd.Series(new.spread(predictions[which](new)), new.index, name=which)

    def predict_survival(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, id: ColumnLike = None, *,
        conf_type: str = "log",
    ) -> "Dataset":  # fmt: skip
        """Predict survival curves.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        times : array, optional
            By default, the event times, or a grid for a smooth model.
        alpha : float
            0.05 gives 95% pointwise limits.
        id : column name or array, optional
            Rows with one id are a covariate path, with the response's start and stop columns (``start`` and
            ``stop``, after a fit without them). The curve is conditional on survival to the path's start,
            and NaN after its end.
        conf_type : {"log", "log-log", "plain"}
            The scale on which the limits are symmetric.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``survival``, ``cumhaz``, ``se`` (of the survival), ``lower`` and ``upper``.
        """
        return self._forecast(self._population_predictor()).survival(newdata, self._times(times), alpha, id, conf_type)

    def _mean_errors(self, forecast: Forecast) -> MeanErrors:
        """Return what gives the variance of a mean of curves."""
        return ParameterErrors(forecast.covariance)

    def _averager(self) -> Averager:
        forecast = self._forecast(self._population_predictor())
        return MeanSurvival(forecast.predictor, self._mean_errors(forecast), forecast.event_times, self._has_steps)

    def adjusted_curves(
        self, variable: str, values: Sequence[Level] | None = None, data: TableLike = None, *, alpha: float = 0.05
    ) -> AdjustedCurves:
        """Return the mean of the rows' predicted curves, with one column set to each of some values.

        This is regression standardisation, the job of Stata's ``standsurv``. The column is set in the data, so its
        transformations and interactions follow. The mean uses the fit's weights, and averages over any frailty.

        Parameters
        ----------
        variable : str
            A column that the formula uses.
        values : list, optional
            By default its levels, with the reference first; of a number with over ten values, its quartiles, or
            the median of each band of a ``cut()``.
        data : table, optional
            The rows to average over; by default, the fitted ones. Weights are read from the columns of the same names.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        AdjustedCurves
            It has ``table``, ``contrast``, ``rmst``, ``rmst_contrast``, ``attributable_fraction``, ``summary`` and
            ``plot``.
        """
        averager, cautions = self._averager(), self._adjustment_cautions()
        return AdjustedCurves(self._fit.spec, averager, self._covariance.df, cautions, variable, values, data, alpha)

    def _adjustment_cautions(self) -> Cautions:
        return Cautions(has_infinite_estimates=bool(self._fit.estimate.infinite[self._fit.is_covariate].any()))

    def _baseline_rows(self, strata: Array | None, n_rows: int) -> Array:
        """Return the design of subjects whose covariates are all zero."""
        return np.zeros((n_rows, len(self._inputs.encoding.design.names)))

    def _baseline_points(self, times: Numbers) -> tuple[Array, Array]:
        """Return the stratum and the time of each row of the baseline table."""
        grid, n_strata = self._times(times), self._inputs.n_strata
        check_size(8 * n_strata * len(grid), f"A baseline for {n_strata:,} strata", "Pass fewer times=.")
        return np.repeat(np.arange(n_strata), len(grid)), np.tile(grid, n_strata)

    def baseline(self, times: Numbers = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve of a subject whose covariates and offset are all zero.

        Parameters
        ----------
        times : array, optional
            By default, each stratum's event times, or a grid for a smooth model.
        alpha : float
            0.05 gives 95% pointwise limits.

        Returns
        -------
        pandas.DataFrame
            ``stratum`` (if there are strata), ``time``, ``survival``, ``cumhaz``, ``se``, ``lower`` and ``upper``.
        """
        codes, time = self._baseline_points(times)
        strata = codes if self._inputs.encoding.strata_levels else None
        X = self._baseline_rows(strata, len(time))
        return self._forecast(self._predictor()).baseline(X, strata, time, alpha, is_whole=times is None)

    # Plots. Each returns what it drew on, none calls show, and matplotlib is imported when one is first called.

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        """Draw the fitted survival or hazard over the data's own."""
        raise UndefinedError("This model's curves cannot be drawn over Kaplan and Meier's. Pass newdata.")

    def plot_survival(
        self, newdata: TableLike = None, times: Numbers = None, *, labels: CurveLabels = None, ci: bool = True,
        ax: "Axes | None" = None, by: ColumnLike = None, **options: Option,
    ) -> "Axes":  # fmt: skip
        """Plot predicted survival curves or, without ``newdata``, the fit over the Kaplan-Meier curve.

        Parameters
        ----------
        newdata, times
            As for ``predict_survival``.
        labels : dict, or list of str, optional
            The text to show for each column, or a name for each row of ``newdata``. By default a curve is named by
            the values of the columns in which the rows differ.
        ci : bool
            Shade the pointwise limits.
        ax : matplotlib Axes, optional
            Where to draw.
        by : column name or array, optional
            Without ``newdata``, compare within groups. The fitted curve is that of the average hazard of those at risk.
        **options
            Passed to ``predict_survival``.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        if figures.is_over_data(newdata, by, options):
            return self._plot_over_data("survival", by, ci, labels, ax)
        times = np.union1d(self._default_times(), 0) if times is None else times
        predict = partial(self.predict_survival, newdata, times, **options)
        rows = None if "id" in options else newdata
        return figures.predictions(predict, "survival", rows, self._inputs.encoding, labels, self._has_steps, ci, ax)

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

        residuals = self.residuals(choose("kind", kind, ("martingale", "deviance"))).to_numpy()
        if against is None:
            return diagnostics.residuals(self.predict().to_numpy(), residuals, "Linear predictor", kind, ax)
        return figures.residuals_against(self._inputs, against, residuals, kind, labels, ax)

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

    def plot_replicates(
        self, columns: Names = None, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None
    ) -> "Drawn":
        """Plot a histogram of each coefficient's replicates, and count those that are not finite.

        Parameters
        ----------
        columns : name or list of names, optional
            Coefficients or terms; by default all, each in a panel.
        ax : matplotlib Axes, optional
            Where to draw a single coefficient.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        The Axes if there is one panel, or else the Figure.
        """
        from survformula.reporting.plots import diagnostics

        table = self.replicates[self._coefficients.chosen(columns)]
        limits = self.conf_int(method="percentile") if self.cov_type == "bootstrap" else None
        titles = self._coefficients.with_labels(labels).in_words()
        return diagnostics.replicates(table, self.params, limits, titles, self.cov_type, ax)

    # Saving

    def remove_data(self) -> None:
        """Discard the rows, keeping what is needed to print, test and predict for new data.

        The model that was fitted, and its other fits, keep their data.
        """
        if self._inputs.source is None:
            return
        self._summaries.complete(self._summarisers())
        self._fit = self._fit.without_rows()
        self._coefficients = replace(self._coefficients, covariance=self._covariance.without_rows())
        self.model = model_around(self._fit.spec, like=self.model)

    def save(
        self, path: container.File | None = None, remove_data: bool = False, *, fname: container.File | None = None
    ) -> None:
        """Write the fit to a file that ``sf.load`` opens, in this release and in later ones.

        Parameters
        ----------
        path : str, path or binary file
            Where to write; an existing file is replaced whole or not at all.
        remove_data : bool
            Leave the rows out of the file. These results keep theirs.
        fname : str, path or binary file
            statsmodels' name for ``path``.
        """
        file = habits.one_of(path=path, fname=fname)
        saved = copy.copy(self)
        if remove_data or self._inputs.partitions:
            saved.remove_data()
        else:
            saved.summary()  # what it computes is kept, so printing will need no function of the user's
        container.write(saved._record(), file)  # noqa: SLF001

    def _family_record(self) -> Record:
        """Return what the family learned."""
        raise NotImplementedError

    def _record(self) -> Record:
        selection = self._selection
        added = {name: each for name, each in vars(self).items() if name[0] != "_" and name not in _OWN_ATTRIBUTES}
        return {
            **self._family_record(),
            "covariance": write_covariance(self._covariance),
            "summaries": self._summaries.write(self._summarisers()),
            "selection": selection and {"steps": write_value(selection.steps), "notes": list(selection.notes)},
            "user_attributes": write_value(added),
        }

    def _restore(self, fields: Fields) -> None:
        """Take the rest of `_record`, once the fit and its covariance are in place."""
        self._summaries = fields.record("summaries", partial(Summaries.read, kinds=self._summarisers()))
        self._selection = fields.optional_record(
            "selection", lambda own: Selection(read_typed(own, "steps", pd.DataFrame), own.texts("notes"))
        )
        for name, value in read_typed(fields, "user_attributes", dict).items():
            if not isinstance(name, str) or name.startswith("_") or name in _OWN_ATTRIBUTES:
                fields.refuse("user_attributes", f"cannot hold {name!r}")
            self.__dict__[name] = value

    @classmethod
    def load(
        cls, path: container.File | None = None, *, fname: container.File | None = None, **functions: UserObject
    ) -> UserObject:
        """The same as ``sf.load``. Unlike statsmodels' own, it opens no pickles."""
        from survformula import load  # the one import that points up: statsmodels puts load on the results

        return load(habits.one_of(path=path, fname=fname), **functions)


_OWN_ATTRIBUTES = {"model", "nobs", "n_events", "df_model", "df_resid", "converged", "cov_type", "scale", "k_constant"}

# A public member of a fit is a promise to users, so the rest of the package comes in through these functions.

Opened = TypeVar("Opened", bound=Results)


class Parts(NamedTuple):
    """What is behind some results."""

    fit: Fit
    coefficients: Coefficients


def parts_of(results: Results) -> Parts:
    """Return what is behind some results."""
    return Parts(results._fit, results._coefficients)  # noqa: SLF001


def with_terms(results: Results, terms: list[tuple[str, ...]]) -> Results:
    """Fit other terms to the same rows, with the same kind of covariance."""
    fit, coefficients = parts_of(results)
    model = model_around(fit.spec.with_terms(terms), like=results.model)
    return model.fit(results.cov_type, coefficients.covariance.keywords, use_t=results.use_t)


def mark_as_selected(results: Results, selection: Selection | None) -> None:
    """Record how the terms of new results were chosen."""
    results._selection = selection  # noqa: SLF001


def open_results(fields: Fields, fit: FitType, kind: type[Model[FitType, Opened]]) -> Opened:
    """Return the results in a file, once its family has read the fit and named the model's class."""
    inputs = fit.spec.inputs
    read = partial(read_covariance, n_params=len(fit.names), data=inputs.rows if inputs.source else None)
    results = results_around(fit, fields.record("covariance", read), kind)
    results._restore(fields)  # noqa: SLF001
    return results
