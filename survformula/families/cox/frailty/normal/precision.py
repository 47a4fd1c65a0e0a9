"""Linear algebra on nested effects, in time that grows with the groups and not with their square.

``v`` is each innermost group's sum of its own effect and those of the groups that it lies in. A level's effects have
the precision ``k / theta``, for groups of weight ``k``, and together they give ``v`` the precision ``Lambda``.

Let each group have a further information ``E`` about its ``v``. Eliminating a level, from the innermost out, leaves::

    s^2 = 1 / (E + k / theta)       the variance of a group's effect, given those above
    a   = s^2 k / theta             how much of a change above reaches the group's sum
    E of the group above = sum of a E

The solution of ``(diag(E) + Lambda) x = r`` passes the sums of ``a r`` up, and ``x = a (x above) + s^2 r`` down.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.numerics.linalg import group_sums


class Eliminated(NamedTuple):
    """One level's ``E``, ``s^2`` and ``a``."""

    parent: Array
    E: Array
    s2: Array
    a: Array


@dataclass(frozen=True)
class NestedPrecision:
    """``Lambda``. For each level from the outermost in, it has the groups' ``parents`` and their ``k / theta``."""

    parents: list[Array]
    precisions: list[Array]

    def eliminated(self, E: Array) -> list[Eliminated]:
        """Return the levels from the outermost in, given the innermost groups' ``E``."""
        levels: list[Eliminated] = []
        for parent, precision in zip(self.parents[::-1], self.precisions[::-1], strict=True):
            s2 = 1 / (E + precision)
            levels.insert(0, Eliminated(parent, E, s2, s2 * precision))
            E = np.bincount(parent, levels[0].a * E)
        return levels

    def preconditioner(self, E: Array) -> Callable[[Array], Array]:
        """Return what solves systems in ``diag(E) + Lambda``."""
        return partial(_solve, self.eliminated(E))

    @cached_property
    def _solve_outer(self) -> Callable[[Array], Array]:
        outer = NestedPrecision(self.parents[:-1], self.precisions[:-1])
        return outer.preconditioner(np.bincount(self.parents[-1], self.precisions[-1]))

    def times(self, vectors: Array) -> Array:
        """Return ``Lambda v``: ``k / theta`` times the innermost effects, once the outer ones have their share."""
        precision, parent = self.precisions[-1][:, None], self.parents[-1]
        if len(self.parents) == 1:
            return precision * vectors
        outer = self._solve_outer(group_sums(precision * vectors, parent, len(self.parents[-2])))
        return precision * (vectors - outer.take(parent, axis=0))

    def effects(self, v: Array) -> list[Array]:
        """Share ``v`` out among the levels: a group's effect is ``theta / k`` times its sum of ``Lambda v``."""
        sums, effects = self.times(v[:, None]).ravel(), list[Array]()
        for parent, precision in zip(self.parents[::-1], self.precisions[::-1], strict=True):
            effects.insert(0, sums / precision)
            sums = np.bincount(parent, sums)
        return effects

    def variances(self, E: Array) -> tuple[list[Array], Array]:
        """Return the variances of each level's effects, and of the innermost sums, given the information ``E``."""
        of_effects, of_sum = [], np.zeros(len(self.parents[0]))
        for parent, _, s2, a in self.eliminated(E):
            of_effects.append(s2 + (1 - a) ** 2 * of_sum[parent])
            of_sum = s2 + a**2 * of_sum[parent]
        return of_effects, of_sum


def _solve(levels: list[Eliminated], r: Array) -> Array:
    *outer, own = levels
    x = own.s2[:, None] * r
    if outer:
        above = _solve(outer, group_sums(own.a[:, None] * r, own.parent, len(outer[-1].parent)))
        x += own.a[:, None] * above.take(own.parent, axis=0)
    return x
