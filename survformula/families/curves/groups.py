"""Formulas whose right-hand side defines groups, as for Kaplan-Meier curves and log-rank tests."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._caching import cached_property
from survformula._errors import DataError, UndefinedAttribute, listing, warn
from survformula._typing import Array, Level
from survformula.formula.design.coding import MOST_LEVELS, observed_factor
from survformula.formula.design.encoding import assemble
from survformula.formula.design.layout import Design
from survformula.formula.frame import Frame
from survformula.formula.sample import SurvivalData
from survformula.formula.variables.factors import crossed, r_text, shown_levels
from survformula.inference.uncertainty import Inference
from survformula.numerics.linalg import independent_columns, quadratic_form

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

    @cached_property
    def inference(self) -> Inference:
        """The `Inference` that gives the standard errors, limits and tests of curves of these rows."""
        return Inference.of_rows(self.data)

    def design_notes(self) -> list[str]:
        """Describe the survey design, if there is one."""
        return self.inference.notes_on_design(self.codes, self.labels)

    def all_notes(self, n_estimates: int = 1) -> list[str]:
        """Return the notes on the data, on any design, and on units that are too few for so many estimates."""
        return self.notes + self.design_notes() + self.inference.notes_on_units(n_estimates)

    def without_events(self, has_events: Array, what: str) -> Array:
        """Return NaN for each group without events, whose variance of zero is no certainty, and 0 for the others."""
        if not has_events.all():
            warn(
                f"Group {listing(self.labels[~has_events])} has no events to give {what} a variance, so its limits "
                "and tests are NaN. Compare the groups by logrank_test(), or merge them."
            )
        return np.where(has_events, 0.0, np.nan)

    def score_test(self, U: Array, V: Array, gross: Array, events: Array, expected: Array) -> tuple[float, int]:
        """Return ``U' V^- U`` and the rank of ``V``, whose diagonal is ``gross`` before any cancellation.

        A robust ``V`` is nearly zero for a group without ``events``, however many were ``expected``, and gives no test.
        """
        keep = independent_columns(V, gross, 1e-9)
        statistic, df = quadratic_form(U[keep], V[np.ix_(keep, keep)])
        if self.inference.is_model_based or not (is_empty := (events == 0) & (expected > 0)).any():
            return statistic, df
        warn(
            f"Group {listing(self.labels[is_empty])} has no events, so there is no robust test. Merge it with another."
        )
        return np.nan, df


class Caption(NamedTuple):
    """What is printed around a table by group."""

    formula: str
    naming: Naming
    notes: list[str]


def design_df(df: float | None) -> int:
    """Return the member ``df_design``, which results without a design lack."""
    if df is None:
        raise UndefinedAttribute("df_design belongs to results with design=.")
    return int(df)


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
