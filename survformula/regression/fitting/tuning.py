"""The strengths ``lambda`` of a model's penalties: as given, solved for their degrees of freedom, or chosen by AIC.

A fit gives the information ``I = V^-1 - P``. With that held fixed the degrees of freedom cost no pass over the rows, so
they are solved for exactly. ``I`` moves a little with the estimates, and so the two steps alternate.

Clusters and sampling weights inflate the noise that AIC guards against, by the term's design effect ``d``. So the
criterion is ``2 (df - loglik / d)`` (Lumley and Scott, 2015, Journal of Survey Statistics and Methodology, 3, 1-18).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from survformula._errors import DataError, warn
from survformula._typing import Array
from survformula.inference.uncertainty import Inference
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import MAX_ITERATIONS
from survformula.numerics.penalty import effective_df
from survformula.numerics.threads import single_threaded_blas

from .fit import Fit, LikelihoodFit
from .specification import Specification

_FIRST_STRENGTH = 0.03  # for each event
_RANGE = np.log([1e-9, 1e9])  # of the strengths that are tried, for each event
_GRID_FOR_AIC = np.log(10.0 ** np.arange(3, -5.1, -0.5))
_DF_TOLERANCE = 1e-6
_MOST_ROUNDS = 30


def fitted(spec: Specification, start: Array | None = None, maxiter: int = MAX_ITERATIONS) -> Fit:
    """Fit a model, and add notes on what went wrong. What overflows is reported as diverging, or as NaN."""
    with single_threaded_blas, np.errstate(all="ignore"):
        try:
            fit = tuned(spec, start, maxiter)
        except FloatingPointError as error:
            raise DataError(
                "The log-likelihood overflows at the starting values. Check the size of start_params and of "
                "any offset(), which is on the log scale."
            ) from error
        return replace(fit, notes=fit.notes + fit.diagnose(maxiter))


def tuned(spec: Specification, start: Array | None = None, maxiter: int = MAX_ITERATIONS) -> Fit:
    """Fit a model under the strengths that any penalised terms ask for."""
    if not (terms := spec.inputs.penalised_terms):
        return spec.fit(start, maxiter)
    by_aic = [k for k, each in enumerate(terms) if each.is_chosen_by_aic]
    if by_aic and spec.inputs.facts.design is not None:
        raise DataError(f"{terms[by_aic[0]].term.name} chooses by AIC, which design= leaves undefined. Give it a df.")
    search = _Search(spec, start, maxiter)
    for k in by_aic * (2 if len(by_aic) > 1 else 1):  # a second round lets each answer to the others
        search.minimise_aic(k)
    fit = search.at_degrees_of_freedom()
    return replace(fit, notes=fit.notes + search.shortfalls(fit))


class _Information:
    """The information about the penalised coefficients, once the other coefficients are estimated."""

    def __init__(self, fit: Fit) -> None:
        inputs, V = fit.spec.inputs, fit.estimate.covariance
        kept = [fit.estimate.estimable[each.columns] for each in inputs.penalised_terms]
        columns = np.concatenate([np.array(each.term.columns) for each in inputs.penalised_terms])[np.concatenate(kept)]
        self._blocks = [each.matrix[np.ix_(own, own)] for each, own in zip(inputs.penalised_terms, kept, strict=True)]
        self._term = np.repeat(np.arange(len(kept)), list(map(len, self._blocks)))
        self._I = invert_positive(V[np.ix_(columns, columns)]) - self._P(np.array(inputs.strengths))

    def _P(self, strengths: Array) -> Array:
        return linalg.block_diag(*(strength * D for strength, D in zip(strengths, self._blocks, strict=True)))

    def df(self, k: int, strengths: Array) -> float:
        """Return the degrees of freedom of term ``k``."""
        P = self._P(strengths)
        V = invert_positive(self._I + P)
        return effective_df(V, V @ P @ V, np.flatnonzero(self._term == k).tolist())

    def solved(self, k: int, df: float, strengths: Array, log_range: Array) -> float:
        """Return the strength in a range at which term ``k`` comes closest to some degrees of freedom."""

        def excess(log_strength: float) -> float:
            return self.df(k, np.where(np.arange(len(strengths)) == k, np.exp(log_strength), strengths)) - df

        if excess(log_range[0]) <= 0 or excess(log_range[1]) >= 0:
            return float(np.exp(log_range[int(excess(log_range[0]) > 0)]))
        return float(np.exp(optimize.brentq(excess, *log_range, xtol=1e-10)))


class _Search:
    """The strengths so far. Each fit starts where the last ended."""

    def __init__(self, spec: Specification, start: Array | None, maxiter: int) -> None:
        self._maxiter, self._spec, self._given_start, self._start = maxiter, spec, start, start
        self._terms, self._n_events = spec.inputs.penalised_terms, spec.inputs.facts.n_events
        self._design_effects: dict[int, float] = {}
        self._solved_for = [k for k, each in enumerate(self._terms) if not np.isnan(each.df)]
        self._strengths = np.nan_to_num([each.strength for each in self._terms], nan=_FIRST_STRENGTH * self._n_events)

    def _fitted(self) -> Fit:
        self._spec = self._spec.with_strengths(self._strengths)
        fit = self._spec.fit(self._start, self._maxiter)
        is_a_guide = fit.estimate.converged and not fit.estimate.infinite.any()
        self._start = fit.estimate.params if is_a_guide else self._given_start
        return fit

    def at_degrees_of_freedom(self) -> Fit:
        """Fit until the terms that name their degrees of freedom have them, or can come no closer."""
        log_range = _RANGE + np.log(self._n_events)
        for _ in range(_MOST_ROUNDS):
            fit = self._fitted()
            if not self._solved_for:
                break
            information, before = _Information(fit), self._strengths.copy()
            for k in self._solved_for:
                self._strengths[k] = information.solved(k, self._terms[k].df, self._strengths, log_range)
            changes = [information.df(k, self._strengths) - information.df(k, before) for k in self._solved_for]
            if np.abs(changes).max() < _DF_TOLERANCE:
                break
        return fit

    def _design_effect(self, k: int) -> float:
        """Return the mean one of the coefficients of term ``k``, in a fit at the present strengths."""
        inputs, columns = self._spec.inputs, self._terms[k].columns
        if self._spec.without_influence:
            return 1.0

        def influence() -> Array:
            return self._fitted().influence().on_first(columns.stop)[:, columns]

        return float(Inference.of_rows(inputs.rows).design_effects(influence, len(self._terms[k].matrix)).mean())

    def minimise_aic(self, k: int) -> None:
        """Try a grid, as AIC may have several minima, and refine the best by Brent's method."""
        d = self._design_effects[k] = self._design_effect(k)

        def aic(log_strength: float) -> float:
            self._strengths[k] = np.exp(log_strength) * self._n_events
            fit = self.at_degrees_of_freedom()
            assert isinstance(fit, LikelihoodFit)
            return 2 * (fit.n_parameters - fit.loglik / d) if fit.estimate.converged else np.inf

        best = int(np.argmin([aic(each) for each in _GRID_FOR_AIC]))
        bounds = _GRID_FOR_AIC[min(best + 1, len(_GRID_FOR_AIC) - 1)], _GRID_FOR_AIC[max(best - 1, 0)]
        self._strengths[k] = np.exp(optimize.minimize_scalar(aic, bounds=bounds, options={"xatol": 0.005}).x)
        self._strengths[k] *= self._n_events

    def shortfalls(self, fit: Fit) -> list[str]:
        """Warn of the terms whose degrees of freedom the data cannot give, or AIC cannot choose."""
        reached, notes = fit.effective_df, []
        for k, d in self._design_effects.items():
            name = self._terms[k].term.name
            if fit.pseudo_likelihood or (fit.spec.without_influence and fit.spec.inputs.facts.n_clusters):
                notes.append(warn(f"AIC is no guide in this model, so {name} may be too wiggly. Give it a df."))
            elif not np.isclose(d, 1):
                notes.append(f"AIC chose {name} with the log-likelihood over its design effect, {d:.2f}.")
        return notes + [
            warn(
                f"{each.term.name} has {reached[each.term.name]:.2f} degrees of freedom, as these data cannot give it "
                f"{each.df:g}. Ask for fewer, or use a factor."
            )
            for each in self._terms
            if abs(reached[each.term.name] - each.df) > 0.01
        ]
