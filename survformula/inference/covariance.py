"""A covariance, and how it was obtained."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral

import pandas as pd

from survformula._typing import Array, Option

from .replicates import Replicates
from .units import Units


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, and how it was obtained.

    ``curves`` has a matrix for each time of an additive model. A model whose curves are differentiated by other
    parameters than its own appends those to its influence and its refits, and ``auxiliary`` is their covariance.
    """

    kind: str
    matrix: Array
    description: str = "model-based"
    n_clusters: int | None = None
    notes: list[str] = field(default_factory=list)
    replicates: Replicates | None = None
    curves: Array | None = None
    auxiliary: Array | None = None
    units: Units | None = None  # None if it is model-based, and after `Results.remove_data`
    keywords: dict[str, Option] = field(default_factory=dict)  # the `cov_kwds` that would give it again
    df: float | None = None  # that of its t and F tests, or None for z and chi-square
    design_effects: Array | None = None
    untestable: Array | None = None  # which parameters have a variance that no Wald test or limit may use

    def inherited_keywords(self, cov_type: str, keywords: Mapping[str, Option]) -> dict[str, Option]:
        """Return the keywords for another covariance of the same fit, which keeps this one's ``groups=``."""
        keeps_groups = "groups" in self.keywords and cov_type != "nonrobust"
        return {"groups": self.keywords["groups"], **keywords} if keeps_groups else dict(keywords)

    def without_rows(self) -> "Covariance":
        """Return the covariance without its units or the jackknife's labels, which name rows or clusters."""
        replicates = self.replicates
        if replicates is not None:
            replicates = replace(replicates, labels=pd.RangeIndex(len(replicates.labels), name="replicate"))
        return replace(self, units=None, replicates=replicates, keywords={})


def check_reps(reps: Option) -> None:
    """Refuse a number of random draws that cannot give a variance."""
    if not isinstance(reps, Integral) or int(reps) < 2:
        raise ValueError(f"reps={reps!r} must be a whole number, 2 or more.")
