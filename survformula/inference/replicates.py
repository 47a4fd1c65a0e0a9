"""What replicates say: a covariance, intervals, and which of them were not finite."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from survformula._typing import Array

from .resampling import Moments


@dataclass
class Replicates:
    """A row of ``values`` for each refit. One that leaves out a row of frequency ``k`` stands for ``k`` ``copies``."""

    values: Array
    copies: Array
    labels: pd.Index
    acceleration: Array | None = None  # the bootstrap alone has one
    scales: Array | None = None  # under a survey design, what multiplies each replicate's square

    @property
    def weights(self) -> Array:
        """How much each replicate counts in a sum of squares."""
        return self.copies if self.scales is None else self.scales

    def _scale(self, n: Array) -> Array:
        """Return what turns the sum of squares of ``n`` replicates into a variance."""
        if self.scales is not None:
            return np.where(n > 0, 1.0, np.nan)
        n = np.where(n > 1, n, np.nan)
        return (n - 1) / n if self.acceleration is None else 1 / (n - 1)

    @property
    def has_failed(self) -> Array:
        """Which refits gave nothing at all."""
        return np.asarray(np.isnan(self.values).all(axis=1))

    @property
    def is_unbounded(self) -> Array:
        """Which estimates are infinite, or lost with their level, in some refit that did not fail."""
        return np.asarray(~np.isfinite(self.values[~self.has_failed]).all(axis=0))

    def covariance(self) -> Array:
        """Return the covariance of the refits that did not fail. An estimate that `is_unbounded` gets NaN.

        Its finite replicates alone would give one far too small, as those that matter most would be left out.
        """
        kept = ~self.has_failed
        values, copies = np.where(self.is_unbounded, 0.0, self.values[kept]), self.copies[kept]
        deviations = (values - copies @ values / max(copies.sum(), 1)) * np.sqrt(self._scale(copies.sum()))
        unknown = np.where(self.is_unbounded | (not kept.any()), np.nan, 0.0)
        return (deviations.T * self.weights[kept]) @ deviations + unknown + unknown[:, None]

    def curve_covariance(self, moments: Moments) -> Array:
        """Return the covariance of a curve at each time."""
        centre = (
            moments.total[:, :, None] * moments.total[:, None, :] / np.where(moments.n > 0, moments.n, 1)[:, None, None]
        )
        return (moments.products - centre) * self._scale(moments.n)[:, None, None]

    def percentile_limits(self, alpha: float) -> Array:
        """Return quantiles of the replicates, the infinite ones included."""
        shares = np.array([alpha / 2, 1 - alpha / 2])
        return np.array([_quantiles(column, shares) for column in self.values.T]).reshape(-1, 2)

    def bca_limits(self, params: Array, alpha: float) -> Array:
        """Return Efron's bias-corrected and accelerated limits."""
        assert self.acceleration is not None
        limits = np.full((len(params), 2), np.nan)
        for j, column in enumerate(self.values.T):
            if 0 < (below := _share_below(column, params[j])) < 1:
                shifted = special.ndtri(below) + special.ndtri([alpha / 2, 1 - alpha / 2])
                stretched = shifted / np.maximum(1 - self.acceleration[j] * shifted, 1e-9)
                limits[j] = _quantiles(column, special.ndtr(special.ndtri(below) + stretched))
        return limits

    def percentile_pvalues(self) -> Array:
        """Return the ``alpha`` at which each percentile interval ends at zero. It is at least 1 over the replicates."""
        shares = np.array([_share_at_zero(column) for column in self.values.T])
        return 2 * np.minimum(shares, 1 - shares)

    def exclude_zero(self) -> Array:
        """Say which estimates have all their replicates on one side of zero, so that their p-value is a bound."""
        return np.asarray(~(self.values <= 0).any(axis=0) | ~(self.values >= 0).any(axis=0))

    def bca_pvalues(self, params: Array) -> Array:
        """Return the p-values that go with `bca_limits`, by solving ``z0 + s / (1 - a s) = u`` for ``s = z0 + z``."""
        assert self.acceleration is not None
        below = np.array([_share_below(column, each) for column, each in zip(self.values.T, params, strict=True)])
        z0 = special.ndtri(np.where((below > 0) & (below < 1), below, np.nan))
        u = special.ndtri([_share_at_zero(column) for column in self.values.T]) - z0
        s = u / np.maximum(1 + self.acceleration * u, 1e-9)
        return 2 * special.ndtr(-np.abs(s - z0))

    def problems(self, names: Sequence[str], estimable: Array, remedy: str) -> list[str]:
        """Count the replicates that failed, and those in which a coefficient is not finite."""
        failed, total, notes = self.has_failed & estimable.any(), int(self.copies.sum()), []
        if failed.any():
            notes.append(
                f"{self.copies @ failed:,.0f} of {total:,} replicates failed (no events, or no convergence). "
                "They are NaN in replicates, and the errors rest on the others."
            )
        infinite, lost = self.copies @ np.isinf(self.values), (self.copies * ~failed) @ np.isnan(self.values)
        listed = [
            f"{names[j]} ("
            + ", ".join(
                f"{what} in {n:,.0f}" for what, n in (("infinite", infinite[j]), ("not estimable", lost[j])) if n
            )
            + ")"
            for j in np.flatnonzero(estimable & (infinite + lost > 0)).tolist()
        ]
        if listed:
            after = " after cov_type='bootstrap'" if self.acceleration is None else ""
            notes.append(
                f"Of {total:,} replicates, some have no finite estimate of {'; '.join(listed)}. Such a coefficient has "
                "no standard error, Wald test or Wald limits. Its percentile interval, "
                f"conf_int(method='percentile'){after}, counts the infinite ones, and cov_type='robust' needs no "
                f"replicates. Predictions use that robust variance. {remedy}"
            )
        return notes


def acceleration(influence: Array, counts: Array) -> Array:
    """Return a sixth of the skewness of the influence values, which come scaled as by `RowInfluence.totals`."""
    squares = np.sum(influence**2, axis=0)
    return counts**-0.5 @ (influence**2 * influence) / (6 * np.where(squares > 0, squares, 1) ** 1.5)


def _share_below(column: Array, value: float) -> float:
    """Return the share of the replicates below a value, with ties as halves."""
    return float(np.sum(column < value) + np.sum(column <= value)) / max(2 * int(np.sum(~np.isnan(column))), 1)


def _share_at_zero(column: Array) -> float:
    """Invert `_quantiles` at zero. Beyond all the replicates, zero counts as half a replicate from the end."""
    ordered = np.sort(column[~np.isnan(column)])
    if (n := len(ordered)) < 2:
        return np.nan
    share = np.interp(0.0, np.clip(ordered, -1e150, 1e150), np.linspace(0, 1, n))
    return float(np.clip(share, 0.5 / n, 1 - 0.5 / n))


def _quantiles(column: Array, shares: Array) -> Array:
    """Interpolate between order statistics; next to an infinite one the quantile is infinite."""
    ordered = np.sort(column[~np.isnan(column)])
    if not len(ordered):
        return np.full(2, np.nan)
    position = shares * (len(ordered) - 1)
    low, high = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(low), low, np.where(np.isinf(high), high, low + position % 1 * (high - low)))
