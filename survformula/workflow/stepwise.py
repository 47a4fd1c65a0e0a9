"""Stepwise selection of terms."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import FormulaError, UndefinedError, choose, listing, quietly, suggestion, warn
from survformula._progress import progress
from survformula._typing import Names, Option, UserObject
from survformula.formula.design.encoding import covariate_terms
from survformula.inference.hypotheses import wald_tail
from survformula.regression.estimates import parts_of
from survformula.regression.fitting.covariances import default_cov_type
from survformula.regression.fitting.fit import LikelihoodFit
from survformula.regression.fitting.specification import Specification
from survformula.regression.model import Model, model_of
from survformula.regression.results import Results
from survformula.regression.saving.records import Selection

Term = tuple[str, ...]
Terms = frozenset[Term]


@dataclass(frozen=True)
class _Move:
    """Adding or removing a term, with the terms that result and the test of it."""

    action: str
    term: Term
    result: Terms
    df: float
    statistic: float
    pvalue: float


class _Candidate(NamedTuple):
    """What is kept of the fit of some terms."""

    loglik: float
    n_parameters: float
    params: dict[str, float]
    converged: bool


class _Candidates:
    """The fits of subsets of one model's terms, each made once."""

    def __init__(
        self, model: Model, full: LikelihoodFit, cov_type: str, cov_kwds: dict[str, Option] | None, use_t: bool | None,
        by_pvalue: bool,
    ) -> None:  # fmt: skip
        self.model, self.full, self.spec = model, full, full.spec
        self.cov_type, self.cov_kwds, self.use_t = cov_type, cov_kwds, use_t
        self.by_pvalue = by_pvalue
        self.scope = covariate_terms(self.spec.inputs.sample.frame)
        self.untested: set[str] = set()  # the coefficients that had no Wald test
        self._fitted: dict[Terms, _Candidate] = {}
        self._last_tested: tuple[Terms, Results] | None = None

    def built(self, terms: Terms) -> Model:
        """Return the model with these terms, in the order of the formula."""
        return model_of(self.spec.with_terms([term for term in self.scope if term in terms]), like=self.model)

    def candidate(self, terms: Terms) -> _Candidate:
        """Fit these terms, unless that has been done."""
        if terms not in self._fitted:
            fit = _likelihood_fit(self.built(terms))
            loglik = fit.loglik
            if self.full.is_penalised:  # fits are comparable under one penalty, the full model's
                columns = pd.Index(self.full.names).isin(fit.names) & self.full.estimate.estimable
                loglik = self.full.restricted(columns).loglik
            params = dict(zip(fit.names, fit.estimate.params, strict=True))
            self._fitted[terms] = _Candidate(loglik, fit.n_parameters, params, fit.estimate.converged)
        return self._fitted[terms]

    def criterion(self, terms: Terms, name: str) -> float:
        """Return AIC or BIC, which a survey design lacks."""
        if self.spec.inputs.facts.design is not None:
            return np.nan
        candidate = self.candidate(terms)
        return -2 * candidate.loglik + candidate.n_parameters * (np.log(self.full.bic_size) if name == "bic" else 2)

    def move(self, action: str, term: Term, current: Terms) -> _Move:
        """Test adding or removing a term."""
        smaller, larger = current - {term}, current | {term}
        df = self.candidate(larger).n_parameters - self.candidate(smaller).n_parameters
        statistic = max(2 * (self.candidate(larger).loglik - self.candidate(smaller).loglik), 0.0)
        df_denom = None
        if self.by_pvalue and self.cov_type != "nonrobust":
            statistic, df_denom = self._wald(term, larger)
        elif self.by_pvalue and action == "add":
            statistic = self._score(smaller, larger, statistic)
        pvalue = float(wald_tail(statistic, df, df_denom)) if df > 0 else 1.0
        return _Move(action, term, larger if action == "add" else smaller, df, statistic, pvalue)

    def _wald(self, term: Term, terms: Terms) -> tuple[float, float | None]:
        """Return Wald's statistic for the coefficients of one of some terms that have one, and the fit's `df`."""
        if self._last_tested is None or self._last_tested[0] != terms:
            self._last_tested = terms, self.built(terms).fit(self.cov_type, self.cov_kwds, use_t=self.use_t)
        fit, coefficients, *_ = parts_of(self._last_tested[1])
        columns, is_testable = fit.spec.columns_of(term), coefficients.is_testable
        self.untested |= {fit.names[j] for j in columns if fit.estimate.estimable[j] and not is_testable[j]}
        statistic, _ = coefficients.joint_wald([j for j in columns if is_testable[j]])
        return statistic, coefficients.df

    def _score(self, smaller: Terms, larger: Terms, likelihood_ratio: float) -> float:
        """Use the ratio with a frailty, whose variance may be zero, a penalty, or a likelihood not concave here."""
        model, params = self.built(larger), self.candidate(smaller).params
        if self.full.likelihood_kind.frailty_law or self.full.is_penalised or set(params) - set(model.exog_names):
            return likelihood_ratio
        at_smaller = model.fit("nonrobust", start_params=params, maxiter=0)
        statistic = parts_of(at_smaller).fit.estimate.score_statistic
        return likelihood_ratio if np.isnan(statistic) else statistic

    def unconverged(self) -> int:
        """Count the fits that did not converge."""
        return sum(not candidate.converged for candidate in self._fitted.values())


def _likelihood_fit(model: Model) -> LikelihoodFit:
    """Fit a model, and refuse one without a likelihood."""
    if not isinstance(fit := parts_of(model.fit("nonrobust")).fit, LikelihoodFit):
        raise UndefinedError("stepwise needs a likelihood, which an additive model lacks. Use wald_test_terms().")
    return fit


def _pinned(spec: Specification, scope: list[Term], keep: Names) -> Terms:
    """Return the terms that must stay: the user's, those with ``tt()``, and any that these contain."""

    def key(name: str) -> frozenset[str]:
        return frozenset(name.replace(" ", "").split(":"))

    known = {key(":".join(term)): term for term in scope}
    pinned = [term for term in scope if set(term) & set(spec.inputs.encoding.names_of("tt"))]
    for name in [keep] if isinstance(keep, str) else keep:
        if key(name) not in known:
            names = [":".join(term) for term in scope]
            raise FormulaError(
                f"keep= has {name!r}, which is not among the terms, {listing(names)}.{suggestion(name, names)}"
            )
        pinned.append(known[key(name)])
    return frozenset(term for term in scope if any(set(term) <= set(other) for other in pinned))


def _legal_moves(scope: list[Term], current: Terms, pinned: Terms, direction: str) -> Iterable[tuple[str, Term]]:
    """Yield the terms that may enter or leave. An interaction needs the terms that it contains."""
    for term in scope:
        if term in current:
            if direction != "forward" and term not in pinned and not any(set(term) < set(other) for other in current):
                yield "remove", term
        elif direction != "backward" and all(other in current for other in scope if set(other) < set(term)):
            yield "add", term


def _by_pvalue(moves: list[_Move], p_enter: float, p_remove: float) -> _Move | None:
    leaving = [move for move in moves if move.action == "remove" and move.pvalue > p_remove]
    entering = [move for move in moves if move.action == "add" and move.pvalue < p_enter]
    if leaving:
        return max(leaving, key=lambda move: move.pvalue)
    return min(entering, key=lambda move: (move.pvalue, -move.statistic), default=None)


def stepwise(
    model: UserObject, direction: str = "both", criterion: str = "aic", *, keep: Names = (), start: str | None = None,
    p_enter: float = 0.05, p_remove: float = 0.10, cov_type: str | None = None,
    cov_kwds: dict[str, Option] | None = None,
) -> Results:  # fmt: skip
    """Choose among a model's terms, one step at a time.

    Whole terms move, an interaction keeps the terms it contains, and special terms stay. Every candidate is fitted to
    the rows of the full model.

    Parameters
    ----------
    model : model or results
        A model with a likelihood, whose formula has all the candidate terms.
    direction : {"both", "backward", "forward"}
        Which moves are allowed.
    criterion : {"aic", "bic", "pvalue"}
        AIC and BIC are those for sampling weights of mean 1. By p-value, a term enters by the score test and
        leaves by the likelihood ratio; under a robust or resampled covariance, both by Wald's test.
        With ``design=`` it is always by Wald's test.
    keep : str or list of str
        Terms that must stay.
    start : {"full", "empty"}, optional
        By default empty for a forward search, and else full.
    p_enter, p_remove : float
        A term enters below the one, and leaves above the other.
    cov_type, cov_kwds
        As for ``fit``; by default, those of the results passed.

    Returns
    -------
    The chosen fit. Its ``steps`` is a DataFrame with a row for the start and for each move.

    Examples
    --------
    >>> import survformula as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> full = sf.CoxPH("Surv(time, status) ~ celltype + karno + age + prior", veteran)
    >>> sf.stepwise(full).model.formula
    'Surv(time, status) ~ celltype + karno'
    """
    choose("direction", direction, ("both", "backward", "forward"))
    use_t = model.use_t if isinstance(model, Results) else None
    model, cov_type, cov_kwds = _model_and_covariance(model, cov_type, cov_kwds)
    choose("criterion", criterion, ("aic", "bic", "pvalue"))
    with progress("Choosing terms"), quietly():
        full = _likelihood_fit(model)
    cov_type = cov_type or default_cov_type(full.spec)
    by_pvalue = _goes_by_pvalue(criterion, full.spec, cov_type)
    start = choose("start", start or ("empty" if direction == "forward" else "full"), ("full", "empty"))
    if by_pvalue and not (0 < p_enter < 1 and 0 < p_remove < 1 and (direction != "both" or p_enter <= p_remove)):
        raise ValueError("p_enter and p_remove must lie between 0 and 1, and p_enter must not be the larger.")
    with progress("Choosing terms"), quietly():
        fits = _Candidates(model, full, cov_type, cov_kwds, use_t, by_pvalue)
        pinned = _pinned(fits.spec, fits.scope, keep)
        path = [_Move("start", (), frozenset(fits.scope) if start == "full" else pinned, 0, np.nan, np.nan)]
        while True:
            current, visited = path[-1].result, {move.result for move in path}
            legal = _legal_moves(fits.scope, current, pinned, direction)
            moves = [fits.move(action, term, current) for action, term in legal if current ^ {term} not in visited]
            best = _by_pvalue(moves, p_enter, p_remove) if by_pvalue else _by_criterion(fits, moves, current, criterion)
            if best is None:
                break
            path.append(best)
        steps = _steps_table(fits, path)
    return _chosen_fit(fits, current, steps)


def _goes_by_pvalue(criterion: str, spec: Specification, cov_type: str) -> bool:
    """A survey design has Wald tests alone, which take the place of the default criterion."""
    if spec.inputs.facts.design is None:
        return criterion == "pvalue"
    if criterion == "bic" or cov_type == "nonrobust":
        raise UndefinedError("With design=, terms are chosen by design-based Wald tests. Use criterion='pvalue'.")
    return True


def _model_and_covariance(
    model: UserObject, cov_type: str | None, cov_kwds: dict[str, Option] | None
) -> tuple[Model, str | None, dict[str, Option] | None]:
    """Return the model behind a fit, and the covariance to use: that asked for, the fit's, or None for the default."""
    if isinstance(model, Results):
        told = parts_of(model).coefficients.covariance
        if cov_type is None and cov_kwds is None:
            cov_kwds = told.keywords
        cov_type = cov_type or model.cov_type
        return model.model, cov_type, told.inherited_keywords(cov_type, cov_kwds or {})
    if not isinstance(model, Model):
        raise TypeError(f"stepwise needs a regression model, such as CoxPH(formula, data), not {type(model).__name__}.")
    return model, cov_type or ("robust" if "groups" in (cov_kwds or ()) else None), cov_kwds


def _by_criterion(fits: _Candidates, moves: list[_Move], current: Terms, name: str) -> _Move | None:
    if idle := [move for move in moves if move.action == "remove" and move.df == 0]:
        return idle[-1]
    best = min(moves, key=lambda move: fits.criterion(move.result, name), default=None)
    return best if best and fits.criterion(best.result, name) < fits.criterion(current, name) - 1e-7 else None


def _steps_table(fits: _Candidates, path: list[_Move]) -> pd.DataFrame:
    rows = [
        [move.action, ":".join(move.term), move.statistic, move.df, move.pvalue]
        + [fits.criterion(move.result, name) for name in ("aic", "bic")]
        for move in path
    ]
    return pd.DataFrame(rows, columns=["action", "term", "chi2", "df", "pvalue", "aic", "bic"]).rename_axis("step")


def _chosen_fit(fits: _Candidates, terms: Terms, steps: pd.DataFrame) -> Results:
    """Fit the chosen terms, with notes on how to read the fit."""
    fit = fits.built(terms).fit(fits.cov_type, fits.cov_kwds, use_t=fits.use_t)
    notes = ["The terms were chosen stepwise from these data, so the p-values and limits are too optimistic."]
    chosen, coefficients, inference, *_ = parts_of(fit)
    if not fits.by_pvalue and (caveat := inference.dependence.caveat("A choice by AIC or BIC")):
        notes.append(warn(f"{caveat} Use criterion='pvalue'."))
    if fits.by_pvalue and inference.is_model_based and (caveat := inference.dependence.caveat("Each model-based test")):
        notes.append(warn(f"{caveat} Use cov_type='robust'."))
    if not inference.has_likelihood:
        notes.append("With a survey design they enter and leave by Wald's test, and not by AIC.")
    if fits.untested:
        untested = ", ".join(sorted(fits.untested))
        notes.append(warn(f"{untested} had no Wald test, and counted as no evidence for keeping a term. Merge levels."))
    if count := fits.unconverged():
        notes.append(warn(f"{count} of the candidate fits did not converge, so the choice may be wrong."))
    return type(fit)(fit.model, chosen, coefficients.covariance, Selection(steps, notes))
