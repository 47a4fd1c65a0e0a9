"""What a summary says of the data."""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.storage.layouts import FLAG, INTEGER, NUMBER, TEXTS, Layout

from .sample import SurvivalData
from .survey.sampling import DESIGN_FACTS, DesignFacts


@dataclass(frozen=True)
class SampleFacts:
    """Counts and notes, which outlive the rows."""

    nobs: int
    n_events: int
    n_dropped: int
    time_at_risk: float
    start_stop: bool
    n_clusters: int | None
    has_sampling_weights: bool
    has_frequency_weights: bool
    mean_weight: float  # of the sampling weights as they were given; 1 without any
    weighted_events: float  # under weights of mean 1
    design: DesignFacts | None
    notes: list[str]

    @classmethod
    def of(cls, data: SurvivalData, n_dropped: int, notes: list[str]) -> "SampleFacts":
        """Count rows, events and time, with each row as often as its frequency weight says."""
        counts = data.frequencies
        return cls(
            nobs=int(counts.sum()),
            n_events=round(_total(counts, data.failed if data.deaths is None else data.deaths)),
            n_dropped=n_dropped,
            time_at_risk=_total(counts, data.time_at_risk),
            start_stop=data.start is not None and data.deaths is None,
            n_clusters=None if data.cluster is None else int(data.cluster.max()) + 1,
            has_sampling_weights=data.weights is not None,
            has_frequency_weights=data.counts is not None,
            mean_weight=(mean_weight := data.mean_weight),
            weighted_events=_total(data.total_weights, data.event) / mean_weight,
            design=None if data.sampling is None else data.sampling.of_rows(data.rows).facts,
            notes=list(dict.fromkeys(notes)),
        )

    @property
    def kinds_of_weight(self) -> list[str]:
        """The weights that the fit has, in words."""
        kinds = {"sampling": self.has_sampling_weights, "frequency": self.has_frequency_weights}
        return [kind for kind, is_given in kinds.items() if is_given]


def _total(counts: Array, values: Array) -> float:
    """Return ``counts @ values`` without BLAS, whose threads would spin on and compete with the fit that follows."""
    return float(np.einsum("i,i", counts, values))


FACTS = Layout(
    SampleFacts,
    rows=INTEGER.of("nobs"),
    events=INTEGER.of("n_events"),
    rows_dropped=INTEGER.of("n_dropped"),
    time_at_risk=NUMBER,
    start_stop=FLAG,
    clusters=INTEGER.or_null.of("n_clusters"),
    sampling_weights=FLAG.of("has_sampling_weights"),
    frequency_weights=FLAG.of("has_frequency_weights"),
    mean_weight=NUMBER,
    weighted_events=NUMBER,
    survey=DESIGN_FACTS.inner.or_null.of("design"),
    notes=TEXTS,
)
