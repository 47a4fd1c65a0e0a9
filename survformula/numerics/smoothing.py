"""Kernel smoothing of the increments of a cumulative function [1]_.

For increments ``dA`` at times ``s``, a bandwidth ``b``, and Epanechnikov's kernel ``1 - u^2`` on ``-1 < u < 1``::

    u           = (s - t) / b
    K           = (1 - u^2) / (b area)
    rate(t)     = sum of K dA
    variance(t) = sum of K^2 var(dA)

``area`` is the integral of ``1 - u^2`` over the part of the window that lies within follow-up: 4/3 away from its ends.

References
----------
.. [1] Ramlau-Hansen, H. (1983). Smoothing counting process intensities by means of kernel functions. Annals of
   Statistics, 11, 453-466.
"""

import numpy as np

from survformula._typing import Array


def smooth_increments(
    times: Array, increments: Array, grid: Array, bandwidth: float, limits: tuple[float, float]
) -> Array:
    """Return the rate on a grid. Outside the ``limits`` of follow-up it is NaN."""
    rate = np.full((len(grid), *increments.shape[1:]), np.nan)
    for position, t in enumerate(grid):
        if is_within(t, limits):
            window, K = kernel_weights(times, t, bandwidth, limits)
            rate[position] = K @ increments[window]
    return rate


def is_within(t: float, limits: tuple[float, float]) -> bool:
    """Say whether a time lies within follow-up, and that has some length."""
    begin, end = limits
    return begin <= t <= end and begin < end


def kernel_weights(times: Array, t: float, bandwidth: float, limits: tuple[float, float]) -> tuple[slice, Array]:
    """Return which of the ``times`` lie in the window about ``t``, and their ``K``."""
    if not bandwidth > 0:
        raise ValueError(f"bandwidth={bandwidth!r} must be a positive length of time.")
    window = slice(*np.searchsorted(times, [t - bandwidth, t + bandwidth]))
    u = (times[window] - t) / bandwidth
    low, high = np.clip((np.array(limits) - t) / bandwidth, -1, 1)
    area = high - low - (high**3 - low**3) / 3
    return window, (1 - u**2) / (bandwidth * area)


def default_bandwidth(times: Array, n_events: float) -> float:
    """Return ``b``: half the range of the times, narrowed at the usual rate ``n_events^(-1/5)``; 1 for no range."""
    return float(0.5 * np.ptp(times) * max(n_events, 1) ** -0.2) or 1.0
