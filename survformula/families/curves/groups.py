"""Formulas whose right-hand side defines groups, as for Kaplan-Meier curves and log-rank tests."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import DataError, UndefinedAttribute, listing, warn
from survformula._typing import Array, Level
from survformula.formula.design.coding import MOST_LEVELS, observed_factor
from survformula.formula.design.encoding import assemble
from survformula.formula.design.layout import Design
from survformula.formula.frame import Frame
from survformula.formula.sample import SurvivalData
from survformula.formula.variables.factors import crossed, r_text, shown_levels
from survformula.regression.summary import design_facts

from .naming import Naming


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows in groups. With one variable the ``labels`` are its levels."""

    data: SurvivalData
    codes: Array
    labels: pd.Index
    naming: Naming
    notes: list[str]

    def sizes(self) -> Array:
        """Return the number of subjects in each group."""
        return np.bincount(self.codes, self.data.frequencies)

    def events(self) -> Array:
        """Return the number of events in each."""
        return np.bincount(self.codes, self.data.frequencies * self.data.event)

    @property
    def has_robust_errors(self) -> bool:
        """Whether there are clusters, sampling weights or a survey design, which model-based errors would ignore."""
        return self.data.cluster is not None or self.data.weights is not None

    def design_notes(self) -> list[str]:
        """Describe the survey design, if there is one."""
        if self.data.sampling is None:
            return []
        facts = design_facts(self.data.sampling.facts, float(self.data.total_weights.sum()))
        return [f"Survey design. {'; '.join(f'{name}: {value}' for name, value in facts)}.", *self._lone_groups()]

    def _lone_groups(self) -> list[str]:
        """Warn of groups that lie in one PSU, whose influence adds up to zero there."""
        sampling = self.data.sampling
        if sampling is None or sampling.replicate_factors is not None or len(self.labels) < 2:
            return []
        is_lone = pd.Series(sampling.psu[self.data.rows]).groupby(self.codes).nunique().to_numpy() == 1
        if not is_lone.any():
            return []
        lone = f"A group in one PSU has no variance, so the limits of {listing(self.labels[is_lone])} mean nothing."
        return [warn(f"{lone} Merge groups.")]


class Caption(NamedTuple):
    """What is printed around a table by group."""

    formula: str
    naming: Naming
    notes: list[str]


def design_df(df: int | None) -> int:
    """Return the member ``df_design``, which results without a design lack."""
    if df is None:
        raise UndefinedAttribute("df_design belongs to results with design=.")
    return df


def grouped_rows(frame: Frame, specials: Collection[str | None] = (None, "strata")) -> Groups:
    """Cross the variables that are plain or of the given special kinds."""
    data, _ = assemble(frame, Design({}, [], []), np.empty((len(frame.rows), 0)))
    names = [name for name, atom in frame.parsed.atoms.items() if atom.special in specials]
    if not names:
        return Groups(data, np.zeros(len(data), dtype=np.intp), pd.Index(["all"], name="group"), Naming(), frame.notes)
    factor = crossed([observed_factor(frame.values[name], name, frame.notes) for name in names])
    if len(factor.levels) > MOST_LEVELS:
        raise DataError(f"{' + '.join(names)} makes {len(factor.levels):,} groups. Bin a measurement with cut().")
    labels: list[Level] = shown_levels(factor.levels)
    if len(names) > 1:
        labels = [
            ", ".join(f"{n}={r_text(part)}" for n, part in zip(names, level, strict=True))
            for level in factor.levels
            if isinstance(level, tuple)
        ]
    naming = Naming(names, frame.labels)
    return Groups(data, factor.codes, pd.Index(labels, name="group"), naming, list(dict.fromkeys(frame.notes)))
