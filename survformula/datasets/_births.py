"""A simulated hospital birth cohort."""

import numpy as np
import pandas as pd
from scipy import special

from survformula._typing import Array

# For each level: its share of the births, and its log hazard ratio for death.
_FACTORS = {
    "age": {"20-34": (0.72, 0.0), "under 20": (0.08, 0.6), "35 and over": (0.2, 0.2)},
    "residence": {"urban": (0.6, 0.0), "rural": (0.4, 0.3)},
    "first_birth": {"no": (0.65, 0.0), "yes": (0.35, 0.1)},
    "abortions": {"none": (0.85, 0.0), "one": (0.12, 0.1), "two or more": (0.03, 0.3)},
    "delivery": {"vaginal": (0.6, 0.0), "caesarean": (0.38, -0.1), "assisted": (0.02, 0.2)},
    "sex": {"female": (0.49, 0.0), "male": (0.51, 0.35)},
    "multiple": {"single": (0.95, 0.0), "multiple": (0.05, 0.4)},
    "apgar": {"7-10": (0.86, 0.0), "4-6": (0.09, 1.1), "0-3": (0.05, 2.2)},
    "weight": {"normal": (0.79, 0.0), "low": (0.18, 0.8), "high": (0.03, 0.1)},
    "head": {"normal": (0.86, 0.0), "small": (0.12, 0.4), "large": (0.02, 0.3)},
    "height": {"normal": (0.8, 0.0), "short": (0.15, 0.3), "tall": (0.05, 0.0)},
}
_SIZES = ("weight", "head", "height")
# The baseline risk of stillbirth, and the cumulative hazard of live births at these days.
_STILLBIRTH = 0.0093
_DAYS = np.array([0, 2, 7, 28, 365])
_HAZARD = np.array([0, 0.0054, 0.0093, 0.0127, 0.017])
_APGAR_SHARE = np.array([1.0, 0.7, 0.25, 0.0])  # of its effect, in each of those periods


def simulate_births(n: int = 2117, seed: int | None = 0) -> pd.DataFrame:
    """Simulate a hospital cohort followed for a year. No row is a real child.

    About 3% are stillborn, with an event at time 0, and about 4% die later, most in the first week.
    The effect of a low APGAR score fades and is gone after 28 days. Children of one mother, and of
    one community, share a gamma frailty (of variance 0.5 and 0.15).

    Parameters
    ----------
    n : int
        The number of births.
    seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``mother`` and ``community``; the factors ``age`` (the mother's), ``residence``,
        ``first_birth``, ``abortions``, ``delivery``, ``sex``, ``multiple``, ``apgar``, ``weight``, ``head``
        and ``height``, each with its reference level first; ``time`` in days and ``event`` for death;
        ``complication_time`` and ``complication`` for a second event, which death censors.

    Examples
    --------
    >>> import survformula as sf
    >>> sf.datasets.simulate_births(100, seed=1)[["sex", "apgar", "time", "event"]].head(2)
          sex apgar  time  event
    0    male  7-10   153      0
    1  female  7-10   365      0
    """
    if n < 1:
        raise ValueError(f"n={n!r} must be at least 1.")
    rng = np.random.default_rng(seed)
    mother = np.repeat(np.arange(n), rng.choice([1, 2, 3], n, p=[0.6, 0.3, 0.1]))[:n]
    n_communities = max(n // 35, 1)
    community = rng.integers(n_communities, size=n)[mother]
    codes = _draw_levels(rng, mother, community)
    effects = {name: np.array([b for _, b in _FACTORS[name].values()])[codes[name]] for name in _FACTORS}
    frailty = rng.gamma(2, 0.5, n)[mother] * rng.gamma(1 / 0.15, 0.15, n_communities)[community]
    fading = effects.pop("apgar")
    risk = frailty * np.exp(sum(effects.values()))
    death = _draw_deaths(rng, risk, fading)
    follow_up = np.where(rng.random(n) < 0.85, 365, rng.integers(8, 365, n))
    time = np.minimum(death, follow_up)
    complication = np.floor(365 * (rng.exponential(size=n) / (0.05 * risk * np.exp(fading / 2))) ** 2.5)
    return pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "mother": mother + 1,
            "community": community + 1,
            **{name: pd.Categorical.from_codes(codes[name], list(levels)) for name, levels in _FACTORS.items()},
            "time": time.astype(int),
            "event": (death <= follow_up).astype(int),
            "complication_time": np.minimum(complication, time).astype(int),
            "complication": (complication <= time).astype(int),
        }
    )


def _draw_levels(rng: np.random.Generator, mother: Array, community: Array) -> dict[str, Array]:
    """Draw each factor by its shares. A community has one kind of residence, and the sizes go together."""
    n = len(mother)
    uniforms = {name: rng.random(n) for name in _FACTORS}
    uniforms["residence"] = uniforms["residence"][community]
    uniforms["abortions"] = uniforms["abortions"][mother]
    growth = rng.normal(size=n)
    for name in _SIZES:  # small babies take the second level, and large ones the third
        quantile = special.ndtr(0.7 * growth + np.sqrt(0.51) * rng.normal(size=n))
        normal, small, _ = (share for share, _ in _FACTORS[name].values())
        uniforms[name] = np.select([quantile < small, quantile < small + normal], [normal + quantile, 0], quantile)
    codes = {
        name: np.searchsorted(np.cumsum([share for share, _ in levels.values()])[:-1], uniforms[name], "right")
        for name, levels in _FACTORS.items()
    }
    is_eldest = np.diff(mother, prepend=-1) > 0
    codes["first_birth"] = (is_eldest & (uniforms["first_birth"] < 0.35 / is_eldest.mean())).astype(int)
    return codes


def _draw_deaths(rng: np.random.Generator, risk: Array, fading: Array) -> Array:
    """Return the day of death: 0 for a stillbirth, and infinity for a child who outlives the year."""
    day = np.where(rng.exponential(size=len(risk)) < _STILLBIRTH * risk * np.exp(fading), 0.0, np.inf)
    for k, share in enumerate(_APGAR_SHARE):
        length = _DAYS[k + 1] - _DAYS[k]
        wait = rng.exponential(size=len(risk)) * length / (np.diff(_HAZARD)[k] * risk * np.exp(share * fading))
        day = np.where(np.isinf(day) & (wait <= length), _DAYS[k] + np.ceil(wait), day)
    return day
