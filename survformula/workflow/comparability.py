"""What a reader must know before comparing the likelihoods of several fits."""

import numpy as np

from survformula._typing import UserObject
from survformula.regression.estimates import parts_of
from survformula.regression.results import Results
from survformula.regression.testing.likelihood_ratios import incomparable

from .compared import Compared, likelihood_of


def _outcome_kind(model: UserObject) -> str:
    name = type(getattr(model, "family", model)).__name__
    if name in ("Binomial", "Logit", "Probit", "PHReg"):
        return "the order of events" if name == "PHReg" else "binary outcomes"
    return "counts" if "Poisson" in name or "NegativeBinomial" in name else "measurements"


def _obstacle(one: UserObject, other: UserObject) -> str | None:
    if isinstance(one, Results) and isinstance(other, Results):
        return incomparable(parts_of(one), parts_of(other))
    if isinstance(one, Results) or isinstance(other, Results):
        ours = likelihood_of(one) or likelihood_of(other)
        assert ours is not None
        return (
            f"one is {ours.likelihood_kind.likelihood}, and the other a statsmodels likelihood of counts or outcomes."
        )
    if not np.array_equal(one.model.endog, other.model.endog):
        return "they use different rows or outcomes."
    if len(kinds := {_outcome_kind(one.model), _outcome_kind(other.model)}) > 1:
        return f"one is a likelihood of {' and the other of '.join(sorted(kinds))}."
    return None


def _comparability_notes(columns: dict[str, Compared]) -> list[str]:
    """Sort the fits into sets that can be compared, and say what keeps the first two apart."""
    sets: list[dict[str, UserObject]] = []
    for name, fit in ((name, each.fit) for name, each in columns.items()):
        if np.isfinite(columns[name].facts[2]):  # it has a log-likelihood
            own = next((each for each in sets if not _obstacle(next(iter(each.values())), fit)), {})
            if not own:
                sets.append(own)
            own[name] = fit
    if len(sets) < 2:
        return []
    (one, first), (other, second) = (next(iter(each.items())) for each in sets[:2])
    listed = " | ".join(", ".join(each) for each in sets)
    return [
        f"Likelihoods, AIC and BIC are not comparable across {listed}. Of {one} and {other}, {_obstacle(first, second)}"
    ]


def _weight_notes(columns: dict[str, Compared]) -> list[str]:
    """The printed criteria are R's, and would favour the largest model the more, the larger the weights."""
    behind = {name: likelihood_of(each.fit) for name, each in columns.items()}
    weighted = {name: fit for name, fit in behind.items() if fit and fit.has_sampling_weights}
    if len(weighted) < 2:
        return []
    note = "AIC and BIC grow with the scale of the sampling weights, so do not rank by them."
    first, *others = (parts_of(columns[name].fit) for name in weighted)
    if any(incomparable(first, other) for other in others):
        return [note]
    aic = {name: 2 * (fit.n_parameters - fit.loglik) for name, fit in weighted.items()}
    return [f"{note} With weights of mean 1, AIC prefers {', then '.join(sorted(aic, key=aic.__getitem__))}."]


def _dependence_notes(columns: dict[str, Compared]) -> list[str]:
    """Say once what the printed criteria ignore."""
    fits = (parts_of(each.fit).inference for each in columns.values() if likelihood_of(each.fit))
    caveats = (each.dependence.caveat("A choice by AIC or BIC") for each in fits)
    return list(dict.fromkeys(filter(None, caveats))) if len(columns) > 1 else []


def _selection_notes(columns: dict[str, Compared]) -> list[str]:
    chosen = [name for name, each in columns.items() if isinstance(each.fit, Results) and hasattr(each.fit, "steps")]
    return [f"The terms of {', '.join(chosen)} were chosen stepwise, so their errors are too small."] if chosen else []


def notes_on(columns: dict[str, Compared]) -> list[str]:
    """Return all the notes of a table that compares fits."""
    unfinished = [
        f"{name} did not converge." for name, each in columns.items() if not getattr(each.fit, "converged", True)
    ]
    kinds = _comparability_notes, _dependence_notes, _weight_notes, _selection_notes
    return unfinished + [note for notes_of in kinds for note in notes_of(columns)]
