"""The public face of a regression fit.

Each public member has its docstring here, and hands the work to the modules beside this one. The private members are
what a family may supply or change.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedAttribute, UndefinedError, check_size, choose
from survformula._progress import progress
from survformula._typing import Array, ColumnLike, Level, Names, Numbers, Option, Seed, TableLike, UserObject
from survformula.formula.cuts import read_grid
from survformula.formula.design.encoding import NewData
from survformula.formula.labels import Labels
from survformula.formula.sample import fingerprint
from survformula.inference.baselines import Baseline, BaselineErrors, Pointwise
from survformula.inference.covariance import Covariance
from survformula.inference.delta import DeltaMethod, ParameterErrors
from survformula.inference.hypotheses import ChiSquareTest, chi_square_test
from survformula.inference.records import COVARIANCE
from survformula.inference.uncertainty import Inference
from survformula.numerics.coded import Matrix
from survformula.numerics.threads import single_threaded_blas
from survformula.reporting.blocks import Block, facts_block
from survformula.reporting.summaries import Summary, Summary2
from survformula.storage import container
from survformula.storage.layouts import NUMBER, TEXT, Layout
from survformula.storage.records import Fields, Record

from . import conventions, residuals
from .estimates import Estimates, Parts, parts_of
from .fitting.covariances import covariance_of, covariance_request, stability_keywords
from .fitting.fit import TIME_RATIO, Fit, LikelihoodFit
from .fitting.inputs import Inputs, Sample
from .frailty import tables as frailty_tables
from .frailty.curves import FrailtyCurves
from .frailty.effects import RandomEffects
from .frailty.fit import FrailtyFit
from .model import Model, model_of
from .prediction import rows as prediction
from .prediction import terms
from .prediction.adjusted.cautions import Cautions
from .prediction.adjusted.curves import AdjustedCurves
from .prediction.adjusted.means import Averager, MeanErrors, MeanSurvival
from .prediction.curves import Predictor, expected_events, time_of_survival
from .prediction.forecast import Forecast
from .prediction.rows import Errors, Prediction
from .residuals import Concordance, Kinds, usual_kinds
from .saving.cache import GRID, Cache, Cached, Computations, Value
from .saving.records import (
    SELECTION,
    Selection,
    read_user_attributes,
    write_user_attributes,
)
from .tables import publication, summary
from .tables.publication import Counter, LineCounts, Presented
from .tables.summary import Fact
from .testing import likelihood_ratios
from .testing.coefficients import Coefficients, side_by_side
from .testing.likelihood_ratios import LikelihoodRatioTest, Submodels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from survformula.reporting.plots.canvas import Drawn

CurveLabels: TypeAlias = Mapping[str, str] | Sequence[Level] | None
Predictions: TypeAlias = dict[str, Callable[[NewData], Array]]

CONCORDANCE: Cached[Concordance] = Cached("concordance", Layout(Concordance, estimate=NUMBER, se=NUMBER).inner)
FINGERPRINT: Cached[str] = Cached("fingerprint", TEXT)
NULL_LOGLIK: Cached[float] = Cached("null_log_likelihood", NUMBER)


class Results(Estimates):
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
        The estimable coefficients of the covariates; with a penalty, their effective degrees of freedom, as a float.
    converged : bool
        Whether the likelihood reached its supremum.
    cov_type : str
        ``"nonrobust"``, ``"robust"``, ``"bootstrap"``, ``"jackknife"`` or a survey's ``"replicate"``.
    """

    _model_name: ClassVar[str]
    _not_in_replicates: ClassVar[str | None] = None  # what a resampled fit takes from the influence instead

    def __init__(
        self, model: Model, fit: Fit, covariance: Covariance, selection: Selection | None = None,
        saved: Fields | None = None,
    ) -> None:  # fmt: skip
        super().__init__(Coefficients.of(fit, covariance))
        self._fit, self._quantities, self._selection = fit, Cache(), selection
        self.model = model
        self.nobs = self._inputs.facts.nobs
        self.n_events = self._inputs.facts.n_events
        self.df_model = fit.df_model
        self.df_resid = self.nobs - int(fit.estimate.estimable.sum())
        self.converged = bool(fit.estimate.converged)
        self.cov_type = covariance.kind
        if saved is not None:
            self._quantities = saved.record("summaries", partial(Cache.read, quantities=self._all_computations()))
            self.__dict__.update(read_user_attributes(saved))
        if self._inputs.partitions:  # predicting must not need the Dask cluster, which may be gone by then
            self._quantities.complete(self._prediction_computations())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}: {self.nobs:,} rows, {self.n_events:,} events>"

    @property
    def _inputs(self) -> Inputs:
        return self._fit.spec.inputs

    @property
    def _covariance(self) -> Covariance:
        return self._coefficients.covariance

    @property
    def _inference(self) -> Inference:
        inputs = self._inputs
        rows = partial(getattr, inputs, "rows")
        return Inference.of_fit(self._covariance, inputs.facts, inputs.units, rows, self._fit.pseudo_likelihood)

    def _parts(self) -> Parts:
        return Parts(
            self._fit, self._coefficients, self._inference, self._title(), self._estimates_shown, self._presented,
            partial(self._cached, FINGERPRINT),
        )  # fmt: skip

    @property
    def df_design(self) -> int:
        """The degrees of freedom of a survey's design: the PSUs less the strata, of those that have a row in use."""
        if (design := self._inputs.facts.design) is None:
            raise UndefinedAttribute("df_design belongs to a fit with design=.")
        return design.df

    @property
    def effective_df(self) -> pd.Series:
        """The degrees of freedom of each term, and of each other parameter. A penalty makes them fractional."""
        return pd.Series(self._fit.effective_df, dtype=float, name="effective_df")

    def _small_sample_df(self) -> int:
        if self._inputs.facts.design is not None:
            return self.df_design
        n_clusters = self._covariance.n_clusters
        if (df := n_clusters - 1 if n_clusters else self.df_resid) < 1:
            raise DataError("t and F tests need more rows than parameters.")
        return df

    @property
    def steps(self) -> pd.DataFrame:
        """After `stepwise`, a row for the start and for each move."""
        if self._selection is None:
            raise AttributeError("steps belongs to a fit that stepwise() chose.")
        return self._selection.steps

    # The summary, and the table for a journal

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
        effects, tables = self._random_effects, self._tables(alpha)
        if effects is None:
            tests = self._global_tests()
        else:
            tables.append(frailty_tables.variance_block(effects))
            tests = [summary.global_wald_test(self._coefficients), *frailty_tables.tests(effects)]
        blocks = [
            facts_block(self._facts()),
            *summary.with_names(tables, self._coefficients, xname),
            summary.tests_block(tests),
        ]
        notes = self._all_notes() + self._notes_on_tests(tests)
        return Summary(title or self._title(), blocks, notes, summary.formula_line(self._inputs, yname))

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
        report = Summary2(title or self._title(), self._all_notes(), summary.formula_line(self._inputs, yname))
        return summary.fill_summary2(report, self._facts(), coefficients, alpha, float_format)

    def _model_title(self) -> str:
        """Return the name of the model, without that of any frailty."""
        return self._model_name

    def _title(self) -> str:
        effects = self._random_effects
        return self._model_title() + (f", with {frailty_tables.in_words(effects)}" if effects else "")

    def _size_facts(self) -> list[Fact]:
        return [("Rows (start-stop)" if self._inputs.facts.start_stop else "Subjects", f"{self.nobs:,}")]

    def _facts(self) -> list[Fact]:
        of_groups = frailty_tables.size_facts(effects) if (effects := self._random_effects) else []
        of_sample = summary.sample_facts(self._inputs, self.df_model, self._covariance.n_clusters)
        return [*self._size_facts(), *of_groups, *of_sample, ("Covariance", self._covariance.description)]

    def _likelihood_facts(self, *own: Fact) -> list[Fact]:
        """Return a family's facts about its likelihood, and the criteria. Under a design none means anything."""
        if not self._inference.has_likelihood:
            return []
        return [*own, ("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]

    def _concordance_fact(self) -> Fact:
        try:
            estimate, se = self.concordance()
        except DataError:  # a fit of partitions never had the rows together
            estimate = se = np.nan
        return "Concordance", "." if np.isnan(estimate) else f"{estimate:.3f} (se {se:.3f})"

    def _tables(self, alpha: float) -> list[Block]:
        own = self._coefficients
        return [summary.coefficient_block(own, alpha, with_ratios=True), summary.smooth_block(own)]

    def _global_tests(self) -> list[ChiSquareTest]:
        """Return the tests of the whole model, in a fit without a frailty."""
        wald = summary.global_wald_test(self._coefficients)
        return [self._null_ratio_test(), wald] if self._has_likelihood else [wald]

    def _notes_on_tests(self, tests: list[ChiSquareTest]) -> list[str]:
        return summary.likelihood_notes(self._fit, self._inference, tests) if self._has_likelihood else []

    def _notes(self) -> list[str]:
        of_selection = self._selection.notes if self._selection else []
        return summary.fit_notes(self._fit, self._covariance, self._not_in_replicates, of_selection)

    def _all_notes(self) -> list[str]:
        return self._notes() + (frailty_tables.notes(effects) if (effects := self._random_effects) else [])

    def _presented(self, alpha: float, method: str, labels: Option) -> Presented:
        shown, effects = self._estimates_shown(alpha, method, labels), self._random_effects
        if effects:
            shown = replace(shown, variances=frailty_tables.variances_shown(effects, alpha))
        facts = publication.sample_note(self._inputs, self._covariance.description, method)
        return replace(shown, notes=[facts, *self._all_notes()])

    def _with_terms(self, terms: list[tuple[str, ...]]) -> "Results":
        return with_terms(self, terms)

    def _crude_note(self, labels: Labels) -> str:
        return super()._crude_note(labels) + publication.structure_note(self._inputs.encoding, labels)

    def _line_counts(self) -> tuple[str, Counter]:
        nouns = [name.split()[0] for name, _ in self._size_facts()]
        return "Rows" if "Rows" in nouns else nouns[0], LineCounts(self._fit.spec)

    # The likelihood. An additive model has none, and refuses these members.

    @property
    def _has_likelihood(self) -> bool:
        return isinstance(self._fit, LikelihoodFit) and self._inference.has_likelihood

    @property
    def _maximum(self) -> LikelihoodFit:
        if not isinstance(self._fit, LikelihoodFit):
            raise UndefinedAttribute("This model has no likelihood.")
        return self._fit

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, without the penalty of any ``pspline()`` or ``ridge()``."""
        return self._maximum.at_given_weights(self._maximum.loglik)

    @property
    def llnull(self) -> float:
        """The log-likelihood without covariates, but with the same baseline, strata and offset."""
        return self._maximum.at_given_weights(self._cached(NULL_LOGLIK))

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
        return chi_square_test(
            "Likelihood ratio", 2 * (self._maximum.loglik - self._cached(NULL_LOGLIK)), self.df_model
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 llf + 2 k``."""
        self._inference.require_likelihood("aic", "wald_test_terms(), or stepwise()")
        return -2 * self.llf + 2 * self._maximum.n_parameters

    @property
    def bic(self) -> float:
        """``-2 llf + k log n``. As in R, n is the number of events for a partial likelihood, else of rows."""
        self._inference.require_likelihood("bic", "wald_test_terms(), or stepwise()")
        return float(-2 * self.llf + np.log(self._maximum.bic_size) * self._maximum.n_parameters)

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
        return likelihood_ratios.compare(
            self._parts(), parts_of(restricted) if isinstance(restricted, Results) else None
        )

    def anova(self) -> pd.DataFrame:
        """Add the terms one at a time, and test each by the likelihood ratio.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with columns ``chi2``, ``df`` and ``pvalue``.
        """
        self._inference.check_likelihood("anova()", "wald_test_terms()")
        with progress("Adding each term"):
            return likelihood_ratios.added_in_turn(Submodels(self._maximum), self._cached(NULL_LOGLIK))

    def drop1(self) -> pd.DataFrame:
        """Leave out each term that no interaction contains, and test it by the likelihood ratio, on the same rows.

        Returns
        -------
        pandas.DataFrame
            A row for each such term: ``chi2``, ``df``, ``pvalue``, and the ``aic`` of the model without it.
        """
        self._inference.check_likelihood("drop1()", "wald_test_terms()")
        with progress("Dropping each term"):
            return likelihood_ratios.each_dropped(Submodels(self._maximum))

    # Random effects. These members belong to a fit that has a frailty.

    @property
    def _random_effects(self) -> RandomEffects | None:
        if not isinstance(self._fit, FrailtyFit):
            return None
        return RandomEffects(self._fit, self._covariance, self._inference, self._cached)

    def _effects_for(self, member: str) -> RandomEffects:
        """Return the random effects, or refuse a ``member`` that needs them."""
        if (effects := self._random_effects) is None:
            raise UndefinedAttribute(f"{member} belongs to a fit with frailty(id) or (1 | id) in its formula.")
        return effects

    def _frailty_curves(self, effects: RandomEffects) -> FrailtyCurves:
        """Return what gives the curves at given frailties, and averages over the others."""
        return FrailtyCurves(effects, self._predictor(), self._forecast)

    @property
    def theta(self) -> float:
        """The variance of a single frailty; for the log-normal law, of its log."""
        return self._effects_for("theta").single("theta").frailty.theta

    @property
    def theta_se(self) -> float:
        """The standard error of `theta`, of the fit's ``cov_type``. At zero, resampling alone gives one."""
        return float(self._effects_for("theta_se").single("theta_se").standard_errors[0])

    @property
    def kendall_tau(self) -> float:
        """The rank correlation of two event times in one group."""
        return self._effects_for("kendall_tau").single("kendall_tau").law.kendall_tau(self.theta)

    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return profile-likelihood limits for `theta`; with a survey design, Wald's on the log scale.

        With clusters or sampling weights, the likelihood ratio is divided by the design effect of `theta`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        tuple of float
            The lower limit, which may be 0, and the upper one.
        """
        table = self._effects_for("theta_conf_int()").single("theta_conf_int()").checked_components(alpha)
        return table.lower.item(), table.upper.item()

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance at each level, from the outermost in.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``variance``, ``se``, ``lower`` and ``upper``, as for `theta`. ``median_hazard_ratio`` is the median ratio,
            higher to lower, between two groups of that level that are otherwise alike; under the logit link, of odds.
        """
        return self._effects_for("variance_components()").checked_components(alpha)

    def test_frailty(self, level: str | None = None) -> ChiSquareTest:
        """Test a variance of zero by the likelihood ratio, on the half-and-half mixture of 0 and 1 degrees of freedom.

        With clusters or sampling weights the ratio is divided by the variance's design effect. With a survey design
        it is Wald's test, likewise one-sided.

        Parameters
        ----------
        level : str, optional
            One of nested levels. By default all ``k`` are tested, on the mixture of ``k - 1`` and ``k`` degrees of
            freedom, which for several is conservative.

        Returns
        -------
        ChiSquareTest
        """
        return self._effects_for("test_frailty()").checked_test(level)

    @property
    def frailties(self) -> pd.DataFrame:
        """Each group's predicted ``frailty``, its 95% ``lower`` and ``upper`` limits, ``events`` and ``expected``.

        The limits are quantiles of the frailty given the group's data, with the estimates taken as known. Discrete
        time has no ``events`` or ``expected``.
        """
        return frailty_tables.frailties(self._effects_for("frailties"))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each level, its groups' own effects on the log hazard, or on the link: ``estimate`` and ``se``.

        They are the mean and the standard deviation given the data, with the estimates taken as known. With a Cox
        baseline, a normal effect's estimate is its mode.
        """
        return frailty_tables.effects_by_level(self._effects_for("random_effects"))

    def plot_frailties(
        self, ax: "Axes | None" = None, *, level: str | None = None, labels: Mapping[str, str] | None = None
    ) -> "Axes":
        """Plot the predicted frailties in order, with their limits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        level : str, optional
            Of nested levels, the one whose own effects are drawn; by default the outermost.
        labels : dict, optional
            The text to show for each column, over that which the model has.

        Returns
        -------
        matplotlib Axes
        """
        from survformula.reporting.plots.forest import caterpillar

        effects = self._effects_for("plot_frailties()")
        position = 0 if level is None else effects.level(level)
        name = self._inputs.encoding.labels.updated(labels).variable(effects.levels[position])
        return caterpillar(frailty_tables.plotted_frailties(effects, position), name, ax)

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
        request = covariance_request(self._fit.spec, cov_type, self._covariance.inherited_keywords(cov_type, cov_kwds))
        with (
            progress("Computing the covariance", cov_kwds.get("progress") is not False),
            single_threaded_blas,
            np.errstate(all="ignore"),
        ):
            other = type(self)(self.model, self._fit, covariance_of(self._fit, request), self._selection)
        if use_t is not None or self._inputs.facts.design is None:  # a design has t tests of its own
            other.use_t = self.use_t if use_t is None else use_t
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
        own = None if "groups" in cov_kwds else self.cov_type
        fits = {
            kind: parts_of(self if kind == own else self.get_robustcov_results(kind, **each)).coefficients
            for kind, each in stability_keywords(self._fit.spec, reps, seed, cov_kwds).items()
        }
        return side_by_side(fits, alpha, ratios)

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

    # Prediction

    def predict(
        self, newdata: TableLike = None, which: str = "linear", *, exog: TableLike = None, transform: bool = True,
        **unknown: Option,
    ) -> pd.Series | pd.DataFrame:  # fmt: skip
        """Predict one number for each row.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN.
        which : {"linear", "risk", "expected", "median", "mean", "terms"}
            ``x'b + offset``, measured from covariates at zero; its exponential; the expected number of events in
            the row's own follow-up; or the median survival time, NaN where the curve stays above one half.
            Parametric and piecewise fits give the mean time too. A frailty is left out of the first two, and the
            median is the population's. So is ``"expected"``, unless the data name each row's group.
            ``"terms"`` has each term's part of ``x'b``; unlike R's, those are not centred.
        exog : table, optional
            statsmodels' name for ``newdata``.
        transform : bool
            Must be true: new data always go through the formula.

        Returns
        -------
        pandas.Series, or for the terms a DataFrame
        """
        conventions.check_predict_options(transform, unknown)
        newdata = conventions.either(newdata=newdata, exog=exog)
        return self._terms(newdata) if which == "terms" else self._predicted(newdata, which)

    def get_prediction(
        self, newdata: TableLike = None, which: str = "linear", *, exog: TableLike = None, **unknown: Option
    ) -> Prediction:
        """Return what `predict` does, with standard errors and limits from the fit's covariance.

        The errors are by the delta method. The limits of a risk, an expected number or a time are symmetric in the
        log. The median of a step curve, such as Cox's, has no error; its limits are where the curve's own limits
        fall to one half, and NaN if one never does. A Cox model's ``"linear"`` and ``"risk"`` compare with covariates
        of zero, which may be no real subject; `plot_term` compares with a value of your choice.

        Parameters
        ----------
        newdata, which, exog
            As for `predict`.

        Returns
        -------
        Prediction
            It has ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.
        """
        newdata = conventions.either(newdata=newdata, exog=exog)
        predicted, new = self.predict(newdata, which, **unknown), self._new_rows(newdata, which)
        with np.errstate(all="ignore"):
            if which == "terms":
                errors = Errors(terms.errors_of_parts(self._coefficients, self._design_of_terms(new)))
            else:
                errors = self._errors_of(which, new, newdata)
            return Prediction(predicted, errors, new, self._covariance.df)

    def predict_survival(
        self, newdata: TableLike = None, times: Numbers = None, alpha: float = 0.05, id: ColumnLike = None, *,
        conf_type: str = "log", frailty: str | Numbers = None,
    ) -> "Dataset":  # fmt: skip
        """Predict survival curves, by default averaged over any frailties of the population.

        Parameters
        ----------
        newdata : table, optional
            By default, the fitted rows. An incomplete row gives NaN. Without the columns of the strata, each row has a
            curve in each stratum.
        times : array, optional
            By default, the event times, or a grid for a smooth model.
        alpha : float
            0.05 gives 95% pointwise limits.
        id : column name or array, optional
            Rows with one id are a covariate path, with the response's start and stop columns (``start`` and
            ``stop``, after a fit without them). The curve is conditional on survival to the path's start,
            and NaN after its end.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale on which the limits are symmetric.
        frailty : "group", name of a level, number or array, optional
            Condition on the predicted frailty of each row's own group, or on a given one; 1 is for effects of zero.
            With nested groups, ``"group"`` is the innermost unless a level has that name, and an outer level's name
            averages over the levels within it. The limits take the frailty as known.

        Returns
        -------
        xarray.Dataset
            On ``(obs, time)``: ``survival``, ``cumhaz``, ``se`` (of the survival), ``lower`` and ``upper``.
        """
        if frailty is None and self._random_effects is None:
            forecast = self._forecast(self._predictor())
        else:
            forecast = self._frailty_curves(self._effects_for("frailty=")).survival_forecast(
                newdata, frailty, id is not None
            )
        return forecast.survival(newdata, self._times(times), alpha, id, conf_type)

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
        return AdjustedCurves(self._fit.spec, averager, self._inference, cautions, variable, values, data, alpha)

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

    def plot_term(
        self, name: str, reference: float | None = None, *, values: Numbers = None, alpha: float = 0.05,
        ci: bool = True, rug: bool = True, labels: Mapping[str, str] | None = None, ax: "Axes | None" = None,
    ) -> "Axes":  # fmt: skip
        """Plot the hazard ratio, or the model's other ratio, along a variable.

        It adds up all the terms that use that column, such as a spline or ``age + I(age^2)``. A column that it
        interacts with is held at its median or its first level, which the title names.

        Parameters
        ----------
        name : str
            The column, or one of its terms.
        reference : float, optional
            The value that the others are compared with; by default the median.
        values : array, optional
            Where to evaluate the curve; by default, across the fitted values.
        alpha : float
            0.05 gives 95% pointwise limits. They allow for the bias of a penalty.
        ci : bool
            Shade the limits.
        rug : bool
            Mark where the fitted values lie.
        labels : dict, optional
            The text to show for each column, over that which the model has.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
        """
        from . import figures

        own = self._coefficients.with_labels(labels)
        found = terms.effect_along(self._inputs, own, name, values, reference, alpha)
        return figures.effect(found, own.ratio, own.labels, ci, rug, ax)

    @property
    def _has_steps(self) -> bool:
        """Whether the survival curves are step functions."""
        return True

    def _predictor(self) -> Predictor:
        """Return what predicts for a subject whose frailty, if the model has any, is 1."""
        raise NotImplementedError

    def _population_predictor(self) -> Predictor:
        """Return what predicts for a subject drawn from the population."""
        effects = self._random_effects
        return self._frailty_curves(effects).population_predictor() if effects else self._predictor()

    def _default_times(self) -> Array:
        """Return the times of a curve for which the user gave none."""
        raise NotImplementedError

    def _times(self, times: Numbers) -> Array:
        return self._default_times() if times is None else read_grid(times)

    @property
    def _curve_covariance(self) -> Array:
        """The covariance of the parameters by which the curves are differentiated."""
        return self._covariance.matrix if self._covariance.auxiliary is None else self._covariance.auxiliary

    def _delta_method(self) -> DeltaMethod:
        """Return what turns the derivatives of predicted curves into variances."""
        return ParameterErrors(self._curve_covariance)

    def _baseline_errors(self, baseline: Baseline, pointwise: Callable[[], Pointwise]) -> BaselineErrors:
        """Return the `_delta_method` of a family that has a nonparametric baseline, and keeps its `GRID`."""
        source = self._inputs.source
        n_rows = len(source.data) if isinstance(source, Sample) else None
        return BaselineErrors(baseline, self._inference, pointwise, partial(self._cached, GRID), n_rows)

    @property
    def _attributes(self) -> dict[str, object]:
        """What every Dataset says of the fit."""
        return {"formula": self._inputs.formula, "cov_type": self.cov_type}

    def _forecast(self, predictor: Predictor) -> Forecast:
        """Join a predictor to the delta method and the inference that give its limits."""
        spec, width, times = self._fit.spec, len(self._fit.names), self._default_times()
        return Forecast(spec, predictor, self._delta_method(), width, self._attributes, times, self._inference)

    def _predictions(self) -> Predictions:
        """Return each kind of `predict`."""
        return {
            "linear": self._fit.linear,
            "risk": lambda new: np.exp(self._fit.linear(new)),
            "expected": lambda new: expected_events(self._population_predictor(), new),
            "median": lambda new: time_of_survival(self._population_predictor(), new, 0.5),
        }

    def _new_rows(self, newdata: TableLike, which: str) -> NewData:
        """Return the rows that `predict` works on."""
        spec = self._fit.spec
        if which == "expected":
            return spec.new_rows(newdata, with_times=True)
        return spec.rows_of_curves(newdata) if which in ("median", "mean") else spec.rows_of_predictors(newdata)

    def _predicted(self, newdata: TableLike, which: str) -> pd.Series:
        effects = self._random_effects
        if effects and which == "expected" and (own := self._frailty_curves(effects).own_expected(newdata)) is not None:
            return own
        predictions = self._predictions()
        new = self._new_rows(newdata, choose("which", which, [*predictions, "terms"]))
        with np.errstate(all="ignore"):
            return pd.Series(new.spread(predictions[which](new)), new.index, name=which)

    def _design_of_terms(self, new: NewData) -> Matrix:
        return self._fit.linear_design(new)

    def _terms(self, newdata: TableLike) -> pd.DataFrame:
        own, new = self._coefficients, self._new_rows(newdata, "terms")
        names = pd.Index([term.name for term in terms.covariate_terms(own)], name="term")
        return pd.DataFrame(new.spread(terms.parts(own, self._design_of_terms(new))), new.index, names)

    def _errors_of(self, which: str, new: NewData, newdata: TableLike) -> Errors:
        """Return the standard errors of a kind of `predict`."""
        if which == "expected":
            effects = self._random_effects
            predictor = self._frailty_curves(effects).predictor_of_expected(newdata) if effects else self._predictor()
            return prediction.of_expected_events(self._forecast(predictor), new)
        if which == "median":
            of_medians = prediction.of_step_medians if self._has_steps else prediction.of_smooth_medians
            return of_medians(self._forecast(self._population_predictor()), new)
        se = prediction.of_combinations(self._fit.linear_design(new), self._covariance.matrix)
        return Errors(se, is_of_log=which == "risk")

    def _mean_errors(self) -> MeanErrors:
        """Return what gives the variance of a mean of curves."""
        return MeanErrors(self._delta_method())

    def _averager(self) -> Averager:
        return MeanSurvival(self._population_predictor(), self._mean_errors(), self._default_times(), self._has_steps)

    def _adjustment_cautions(self) -> Cautions:
        has_infinite_estimates = bool(self._fit.estimate.infinite[self._fit.is_covariate].any())
        return Cautions(has_infinite_estimates, self._fit.is_uninformed)

    def _baseline_rows(self, strata: Array | None, n_rows: int) -> Array:
        """Return the design of subjects whose covariates are all zero."""
        return np.zeros((n_rows, len(self._inputs.encoding.design.names)))

    def _baseline_points(self, times: Numbers) -> tuple[Array, Array]:
        """Return the stratum and the time of each row of the baseline table."""
        grid, n_strata = self._times(times), self._inputs.n_strata
        check_size(8 * n_strata * len(grid), f"A baseline for {n_strata:,} strata", "Pass fewer times=.")
        return np.repeat(np.arange(n_strata), len(grid)), np.tile(grid, n_strata)

    def _plot_over_data(self, kind: str, by: ColumnLike, ci: bool, labels: Option, ax: "Axes | None") -> "Axes":
        """Draw the fitted survival or hazard over the data's own."""
        raise UndefinedError("This model's curves cannot be drawn over Kaplan and Meier's. Pass newdata.")

    # Residuals and the concordance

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
        if by is not None:
            return residuals.by_group(
                self._inputs, by, kind, excess, partial(self.residuals, excess=excess), self._observed
            )
        return self._partial_residuals() if kind == "partial" else self._residuals(kind, excess)

    def concordance(self) -> Concordance:
        """Return Harrell's concordance within strata.

        Returns
        -------
        Concordance
            ``estimate``, and ``se`` by the infinitesimal jackknife over rows or clusters.
        """
        return self._cached(CONCORDANCE)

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
        return residuals.labelled(self._fit, self._residual_kinds(excess), kind)

    def _residual_kinds(self, excess: float) -> Kinds:
        return usual_kinds(self._fit, excess)

    # Saving, and the quantities that outlive the rows

    def remove_data(self) -> None:
        """Discard the rows, keeping what is needed to print, test and predict for new data.

        The model that was fitted, and its other fits, keep their data.
        """
        if self._inputs.source is None:
            return
        self._quantities.complete(self._all_computations())
        self._fit = self._fit.without_rows()
        self._coefficients = replace(self._coefficients, covariance=self._covariance.without_rows())
        self.model = model_of(self._fit.spec, like=self.model)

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
        file = conventions.one_of(path=path, fname=fname)
        if (remove_data or self._inputs.partitions) and self._inputs.source is not None:
            without_rows = copy.copy(self)
            without_rows.remove_data()
            return without_rows.save(file)
        if self._inputs.source is not None:
            self.summary()  # what it computes is cached, so printing will need no function of the user's
        return container.write(self._record(), file)

    @classmethod
    def load(
        cls, path: container.File | None = None, *, fname: container.File | None = None, **functions: UserObject
    ) -> UserObject:
        """Open a saved fit, as ``sf.load`` does. Unlike statsmodels' own, this method opens no pickles."""
        from survformula import load  # the one import that points up: statsmodels puts load on the results

        return load(conventions.one_of(path=path, fname=fname), **functions)

    def _family_record(self) -> Record:
        """Return what the family learned."""
        raise NotImplementedError

    def _record(self) -> Record:
        return {
            **self._family_record(),
            "covariance": COVARIANCE.write(self._covariance),
            "summaries": self._quantities.write(self._all_computations()),
            "selection": self._selection and SELECTION.write(self._selection),
            "user_attributes": write_user_attributes(self.__dict__),
        }

    def _computations(self) -> Computations:
        """Return how each quantity that must outlive the rows is computed."""
        fit = self._fit
        own = self._prediction_computations() | {CONCORDANCE: lambda: residuals.concordance(fit, self._inference)}
        if isinstance(fit, LikelihoodFit):
            own |= {FINGERPRINT: lambda: fingerprint(fit.digests()), NULL_LOGLIK: fit.null_loglik}
        return own

    def _prediction_computations(self) -> Computations:
        """Return how the cached quantities that predictions and their standard errors need are computed."""
        return {}

    def _all_computations(self) -> Computations:
        return self._computations() | (effects.computations() if (effects := self._random_effects) else {})

    def _cached(self, kind: Cached[Value]) -> Value:
        """Return a quantity from the cache, computing it if need be."""
        return self._quantities.get(kind, self._all_computations)


Opened = TypeVar("Opened", bound=Results)


def with_terms(results: Results, terms: list[tuple[str, ...]]) -> Results:
    """Fit other terms to the same rows, with the same kind of covariance."""
    parts = parts_of(results)
    model = model_of(parts.fit.spec.with_terms(terms), like=results.model)
    return model.fit(results.cov_type, parts.coefficients.covariance.keywords, use_t=results.use_t)


def open_results(fields: Fields, fit: Fit, model: type[Model], results: type[Opened]) -> Opened:
    """Return the results in a file, once its family has read the fit and named the classes."""
    if len(fit.estimate.params) != len(fit.names):
        fields.refuse("estimate", f"has {len(fit.estimate.params):,} parameters, which does not fit the other fields")
    fields.known["parameters"] = len(fit.names)
    covariance, selection = (
        fields.record("covariance", COVARIANCE.read),
        fields.optional_record("selection", SELECTION.read),
    )
    return results(model_of(fit.spec, model), fit, covariance, selection, saved=fields)
