"""A design on a table: the PSU of every row, in or out of the subpopulation, and the stratum of every PSU."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.storage.layouts import INTEGER, NUMBER, Layout, choice, floats, positions

from .design import SINGLE_PSU_RULES


@dataclass(frozen=True)
class DesignFacts:
    """What a summary says of a design. Replicate weights have no strata or PSUs, and other designs no replicates."""

    n_strata: int
    n_psus: int
    n_replicates: int
    population: float  # the sum of the whole table's weights
    df: int  # the degrees of freedom of the rows in use

    def in_words(self, weight_in_use: float) -> list[tuple[str, str]]:
        """Return each fact with its label, and the size of the subpopulation if some rows are not in use."""
        units = [("Sampling strata", self.n_strata), ("PSUs", self.n_psus), ("Replicates", self.n_replicates)]
        sizes = [*((name, n) for name, n in units if n), ("Design df", self.df), ("Population size", self.population)]
        if weight_in_use < self.population * (1 - 1e-9):  # a model that adds rows can have more
            sizes.append(("Subpopulation size", weight_in_use))
        return [(name, f"{size:,.0f}") for name, size in sizes]


@dataclass(frozen=True, eq=False)
class Sampling:
    """With replicate weights each row is a PSU, whose weight the ``replicate_factors`` multiply."""

    psu: Array  # of each row of the whole table
    stratum: Array  # of each PSU
    fraction: Array  # of each stratum's PSUs that was drawn; 0 without a correction
    single_psu: str
    population: float
    replicate_factors: Array | None = None
    scale: float = 1.0
    in_use: Array | None = None  # which PSUs have a row that is fitted; None for all

    def of_rows(self, rows: Array) -> "Sampling":
        """Return the design of a subpopulation, given its rows' positions in the whole table."""
        return replace(self, in_use=np.bincount(self.psu[rows], minlength=len(self.stratum)) > 0)

    @property
    def has_members(self) -> Array:
        """Which strata have a row that is fitted."""
        return np.bincount(self.stratum, self.in_use) > 0

    @property
    def sizes(self) -> Array:
        """The number of PSUs in each stratum."""
        return np.bincount(self.stratum)

    @property
    def is_single(self) -> Array:
        """Which strata have one PSU that stands for others."""
        return (self.sizes == 1) & (self.fraction < 1)

    @cached_property
    def facts(self) -> DesignFacts:
        """The design's counts.

        As in R's ``degf``, the degrees of freedom are the PSUs that have a row in use, less the strata that have one.
        """
        if self.replicate_factors is not None:
            return DesignFacts(0, 0, self.replicate_factors.shape[1], self.population, self._df_of_replicates())
        n_in_use = len(self.stratum) if self.in_use is None else int(self.in_use.sum())
        df = n_in_use - int(self.has_members.sum())
        return DesignFacts(len(self.fraction), len(self.stratum), 0, self.population, df)

    def _df_of_replicates(self) -> int:
        """Return the replicates less 1 or, where the rows in use tell fewer of them apart, their rank less 1."""
        factors = self.replicate_factors
        assert factors is not None
        if self.in_use is not None and not self.in_use.all() and (rank := _rank(factors[self.in_use])) < _rank(factors):
            return rank - 1
        return factors.shape[1] - 1


def _rank(factors: Array) -> int:
    return int(np.linalg.matrix_rank(factors.T @ factors, rtol=1e-10, hermitian=True))


SAMPLING = Layout(
    Sampling,
    psu_of_row=positions("table rows", below="psus").of("psu"),
    stratum_of_psu=positions("psus", below="sampling strata").of("stratum"),
    sampling_fraction=floats("sampling strata").of("fraction"),
    single_psu=choice(SINGLE_PSU_RULES),
    population=NUMBER,
    replicate_factors=floats("table rows", None).or_null,
    scale=NUMBER,
)
DESIGN_FACTS = Layout(
    DesignFacts,
    strata=INTEGER.of("n_strata"),
    psus=INTEGER.of("n_psus"),
    replicates=INTEGER.of("n_replicates"),
    population=NUMBER,
    degrees_of_freedom=INTEGER.of("df"),
)
