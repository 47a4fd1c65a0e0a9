"""Log risks that lie too far apart for ``exp``, as when a code of 9999 stands among ordinary values.

Sorted log risks fall into *tiers* wherever two neighbours are over 60 apart. Beside a row of a higher tier, a row's
risk is below rounding error, and stays so if the gap is narrowed to 60. Narrowing therefore changes no share of a risk
set, and so no mean, information or residual. Only the log-likelihood changes, and it is linear in the gaps. With
``excess[c]`` taken from the log risks of tier ``c``, and ``U[c]`` the score of that tier's indicator::

    loglik = narrowed loglik + sum of U[c] excess[c]

``U[c]`` is the tier's observed less its expected events. It is zero unless somebody dies while a higher tier is at
risk. In the same way, taking ``origin[c]`` from the covariates of each tier, so that they keep their digits, leaves the
information as it is, and::

    gradient = shifted gradient + sum of U[c] origin[c]
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array

_ORDINARY_LOG_RISK = 100.0  # up to this size, risks and their squares are far from overflow
_GAP = 60.0  # exp(-60) is 1e-26, which leaves room for many rows and unequal weights
_MOST_TIERS = 20  # more would overflow even when narrowed


@dataclass(frozen=True)
class Tiers:
    """The tier of each row, numbered from the lowest risk."""

    of_row: Array
    middle_rows: Array  # the row with the median risk of each tier
    excess: Array  # of each tier
    main: int  # the tier of the median row, whose narrowed log risk is zero

    @classmethod
    def of(cls, log_risk: Array) -> "Tiers | None":
        """Return the tiers, or None if the risks are ordinary, or cannot be helped."""
        if not _ORDINARY_LOG_RISK < np.maximum(log_risk.max(initial=0.0), -log_risk.min(initial=0.0)) < np.inf:
            return None
        order = np.argsort(log_risk)
        gaps = np.diff(log_risk[order])
        is_wide = gaps > _GAP
        if not 0 < is_wide.sum() < _MOST_TIERS:
            return None
        of_row = np.empty(len(order), dtype=np.intp)
        of_row[order] = np.append(0, np.cumsum(is_wide))
        sizes = np.bincount(of_row)
        middle_rows = order[np.cumsum(sizes) - (sizes + 1) // 2]
        median_row = order[len(order) // 2]
        main = int(of_row[median_row])
        removed_below = np.append(0, np.cumsum(gaps[is_wide] - _GAP))
        return cls(of_row, middle_rows, removed_below - removed_below[main] + log_risk[median_row], main)

    def __len__(self) -> int:
        """Return the number of tiers."""
        return len(self.excess)

    def narrowed(self, log_risk: Array) -> Array:
        """Return the log risks with every wide gap narrowed."""
        return log_risk - self.excess[self.of_row]

    def scores(self, observed: Array, expected: Array) -> Array:
        """Return ``U``, from each row's weighted events."""
        return self.rounded(np.bincount(self.of_row, observed - expected), observed)

    def rounded(self, U: Array, observed: Array) -> Array:
        """Return ``U`` with zero in place of rounding error, which a vast excess would magnify."""
        return np.where(np.abs(U) > 1e-12 * observed.sum(), U, 0.0)
