"""The public face of a regression fit. Its methods hand the work to the modules beside this one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedAttribute, UndefinedError, check_size
from survformula._progress import progress
from survformula._typing import Names, Option, Seed, UserObject
from survformula.formula.design.layout import Term
from survformula.formula.labels import Labels
from survformula.inference.covariance import Covariance
from survformula.inference.records import read_covariance, write_covariance
from survformula.inference.survey_covariance import REPLICATE
from survformula.inference.uncertainty import Inference
from survformula.numerics.threads import single_threaded_blas
from survformula.storage import container
from survformula.storage.records import Fields, Record
from survformula.storage.values import read_typed, write_value

from . import conventions as habits
from .fitting.covariances import covariance_of, covariance_request, default_cov_type
from .fitting.fit import Fit
from .model import FitType, Model, model_around, results_around
from .saving.cache import Summaries
from .summarising import Selection, Summarising
from .tables.publication import Counter, LineCounts, Presented
from .testing import coefficients as stability
from .testing.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survformula.reporting.plots.canvas import Drawn


class Results(Summarising):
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

    def __init__(self, model: Model, fit: Fit, covariance: Covariance) -> None:
        super().__init__(Coefficients.of(fit, covariance))
        self._fit = fit
        self._summaries = Summaries()
        self._selection = None
        self.model = model
        self.nobs = self._inputs.facts.nobs
        self.n_events = self._inputs.facts.n_events
        self.df_model = fit.df_model
        self.df_resid = self.nobs - int(fit.estimate.estimable.sum())
        self.converged = bool(fit.estimate.converged)
        self.cov_type = covariance.kind
        if self._inputs.partitions:  # predicting must not need the Dask cluster, which may be gone by then
            self._summaries.complete(self._prediction_summarisers())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}: {self.nobs:,} rows, {self.n_events:,} events>"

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
        with (
            progress("Computing the covariance", cov_kwds.get("progress") is not False),
            single_threaded_blas,
            np.errstate(all="ignore"),
        ):
            other = type(self)(self.model, self._fit, covariance_of(self._fit, request))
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
        if default_cov_type(self._fit.spec) == REPLICATE:
            raise UndefinedError("stability() resamples PSUs, which a design with replicate weights does not name.")
        bootstrap = {"reps": reps, "seed": seed, **cov_kwds}
        groups = {name: each for name, each in cov_kwds.items() if name == "groups"}
        keywords = {"nonrobust": {}, "robust": groups, "bootstrap": bootstrap, "jackknife": cov_kwds}
        own = None if groups else self.cov_type
        if self._fit.spec.without_influence:
            del keywords["robust"]
        fits = {
            kind: parts_of(self if kind == own else self.get_robustcov_results(kind, **each)).coefficients
            for kind, each in keywords.items()
        }
        return stability.side_by_side(fits, alpha, ratios)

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


def inference_of(results: Results) -> Inference:
    """Return what gives some results their errors, limits and tests."""
    return results._inference  # noqa: SLF001
