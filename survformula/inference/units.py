"""The independent units that a sandwich sums over and that resampling draws."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survformula._errors import DataError, warn
from survformula._typing import Array, ColumnLike, Level
from survformula.formula.design.encoding import Encoding
from survformula.formula.sample import SurvivalData
from survformula.formula.survey.sampling import Sampling
from survformula.formula.variables.columns import read_column
from survformula.formula.variables.tables import Table

from . import survey
from .influence import Influence

FEW_CLUSTERS = 15


@dataclass(frozen=True, eq=False)
class Units:
    """``codes`` gives each row's unit, or is None where the rows are the units.

    ``counts`` says how many units each stands for: a row with a frequency weight is several. ``weights`` is each
    row's frequency times its sampling weight, or None if all are 1. ``correction`` multiplies every variance.
    The units of a survey's ``sampling`` are all its PSUs, also those without a row in use.
    """

    codes: Array | None
    counts: Array
    noun: str
    labels: list[Level] | pd.Index | None = None
    weights: Array | None = None
    correction: float = 1.0
    sampling: Sampling | None = None

    @classmethod
    def of(cls, data: SurvivalData, encoding: Encoding | None = None) -> "Units":
        """Return a survey's PSUs, or else the clusters, the frailty groups or the subjects."""
        if (sampling := data.sampling) is not None:
            counts = np.ones(len(sampling.stratum))
            return cls(
                sampling.psu[data.rows], counts, "PSU", None, data.total_weights, sampling=sampling.of_rows(data.rows)
            )
        if data.cluster is not None:
            return cls.grouped(data, data.cluster, "cluster", encoding.cluster_levels if encoding else None)
        if data.group is not None:
            return cls.grouped(data, data.group, "group", encoding.group_levels if encoding else None)
        return cls.of_subjects(data)

    @classmethod
    def of_subjects(cls, data: SurvivalData) -> "Units":
        """Return the subjects, which are the rows unless the data name them. Each is labelled by its first row."""
        if data.subject is None:
            return cls.of_rows(data)
        _, first = np.unique(data.subject, return_index=True)
        return cls(data.subject, data.frequencies[first], "subject", data.index[first], _weights(data))

    @classmethod
    def of_rows(cls, data: SurvivalData) -> "Units":
        """Return the rows, each as a unit of its own."""
        return cls(None, data.frequencies, "row", data.index, _weights(data))

    @classmethod
    def grouped(cls, data: SurvivalData, codes: Array, noun: str, labels: list[Level] | None) -> "Units":
        """Return groups of rows."""
        return cls(codes, np.ones(codes.max() + 1), noun, labels, _weights(data))

    @property
    def are_rows(self) -> bool:
        """Whether each row is a unit of its own."""
        return self.noun == "row"

    @property
    def multipliers(self) -> Array | None:
        """What multiplies each row's influence before the squares are taken, or None for 1.

        A row of frequency ``k`` and weight ``w`` is ``k`` units, and adds ``k w^2``: the square of ``k w / sqrt(k)``.
        """
        if self.weights is None:
            return None
        return self.weights / np.sqrt(self.counts if self.codes is None else self.counts[self.codes])

    def variance(self, influence: Influence) -> Array:
        """Return the infinitesimal jackknife, or sandwich: the sum over the units of their squared influence.

        Under a survey design the units are its PSUs, and `survey` centres them in their strata.
        """
        if self.sampling is not None:
            assert self.codes is not None and self.weights is not None
            return survey.linearised(self.sampling, self.codes, self.weights, influence.sum_of_squares)
        squares = influence.sum_of_squares(self.codes, self.multipliers)
        return squares if self.correction == 1 else self.correction * squares

    @property
    def number(self) -> int:
        """How many units there are."""
        return int(self.counts.sum())

    @property
    def df(self) -> int | None:
        """The degrees of freedom of a survey's design, for t and F."""
        return None if self.sampling is None else self.sampling.facts.df

    def random_multipliers(self, generator: np.random.Generator, n_draws: int) -> Array:
        """Return units x draws of factors, with which the sum of the units' influence has its `variance`.

        They are normal, or under a survey design t, on its degrees of freedom.
        """
        if self.sampling is None:
            return generator.standard_normal((len(self.counts), n_draws))
        assert self.codes is not None
        normal, df = survey.normal_multipliers(self.sampling, generator, n_draws), self.sampling.facts.df
        return normal[: self.codes.max() + 1] / np.sqrt(generator.chisquare(df, n_draws) / df)

    def cautions(self, n_params: int) -> list[str]:
        """Refuse a single unit, and warn of few."""
        if self.number < 2:
            raise DataError(f"There is one {self.noun}, so no variance between {self.noun}s can be estimated.")
        if self.sampling is not None:
            return _design_cautions(self.sampling, n_params)
        if self.noun in ("row", "subject") or self.number > max(FEW_CLUSTERS - 1, n_params):
            return []
        return [
            warn(
                f"There are only {self.number} {self.noun}s for {n_params} coefficients, so the standard errors "
                "are likely too small. cov_type='jackknife' does better with few; strata() is another way."
            )
        ]

    def split_subjects(self, kind: str, has_sampling_weights: bool) -> list[str]:
        """Say if start-stop rows are taken for independent units by a ``kind`` of covariance."""
        if self.sampling is not None and self.sampling.facts.n_psus == len(self.sampling.psu):
            return [warn("The design takes each start-stop row for a PSU. If a subject has several, give psu=.")]
        if not self.are_rows:
            return []
        if kind != "robust":
            return [warn(f"The {kind} resamples start-stop rows, so a subject's rows may be split. Add cluster(id).")]
        note = "The robust errors treat rows as independent. If a subject has several, add cluster(id)."
        return [warn(note) if has_sampling_weights else note]  # weights bring such errors without being asked


def _design_cautions(sampling: Sampling, n_params: int) -> list[str]:
    """Refuse a subpopulation without degrees of freedom, say what one has, and warn if a design has few."""
    notes, df = [], sampling.facts.df
    if df < 1:
        raise DataError(
            "The rows in use lie in one PSU of each of their strata, so no variance between PSUs can be estimated. "
            "Widen subset=."
        )
    if df < replace(sampling, in_use=None).facts.df:
        notes.append(f"The rows in use lie in a part of the design, which has {df:,} degrees of freedom.")
    if df < n_params:
        notes.append(warn(f"The design has {df} degrees of freedom, too few to test {n_params} coefficients jointly."))
    return notes


def _weights(data: SurvivalData) -> Array | None:
    return None if data.weights is None and data.counts is None else data.total_weights


def fitted_values(values: ColumnLike, option: str, table: Table, data: SurvivalData) -> pd.Series:
    """Read a column name, or a value for each row of the data or of the fit, on the fitted rows."""
    if isinstance(values, pd.Series) and values.index.equals(data.index):
        return read_column(values).values
    if not isinstance(values, str | pd.Series) and np.shape(values) == (len(data),) and len(data) != len(table):
        return read_column(pd.Series(np.asarray(values))).values
    return table.vector(values, option).iloc[data.rows]


def read_groups(groups: ColumnLike, table: Table, data: SurvivalData) -> Units:
    """Return the clusters that ``groups=`` gives."""
    codes, labels = pd.factorize(fitted_values(groups, "groups", table, data), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"groups= is missing in {(codes < 0).sum():,} of the fitted rows. "
            "Put it in the formula, as cluster(...), so that those rows are dropped."
        )
    return Units.grouped(data, codes, "cluster", labels.tolist())
