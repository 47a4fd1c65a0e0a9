"""Whether some fits estimate the same things, so that their estimates may be averaged."""

from collections.abc import Callable

import numpy as np

from survformula._errors import DataError, listing, warn
from survformula._typing import UserObject
from survformula.formula.design.encoding import Encoding
from survformula.regression.estimates import parts_of
from survformula.regression.fitting.fit import Fit, LikelihoodFit
from survformula.regression.results import Results


def check_fits(results: list[UserObject]) -> list[str]:
    """Refuse fits that cannot be pooled, and return notes on those that can."""
    if len(results) < 2 or not all(isinstance(each, Results) for each in results):
        raise TypeError(
            "pool needs a list of two or more regression fits from survformula, one for each imputed table."
        )
    fits = [parts_of(each).fit for each in results]
    if any(fit.shrinkage for fit in fits):
        raise DataError("Rubin's rules do not hold for penalised terms. Use ns() or rcs() with given knots.")
    _same(
        "models",
        [(type(each), parts_of(each).title, _baseline(fit)) for each, fit in zip(results, fits, strict=True)],
        "Fit one model to every table.",
    )
    _same("kinds of covariance", [each.cov_type for each in results], "Give every fit the same cov_type.")
    _same(
        "weights",
        [(fit.spec.inputs.facts.kinds_of_weight, not fit.spec.inputs.facts.design) for fit in fits],
        "Give every fit the same weights and design.",
    )
    encodings = [fit.spec.inputs.encoding for fit in fits]
    _same("responses", [each.response_name for each in encodings], "Use one formula.", str)
    _same(
        "terms",
        [{*(term.name for term in each.design.terms), *each.specials} for each in encodings],
        "Use one formula.",
        lambda names: listing(sorted(names), 20),
    )
    for name in encodings[0].design.codings:
        remedy = "Every table needs the same levels in the same order: merge a rare one, or give the breaks or cuts."
        _same(f"levels of {name}", [each.design.codings[name].levels or [] for each in encodings], remedy, listing)
    _same("parameters", [fit.names for fit in fits], "Use one formula.", listing)
    return [*_basis_notes(encodings), *_fit_notes(results)]


def _baseline(fit: Fit) -> object:
    """Return what tells two models of one class apart, such as the distribution or the ties."""
    return (fit.likelihood_kind.baseline, fit.likelihood_kind.frailty_law) if isinstance(fit, LikelihoodFit) else None


def _same(what: str, values: list[UserObject], remedy: str, text: Callable[[UserObject], str] | None = None) -> None:
    for position, value in enumerate(values):
        if value != values[0]:
            detail = f": the first has {text(values[0])}, and fit {position + 1} has {text(value)}" if text else ""
            raise DataError(f"The fits have different {what}{detail}. {remedy}")


def _basis_notes(encodings: list[Encoding]) -> list[str]:
    """A spline with other knots has other coefficients. A centre or a scale that moves a little does less harm."""
    notes = []
    for name, coding in encodings[0].design.codings.items():
        if name not in encodings[0].expressions or coding.levels is not None:
            continue
        learned = [
            [value for call in each.expressions[name].learned.values() for value in call.values()] for each in encodings
        ]
        if all(np.array_equal(one, other) for own in learned for one, other in zip(own, learned[0], strict=True)):
            continue
        if coding.width > 1:
            raise DataError(
                f"{name} learned another basis from each table, so its coefficients differ in meaning. Give its knots "
                "and boundary knots as numbers, or write the powers out."
            )
        notes.append(warn(f"{name} learned another centre or scale from each table. Give those as numbers."))
    return notes


def _fit_notes(results: list[Results]) -> list[str]:
    notes = []
    if unfinished := sum(not each.converged for each in results):
        notes.append(warn(f"{unfinished} of the fits did not converge, so the pooled numbers are not final."))
    if len(sizes := {each.nobs for each in results}) > 1:
        notes.append(
            warn(f"The fits have from {min(sizes):,} to {max(sizes):,} rows. Rubin's rules suppose one sample.")
        )
    if all(each.params.equals(results[0].params) for each in results):
        notes.append(warn("The fits are all the same. Was each made from a table of its own?"))
    return notes
