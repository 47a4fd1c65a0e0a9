"""Groups within groups, as arrays. Level 0 is the outermost."""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.regression.fitting.inputs import Inputs

from .fit import Effects


@dataclass(frozen=True)
class Nesting:
    """``codes`` gives each row its innermost group, and ``parents[l]`` each group of level ``l`` its group above.

    An outermost group is its own parent.
    """

    codes: Array
    parents: list[Array]

    @classmethod
    def of(cls, inputs: Inputs) -> "Nesting":
        """Return the groups of a formula's random effects."""
        data, encoding = inputs.rows, inputs.encoding
        assert data.group is not None
        parents = [np.arange(len(encoding.group_levels)), *(level.parent for level in encoding.subgroups)]
        return cls(data.group if data.subgroup is None else data.subgroup, parents)

    @property
    def sizes(self) -> list[int]:
        """The number of groups at each level."""
        return [len(parent) for parent in self.parents]

    def ancestors(self, level: int, of_level: int = -1) -> Array:
        """Return the group at ``level`` that each group of a later level lies in."""
        of_level %= len(self.parents)
        groups = np.arange(self.sizes[of_level])
        for each in range(of_level, level, -1):
            groups = self.parents[each][groups]
        return groups

    def only(self, is_kept: Array) -> "Nesting":
        """Return some of the levels, such as those whose variance is not zero."""
        kept = np.flatnonzero(is_kept).tolist()
        parents = [self.ancestors(above, level) for above, level in zip([kept[0], *kept[:-1]], kept, strict=True)]
        return Nesting(self.ancestors(kept[-1])[self.codes], parents)

    def group_weights(self, weight: Array, frequencies: Array) -> list[Array]:
        """Return each level's ``k``: a row's weight over its frequency, which is the same throughout a group."""
        outermost = self.ancestors(0)[self.codes]
        k = np.bincount(outermost, weight) / np.bincount(outermost, frequencies)
        return [k[self.ancestors(0, level)] for level in range(len(self.parents))]

    def at_every_level(self, is_kept: Array, effects: list[Effects]) -> list[Effects]:
        """Return the effects of every level: those of the kept levels, and zeros at the others."""
        found, everywhere, frailty = iter(effects), [], np.ones(self.sizes[0])
        for parent, is_own in zip(self.parents, is_kept, strict=True):
            own = next(found) if is_own else Effects(np.zeros(len(parent)), np.zeros(len(parent)), frailty[parent])
            everywhere.append(own)
            frailty = own.frailty
        return everywhere
