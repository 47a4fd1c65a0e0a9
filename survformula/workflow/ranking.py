"""Baselines and frailties, ranked by AIC."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Never

import numpy as np
import pandas as pd

from survformula._errors import DataError, FormulaError, choose, count_of, quietly, warn
from survformula._progress import progress
from survformula._typing import Array, ColumnLike, Missing, Numbers, TableLike
from survformula.families.hazards.fit import HazardFit
from survformula.families.hazards.specification import HazardSpecification
from survformula.families.parametric.distributions import ACCELERATED, PROPORTIONAL
from survformula.families.parametric.specification import ParametricSpecification
from survformula.families.periods.specification import PeriodSpecification
from survformula.formula.cuts import read_cuts
from survformula.formula.frame import FormulaSupport, Frame, row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.random_effects import is_random_effect
from survformula.inference.uncertainty import Dependence
from survformula.numerics.threads import single_threaded_blas
from survformula.regression.fitting.reading import read_frame
from survformula.regression.fitting.tuning import tuned
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.term import law_named
from survformula.reporting.blocks import Block
from survformula.reporting.cells import fixed, statistic_text
from survformula.reporting.render import FramedReport

_DISTRIBUTIONS = ACCELERATED | PROPORTIONAL
_BASELINES = ("exponential", "weibull", "gompertz", "lognormal", "loglogistic", "piecewise")
_NO_FRAILTY = "none"
_HEAPED = 0.05  # the share of the events at the earliest time from which they may be zeros that were shifted
_CLOSE = 2.0  # a difference of AIC within which two models have no order to speak of


class _Candidate(NamedTuple):
    baseline: str
    frailty: str

    @property
    def words(self) -> tuple[str, str]:
        """The candidate's baseline and frailty, as a table shows them."""
        baseline = "Piecewise exponential" if self.baseline == "piecewise" else _DISTRIBUTIONS[self.baseline].title
        return baseline, self.frailty if self.frailty == _NO_FRAILTY else LAWS[self.frailty].title

    def __str__(self) -> str:
        return self.words[0] if self.frailty == _NO_FRAILTY else "{} with {} frailty".format(*self.words)


def rank_baselines(
    formula: str, data: TableLike, baselines: Sequence[str] = _BASELINES, frailties: Sequence[str] | None = None, *,
    cuts: Numbers = None, zero_at: float | None = None, title: str = "Baselines and frailties by AIC",
    weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
    subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None,
    **unknown: Never,
) -> FramedReport:  # fmt: skip
    """Fit one formula with each baseline and frailty, and rank the fits by AIC.

    A distribution of log time needs events at time 0 to be moved, and its AIC depends on where to. So the fits are made
    again with those events at a tenth of that time, and a warning says if the order changes. The same is done where
    a twentieth of the events lie at the earliest time, as they do after ``pmax(time, 0.5)``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + frailty(mother)"``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    baselines : list of str
        ``"piecewise"``, and distributions of `ParametricPH` or else of `AFT`. Cox's likelihood is not comparable.
    frailties : list of str, optional
        Of ``"none"``, ``"gamma"``, ``"lognormal"`` and ``"invgauss"``. By default, all that the formula's term allows.
    cuts : list of float, optional
        For the piecewise baseline; by default, quantiles of the event times.
    zero_at : float, optional
        The time that events at 0 are given in every fit; by default, half the earliest time after 0.
    title : str
        The caption.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model. A survey has no likelihood to rank by, so ``design`` is refused.

    Returns
    -------
    FramedReport
        ``to_frame()`` has a row for each ``baseline`` and ``frailty``, the best first: ``parameters``, ``llf``,
        ``aic``, ``delta_aic``, ``bic``, ``converged``, and after a second round of fits their ``aic_shifted``.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> ranking = sf.rank_baselines("Surv(time, status == 2) ~ C(sex)", lung, baselines=["exponential", "weibull"])
    >>> ranking.to_frame()[["aic", "delta_aic"]].round(1)
                            aic  delta_aic
    baseline    frailty
    weibull     none     2303.3        0.0
    exponential none     2319.2       15.9
    """
    options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
    support = FormulaSupport("rank_baselines", ("strata", "cluster", "offset", "frailty"))
    frame = read_frame(formula, data, options, support, rank_baselines)
    if frame.sampling is not None:
        raise DataError("AIC is not defined with design=. To rank with the weights alone, pass weights=.")
    chosen = [choose("baselines", each, [*_DISTRIBUTIONS, "piecewise"]) for each in _listed(baselines)]
    candidates = [_Candidate(baseline, law) for baseline in chosen for law in _laws(frame, frailties)]
    is_earliest, notes = _earliest_events(frame), list(frame.notes)
    if is_earliest.any() and not frame.outcome.stop[is_earliest].any():
        frame = _moved(frame, is_earliest, _zero_time(frame, zero_at))
        time = frame.outcome.stop[is_earliest][0]
        notes.append(f"{count_of(is_earliest.sum(), 'event')} at time 0: each is put at {time:g}, in every fit.")
    boundaries = None if cuts is None else read_cuts(cuts)
    if boundaries is None and "piecewise" in chosen:
        with quietly():
            boundaries = PeriodSpecification.of(formula, _without_frailty(frame), "log", None).cuts
        notes.append(f"The piecewise baseline has cuts at {', '.join(f'{cut:g}' for cut in boundaries)}.")
    table = _fits(formula, frame, candidates, boundaries)
    if is_earliest.any():
        time = frame.outcome.stop[is_earliest][0]
        table["aic_shifted"] = _fits(formula, _moved(frame, is_earliest, time / 10), candidates, boundaries).aic
        notes.append(_shift_note(table, candidates, time))
    if "weights" in frame.weights:
        notes.append("The likelihoods are for sampling weights of mean 1.")
    if caveat := Dependence(bool(frame.parsed.specials("cluster")), "weights" in frame.weights, False).caveat("AIC"):
        notes.append(warn(f"{caveat} It may favour too large a model."))
    return _report(title, table, candidates, notes)


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _laws(frame: Frame, asked: Sequence[str] | None) -> list[str]:
    terms = frame.parsed.specials("frailty")
    possible = [] if not terms else ["lognormal"] if is_random_effect(terms[0].name) else list(LAWS)
    laws = (
        [_NO_FRAILTY, *possible]
        if asked is None
        else [each if each == _NO_FRAILTY else law_named(each) for each in _listed(asked)]
    )
    if impossible := [law for law in laws if law not in (_NO_FRAILTY, *possible)]:
        raise FormulaError(
            f"A {impossible[0]} frailty needs + frailty(id) in the formula, or + frailty() for one of each row."
        )
    return laws


def _earliest_events(frame: Frame) -> Array:
    """Mark the events at time 0 or, if there are none, those that are heaped at the earliest time."""
    outcome = frame.outcome
    earliest = outcome.stop[outcome.event].min(initial=np.inf)
    is_marked = outcome.event & (outcome.stop == earliest) & (outcome.start is None or outcome.start <= 0)
    counts = frame.weights.get("freq_weights", np.ones(len(is_marked)))
    return is_marked & (earliest == 0 or counts @ is_marked >= max(_HEAPED * counts @ outcome.event, 2))


def _zero_time(frame: Frame, zero_at: float | None) -> float:
    if zero_at is not None and not 0 < zero_at < np.inf:
        raise ValueError(f"zero_at={zero_at!r} must be a time after 0.")
    stop = frame.outcome.stop
    if not stop.any():
        raise DataError("Every time is 0, so there is no time at risk.")
    return zero_at or float(stop[stop > 0].min()) / 2


def _moved(frame: Frame, rows: Array, time: float) -> Frame:
    other = copy.copy(frame)
    other.outcome = replace(frame.outcome, stop=np.where(rows, time, frame.outcome.stop))
    return other


def _specified(formula: str, frame: Frame, candidate: _Candidate, cuts: Array | None) -> HazardSpecification:
    law = None if candidate.frailty == _NO_FRAILTY else candidate.frailty
    frame = frame if law else _without_frailty(frame)
    if candidate.baseline == "piecewise":
        return PeriodSpecification.of(formula, frame, "log", cuts, law)
    return ParametricSpecification.of(formula, frame, candidate.baseline, candidate.baseline in PROPORTIONAL, law)


def _without_frailty(frame: Frame) -> Frame:
    return frame.with_terms([term for term in frame.parsed.terms if frame.parsed.atoms[term[0]].special != "frailty"])


def _fits(formula: str, frame: Frame, candidates: list[_Candidate], cuts: Array | None) -> pd.DataFrame:
    """Return a row for each candidate."""
    rows = []
    for candidate in candidates:
        with progress(f"Fitting {candidate.baseline}"), quietly(), single_threaded_blas, np.errstate(all="ignore"):
            fit = tuned(_specified(formula, frame, candidate, cuts))
            assert isinstance(fit, HazardFit)
        llf, k = fit.loglik, fit.n_parameters
        rows.append([k, llf, 2 * k - 2 * llf, np.log(fit.bic_size) * k - 2 * llf, fit.estimate.converged])
    return pd.DataFrame(rows, columns=["parameters", "llf", "aic", "bic", "converged"])


def _shift_note(table: pd.DataFrame, candidates: list[_Candidate], time: float) -> str:
    """Warn of the best-placed pair of models that change places, unless they are close both times."""
    ranked = table.sort_values("aic", kind="stable")
    before, after = (
        np.subtract.outer(ranked[name].to_numpy(), ranked[name].to_numpy()) for name in ("aic", "aic_shifted")
    )
    swaps = np.argwhere((before < 0) & (after > 0) & (np.maximum(-before, after) > _CLOSE))
    if not len(swaps):
        return f"The order holds with the events at time {time:g} moved to {time / 10:g}."
    ahead, behind = (candidates[ranked.index[k]] for k in swaps[0])
    return warn(
        f"If the events at time {time:g} were at 0, the order depends on how times of zero were shifted: with them at "
        f"{time / 10:g}, {behind} passes {ahead}. Then do not choose by AIC; CoxPH and DiscreteTime need no shift."
    )


def _report(title: str, table: pd.DataFrame, candidates: list[_Candidate], notes: list[str]) -> FramedReport:
    table.insert(3, "delta_aic", table.aic - table.aic.min())
    table = table.sort_values("aic", kind="stable")
    ranked = [candidates[k] for k in table.index]
    rows = [
        [*each.words, fixed(row.parameters), *map(statistic_text, (row.llf, row.aic, row.delta_aic, row.bic))]
        for each, row in zip(ranked, table.itertuples(), strict=True)
    ]
    if unfinished := [str(each) for each, is_done in zip(ranked, table.converged, strict=True) if not is_done]:
        notes.append(warn(f"These fits did not converge, so their places are not final: {'; '.join(unfinished)}."))
    header = ["Baseline", "Frailty", "Parameters", "Log-likelihood", "AIC", "Above the best", "BIC"]
    index = pd.MultiIndex.from_tuples(ranked, names=["baseline", "frailty"])
    return FramedReport(title, [Block(rows, "llrrrrr", header)], notes, table.set_axis(index))
