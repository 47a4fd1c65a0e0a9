"""A rule of thumb for the size of a study."""

import math


def minimum_sample_size(n_coefficients: int, event_share: float) -> int:
    """Return Peduzzi's minimum number of subjects, ``10 k / p``, which gives ten events for each coefficient.

    Parameters
    ----------
    n_coefficients : int
        ``k``. A factor counts once for each level but its reference.
    event_share : float
        ``p``, the share of subjects who have the event.

    Returns
    -------
    int

    References
    ----------
    Peduzzi, P., Concato, J., Feinstein, A. R. and Holford, T. R. (1995). Importance of events per independent variable
    in proportional hazards regression analysis. II. Journal of Clinical Epidemiology, 48, 1503-1510.

    Examples
    --------
    >>> import survformula as sf
    >>> sf.minimum_sample_size(8, 0.05)
    1600
    """
    if not 0 < event_share <= 1 or n_coefficients < 1:
        raise ValueError("event_share must be above 0 and at most 1, such as 0.07, and n_coefficients 1 or more.")
    return math.ceil(round(10 * n_coefficients / event_share, 6))
