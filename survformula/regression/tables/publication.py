"""From a fit to a journal's table of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from survformula._errors import quietly, warn
from survformula._typing import Array
from survformula.formula.design.encoding import Encoding
from survformula.formula.design.layout import Term
from survformula.formula.design.wording import Line
from survformula.formula.labels import Labels
from survformula.inference.hypotheses import critical_value, wald_tail
from survformula.regression.fitting.fit import ODDS_RATIO
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.fitting.shrinkage import Smooth
from survformula.regression.fitting.specification import Specification
from survformula.regression.testing.coefficients import Coefficients
from survformula.reporting import estimates
from survformula.reporting.blocks import INDENT
from survformula.reporting.cells import Bound, number, pvalue_text, ratio_text
from survformula.reporting.estimates import Column, Estimate, Variable
from survformula.reporting.render import FramedReport

Counter: TypeAlias = Callable[[Term, Line], tuple[float, float]]  # gives the rows and the events behind a line
STATISTICS = ["lower", "upper", "pvalue", "joint_pvalue"]  # those that follow the estimate in a data frame


@dataclass(frozen=True)
class Presented:
    """What a table shows of a fit: ``limits`` and ``pvalues`` by one method, and any frailties' ``variances``."""

    coefficients: Coefficients
    limits: Array
    pvalues: Array
    alpha: float
    variances: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `variance_components`, with a ``pvalue``
    notes: list[str] = field(default_factory=list)
    is_bound: Array | None = None  # which p-values are as small as the number of replicates allows

    def _pvalue(self, j: int) -> float:
        is_bound = self.is_bound is not None and self.is_bound[j] and not np.isnan(self.pvalues[j])
        return Bound(self.pvalues[j]) if is_bound else self.pvalues[j]

    @property
    def terms(self) -> list[Term]:
        """Each term that has a ratio or, in a model without ratios, is a covariate."""
        own = self.coefficients
        smooth = {} if own.shrinkage is None else own.shrinkage.smooth_terms
        shown = [
            term for term in own.terms if term.columns and (own.has_ratio[term.columns].all() or term.name in smooth)
        ]
        return sorted(shown, key=lambda term: not own.sections.keys().isdisjoint(term.variables))  # common ones lead

    def column(self, counter: Counter | None = None) -> Column:
        """Return the estimates by variable, with the variances under them."""
        own = self.coefficients
        with np.errstate(over="ignore"):
            shown = np.exp(own.shown(self.limits)) if own.ratio else own.shown(self.limits)
        smooths = own.smooth_terms()
        variables = [
            self._in_parts(term, smooths[term.name]) if term.name in smooths else self._variable(term, shown, counter)
            for term in self.terms
        ]
        return Column(own.ratio.name if own.ratio else None, variables, self._variance_rows())

    def _variable(self, term: Term, shown: Array, counter: Counter | None) -> Variable:
        own, estimates = self.coefficients, []
        for line in own.wording.lines(term):
            if (j := line.position) is None:
                estimate = Estimate(line.name, line.words, 1.0 if own.ratio else 0.0, np.nan, np.nan, np.nan, True)
            else:
                value, lower, upper = shown[j]
                estimate = Estimate(line.name, line.words, value, lower, upper, self._pvalue(j))
            estimates.append(estimate._replace(counts=counter(term, line)) if counter else estimate)
        joint = self._pvalue(term.start) if len(term.columns) == 1 else _joint_pvalue(own, term)
        return Variable(term.name, own.wording.heading(term), estimates, joint, own.section_of(term))

    def _in_parts(self, term: Term, smooth: Smooth) -> Variable:
        own, margin = self.coefficients, critical_value(self.alpha, self.coefficients.df) * smooth.se
        trend, lower, upper = np.exp(smooth.slope + np.array([0, -margin, margin]))
        linear, nonlinear = wald_tail(
            np.array([(smooth.slope / smooth.se) ** 2, smooth.nonlinear_chi2]),
            np.array([1, smooth.nonlinear_df]),
            own.df,
        )
        lines = [
            Estimate("linear", "linear trend, per unit", trend, lower, upper, linear),
            Estimate("non-linear", "non-linear part", np.nan, np.nan, np.nan, nonlinear, is_test=True),
        ]
        return Variable(term.name, own.wording.heading(term), lines, _joint_pvalue(own, term), own.section_of(term))

    def _variance_rows(self) -> dict[str, tuple[str, str]]:
        rows: dict[str, tuple[str, str]] = {}
        own = self.coefficients
        median = "odds" if own.ratio == ODDS_RATIO else "hazard"
        for level, each in self.variances.iterrows():
            name = own.labels.variable(str(level))
            rows[f"Variance: {name}"] = ratio_text(each.variance, each.lower, each.upper), pvalue_text(each.pvalue)
            rows[f"{INDENT}median {median} ratio: {name}"] = number(each.median_hazard_ratio, 2), ""
        return rows

    def notes_in_words(self) -> list[str]:
        """Return the notes, with the table's own words for coefficients and columns."""
        own = self.coefficients
        names = own.labels.distinct(own.design.codings) | own.in_words()
        return [own.labels.in_note(note, names) for note in self.notes]


def _joint_pvalue(coefficients: Coefficients, term: Term) -> float:
    estimable = [j for j in term.columns if coefficients.estimate.estimable[j]]
    tested = coefficients.for_test_of(np.eye(len(coefficients.names))[estimable])
    return float(wald_tail(*tested.joint_wald(estimable), tested.df))


def numbers(column: Column, like: Sequence[Column] = ()) -> pd.DataFrame:
    """Return a column as a data frame. Its rows are labelled as in the first of ``like`` that has them."""
    rows = {}
    for variables in estimates.aligned([*like, column]):
        first, own = next(filter(None, variables)), variables[-1]
        for lines in estimates.aligned_lines(variables):
            line = lines[-1]
            values = [line.estimate, line.lower, line.upper, line.pvalue, own.pvalue] if line and own else [np.nan] * 5
            rows[first.name, "" if first.is_one_line else next(filter(None, lines)).name] = values
    index = pd.MultiIndex.from_tuples(list(rows), names=["variable", "level"])
    return pd.DataFrame(list(rows.values()), index, [column.ratio or "coef", *STATISTICS])


def crude_column(
    presented: Presented, spec: Specification, fit_of: Callable[[list[tuple[str, ...]]], Column | None], meaning: str,
    notes: list[str],
) -> Column:  # fmt: skip
    """Return each term's estimates from its own fit, and add their ``meaning`` and any cautions to the ``notes``."""
    terms = {term.name: tuple(spec.own_terms(term)) for term in presented.terms}
    with quietly():  # the whole fit has said what is wrong with the data
        fits = {own: fit_of(list(own)) for own in dict.fromkeys(terms.values())}
    notes.insert(1, meaning)
    if any(len(each) > 1 for own in terms.values() for each in own):
        notes.insert(2, "An adjusted effect of a variable in an interaction is that at the others' reference, or 0.")
    if failed := [name for name, own in terms.items() if fits[own] is None]:
        notes.append(warn(f"The crude fit of {', '.join(failed)} did not converge, and is left blank."))
    return _from_own_fits(presented.column(), lambda name: fits[terms[name]])


def _from_own_fits(adjusted: Column, crude_of: Callable[[str], Column | None]) -> Column:
    """Take each variable from its own fit, which ``crude_of`` gives for the term's name."""
    variables = []
    for variable in adjusted.variables:
        own = crude_of(variable.name)
        lines = {line.words for line in variable.lines}
        for each in own.variables if own else ():
            if each.name == variable.name and {line.words for line in each.lines} == lines:
                variables.append(each._replace(words=variable.words))
    return replace(adjusted, variables=variables, footer={})


def table(
    title: str, adjusted: Column, crude: Column | None, counted: str | None, alpha: float, notes: list[str]
) -> FramedReport:
    """Return the table of one fit. ``counted`` is the word for its rows, if it has counts."""
    frame = numbers(adjusted)
    if crude is not None:
        frame = frame.join(numbers(crude, like=[adjusted]).add_prefix("crude_"))
    if counted:
        frame[["n", "n_event"]] = np.reshape(
            [line.counts for variable in adjusted.variables for line in variable.lines], (-1, 2)
        )
    columns = {"": adjusted} if crude is None else {"Crude": crude, "Adjusted": adjusted}
    block = estimates.block(columns, alpha, counted)
    return FramedReport(title, [block], [*notes[:1], *estimates.joint_test_notes([adjusted]), *notes[1:]], frame)


class LineCounts:
    """Counts the fitted rows, each as often as its frequency weight says, and without sampling weights."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._codes: dict[str, Array | None] = {}

    def _level_codes(self, name: str) -> Array | None:
        """Return each fitted row's level, or None for a factor that the model supplies, such as the period."""
        if name not in self._codes:
            inputs = self._spec.inputs
            frame, coding = inputs.sample.frame, inputs.encoding.design.codings[name]
            self._codes[name] = (
                coding.encode(frame.values[name])[inputs.frame_positions()] if name in frame.values else None
            )
        return self._codes[name]

    def rows_of(self, term: Term, line: Line) -> Array | None:
        """Mark a line's rows. A number's line has all of them, and a spline's is no set of rows, and gives None."""
        is_counted, _ = self._spec.rows_informing(term)
        for part in line.parts:
            codes = None if part.level is None else self._level_codes(part.variable)
            if codes is not None:
                is_counted = is_counted & (codes == part.level)
            elif part.words:
                return None
        return is_counted

    def __call__(self, term: Term, line: Line) -> tuple[float, float]:
        """Return the number of a line's rows and of their events, or NaN if it is no set of rows."""
        if (is_counted := self.rows_of(term, line)) is None:
            return np.nan, np.nan
        counts = self._spec.inputs.rows.frequencies * is_counted
        return float(counts.sum()), float(counts @ self._spec.rows_informing(term)[1])


def structure_note(encoding: Encoding, labels: Labels) -> str:
    """Say which strata, frailties and offsets each crude fit keeps."""
    words = {"strata": "strata of {}", "frailty": "a frailty of {}", "offset": "{}"}
    kept = [
        words[kind].format(
            labels.variable(encoding.expressions[name].name if name in encoding.expressions else "each row")
        )
        for name, kind in encoding.specials.items()
        if kind in words
    ]
    return f" Each keeps {', '.join(kept)}." if kept else ""


def sample_note(inputs: Inputs, covariance: str, method: str) -> str:
    """Return the first note of a table: the numbers of rows and events, and how the limits were found."""
    facts = inputs.facts
    note = f"{facts.nobs:,} rows and {facts.n_events:,} events. Covariance: {covariance}."
    if facts.has_sampling_weights:
        note += " Estimates are weighted, and counts are not."
    if method != "wald":
        note += f" The limits and their p-values are by the {method} method; joint tests are Wald's."
    return note
