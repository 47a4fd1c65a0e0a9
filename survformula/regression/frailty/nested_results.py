"""What the results of a fit with nested effects change, whatever its baseline."""

import numpy as np
import pandas as pd

from survformula._typing import Array
from survformula.formula.variables.factors import level_text
from survformula.inference.hypotheses import ChiSquareTest, critical_value
from survformula.regression.saving.cache import Kept, Summarisers
from survformula.reporting.blocks import Block
from survformula.reporting.cells import number
from survformula.storage.records import Fields, Record

from .boundary import LOG_OF_ZERO
from .fit import Effects, NestedFit
from .results import FrailtyResults
from .term import level_labels


def _write_effects(levels: list[Effects]) -> list[Record]:
    return [{"estimate": each.estimate, "se": each.se, "frailty": each.frailty} for each in levels]


def _read_effects(fields: Fields) -> Effects:
    estimate = fields.floats("estimate", None)
    return Effects(estimate, fields.floats("se", len(estimate)), fields.floats("frailty", len(estimate)))


VARIANCE_LIMITS: Kept[Array] = Kept("variance_limits", np.asarray, lambda fields, name: fields.floats(name, None, 2))
LOGLIKS_WITHOUT: Kept[Array] = Kept(
    "log_likelihoods_without_a_level", np.asarray, lambda fields, name: fields.floats(name, None)
)
EFFECTS: Kept[list[Effects]] = Kept("effects", _write_effects, lambda fields, name: fields.records(name, _read_effects))


class NestedResults(FrailtyResults):
    """A fit with normal effects at each level of nested groups."""

    @property
    def _nested_fit(self) -> NestedFit:
        """The fit, which the baseline's family supplies."""
        raise NotImplementedError

    def _frailty_summarisers(self) -> Summarisers:
        levels = range(self._frailty.n_levels)
        return {
            VARIANCE_LIMITS: lambda: np.array([self._variance_limits(level, 0.05) for level in levels]),
            LOGLIKS_WITHOUT: lambda: np.array([self._fit_without(level) for level in levels]),
            EFFECTS: self._nested_fit.effects,
        }

    def _fit_without(self, level: int) -> float:
        """Return the maximum of the log-likelihood with a level's variance at zero."""
        if not self._frailty.variances[level]:
            return self._fit.estimate.loglik
        return (
            self._frailty.loglik_without
            if self._frailty.n_levels == 1
            else self._nested_fit.profile(level)(LOG_OF_ZERO)
        )

    def _loglik_without(self, level: int | None) -> float:
        return self._frailty.loglik_without if level is None else float(self._kept(LOGLIKS_WITHOUT)[level])

    def _usual_limits(self) -> Array:
        return self._kept(VARIANCE_LIMITS)

    def _effects(self) -> list[Effects]:
        return self._kept(EFFECTS)

    def _group_frailties(self, level: int) -> Array:
        return self._effects()[level].frailty

    @property
    def frailties(self) -> pd.DataFrame:
        """With one level, each group's predicted ``frailty`` and its 95% ``lower`` and ``upper`` limits."""
        self._require_one_level("frailties", "random_effects")
        index = pd.Index(self._inputs.encoding.group_levels, name="group", tupleize_cols=False)
        return self._plotted_frailties(0).set_axis(index).assign(frailty=self._group_frailties(0))

    def _plotted_frailties(self, level: int) -> pd.DataFrame:
        """Return the exponentials of a level's own effects and of their normal limits."""
        estimate, se, _ = self._effects()[level]
        margin, labels = critical_value(0.05) * se, level_labels(self._inputs.encoding)[level]
        columns = {"frailty": estimate, "lower": estimate - margin, "upper": estimate + margin}
        return pd.DataFrame({name: np.exp(each) for name, each in columns.items()}, list(map(level_text, labels)))

    def _frailty_in_words(self) -> str:
        return "nested random effects" if self._frailty.n_levels > 1 else "a random effect"

    def _variance_block(self) -> Block:
        table = self._components(self._usual_limits())
        rows = [[name, *map(number, row)] for name, row in zip(self._levels, table.to_numpy(), strict=True)]
        return Block(
            rows, "lrrrrr", ["Level", "variance", "std err", *self._limit_headings, self._median_ratio_heading]
        )

    def _global_tests(self) -> list[ChiSquareTest]:
        levels = range(self._frailty.n_levels) if self._frailty.n_levels > 1 else []
        return [*super()._global_tests(), *map(self._frailty_test, levels)]

    def _frailty_notes(self) -> list[str]:
        if self._frailty.n_levels == 1:
            return super()._frailty_notes()
        notes = ["Ratios compare subjects of equal random effects. The tests of variances allow for the boundary at 0."]
        if absent := [name for name, theta in zip(self._levels, self._frailty.variances, strict=True) if not theta]:
            notes.append(
                f"The variance is estimated at zero for {' and '.join(absent)}, so the estimates are those of the "
                f"model without {'that level' if len(absent) == 1 else 'those levels'}."
            )
        return notes
