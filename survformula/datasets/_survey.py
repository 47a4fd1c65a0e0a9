"""A simulated birth file from a household survey, with the names and the quirks of DHS's."""

import numpy as np
import pandas as pd

from survformula._typing import Array

# For each level, its log hazard ratio. The first is the reference.
_EFFECTS = {
    "v025": {"urban": 0.0, "rural": 0.25},
    "v106": {"no education": 0.0, "primary": -0.2, "secondary": -0.5, "higher": -0.8},
    "v190": {"poorest": 0.0, "poorer": -0.05, "middle": -0.1, "richer": -0.2, "richest": -0.4},
    "b0": {"single birth": 0.0, "multiple birth": 1.1},
    "b4": {"male": 0.0, "female": -0.2},
}
_VARIANCES = {"community": 0.1, "mother": 0.3}  # of normal effects on the log hazard
_AGES = np.array([0, 1, 12, 24, 60, 180])  # in months, with the baseline's cumulative hazard there
_CUMULATIVE_HAZARD = np.array([0, 0.03, 0.06, 0.075, 0.092, 0.105])
# The share of each cause among deaths in the first month, and later.
_CAUSES = {"birth": (0.6, 0.03), "pneumonia": (0.15, 0.3), "diarrhoea": (0.03, 0.27), "other": (0.22, 0.4)}
_REGIONS = ("north", "east", "south", "west")
_FIRST_INTERVIEW = 12 * (2020 - 1900) + 1
_BIRTHS_PER_PSU = 50
_LABELS = {
    "caseid": "Mother's identifier", "v001": "Cluster number", "v002": "Household number", "v003": "Mother's line",
    "v005": "Sample weight (6 decimals)", "v008": "Date of interview (CMC)", "v011": "Mother's date of birth (CMC)",
    "v021": "Primary sampling unit", "v022": "Sampling stratum", "v024": "Region", "v025": "Place of residence",
    "v106": "Mother's education", "v190": "Wealth quintile", "bord": "Birth order", "b0": "Child is a twin",
    "b3": "Date of birth (CMC)", "b4": "Sex of child", "b5": "Child is alive", "b7": "Age at death (months)",
    "b11": "Preceding birth interval (months)", "cause": "Cause of death",
}  # fmt: skip


def simulate_survey(n: int = 10_000, seed: int | None = 0) -> pd.DataFrame:
    """Simulate the births of the 15 years before a household survey. No row is a real child.

    The columns have DHS's names and quirks. Dates are century-month codes. The age at death ``b7`` is missing for the
    living, is heaped at 12 months, and from 24 is in whole years. The weights ``v005`` are multiplied by 1,000,000.
    PSUs ``v021`` lie in strata ``v022``; households ``v002`` are numbered within PSUs, and mothers ``v003`` within
    households. ``caseid`` names a mother in the whole file.

    Parameters
    ----------
    n : int
        The number of births, 100 or more.
    seed : int, optional
        None gives new data each time.

    Returns
    -------
    pandas.DataFrame
        Labelled values are categories, as from ``read_stata``. ``attrs["variable_labels"]`` describes the columns.
        ``attrs["true_effects"]`` has the log hazard ratios under their names in ``params``; they compare children of
        equal community and mother effects, whose variances are in ``attrs["true_variances"]``.

    Examples
    --------
    >>> import survformula as sf
    >>> sf.datasets.simulate_survey(100, seed=1)[["caseid", "v005", "b3", "b5"]].head(2)
       caseid    v005    b3   b5
    0       1  668179  1331  yes
    1       1  668179  1344  yes
    """
    if not isinstance(n, int | np.integer) or n < 100:
        raise ValueError(f"n={n!r} must be a whole number of births, 100 or more.")
    rng = np.random.default_rng(seed)
    births = _draw_births(rng, _draw_mothers(rng, _draw_psus(rng, max(n // _BIRTHS_PER_PSU, 4)), n), n)
    log_risk = births.community_effect + births.mother_effect
    for name, effects in _EFFECTS.items():
        log_risk += np.array(list(effects.values()))[births[name]]
        births[name] = pd.Categorical.from_codes(births[name], list(effects), ordered=True)
    births = births.assign(**_draw_deaths(rng, np.exp(log_risk.to_numpy()), (births.v008 - births.b3).to_numpy()))
    births["v005"] = np.round(1e6 * births.weight / births.weight.mean()).astype(int)
    births = births[list(_LABELS)]
    named = {f"{name}[T.{level}]": b for name, effects in _EFFECTS.items() for level, b in list(effects.items())[1:]}
    births.attrs = {"variable_labels": dict(_LABELS), "true_effects": named, "true_variances": dict(_VARIANCES)}
    return births


def _draw_psus(rng: np.random.Generator, n_psus: int) -> pd.DataFrame:
    """Each region's towns and countryside are strata, with two or more PSUs each. Towns are oversampled."""
    n_regions = min(len(_REGIONS), n_psus // 4)
    stratum = np.sort(np.arange(n_psus) % (2 * n_regions))
    is_rural = stratum % 2
    columns = {
        "v001": np.arange(1, n_psus + 1),
        "v021": np.arange(1, n_psus + 1),
        "v022": stratum + 1,
        "v024": pd.Categorical.from_codes(stratum // 2, _REGIONS[:n_regions], ordered=True),
        "v025": is_rural,
        "v008": _FIRST_INTERVIEW + rng.integers(6, size=n_psus),
        "weight": (1 + is_rural) * rng.lognormal(0, 0.3, n_psus),
        "community_effect": rng.normal(0, np.sqrt(_VARIANCES["community"]), n_psus),
    }
    return pd.DataFrame(columns)


def _draw_mothers(rng: np.random.Generator, psus: pd.DataFrame, n: int) -> pd.DataFrame:
    """Draw mothers until they have ``n`` births. One in ten shares a household with the one before."""
    n_births = np.minimum(1 + rng.poisson(1.8, n), 8)
    n_mothers = np.searchsorted(np.cumsum(n_births), n) + 1
    mothers = psus.iloc[np.sort(np.arange(n_mothers) % len(psus))].reset_index(drop=True)
    is_new_household = (rng.random(n_mothers) > 0.1) | (mothers.v001.diff() != 0)
    household = is_new_household.cumsum().to_numpy() - 1
    means = 0.8 - 1.4 * mothers.v025.to_numpy()  # towns are richer, and the rich have had more schooling
    wealth = (means + rng.normal(size=n_mothers))[np.flatnonzero(is_new_household)][household]
    return mothers.assign(
        caseid=np.arange(1, n_mothers + 1),
        v002=is_new_household.groupby(mothers.v001).cumsum(),
        v003=mothers.groupby(household).cumcount() + 1,
        v190=np.searchsorted([-1.2, -0.5, 0.1, 0.9], wealth),
        v106=np.searchsorted([-0.6, 0.4, 1.5], 0.6 * wealth + 0.8 * rng.normal(size=n_mothers)),
        mother_effect=rng.normal(0, np.sqrt(_VARIANCES["mother"]), n_mothers),
        n_births=n_births[:n_mothers],
    )


def _draw_births(rng: np.random.Generator, mothers: pd.DataFrame, n: int) -> pd.DataFrame:
    """Space each mother's births by 9 months or more, except twins, and give her an age at the first."""
    births = mothers.loc[mothers.index.repeat(mothers.n_births)][:n].reset_index(drop=True)
    order = births.groupby("caseid").cumcount()
    room = _AGES[-1] - 9 * (births.n_births - 1)
    slack = np.floor(room * rng.random(n)).astype(int)
    born = births.v008 - _AGES[-1] + 1 + slack.to_numpy()[np.lexsort((slack, births.caseid))] + 9 * order
    is_second_twin = (order % 2 == 1) & (rng.random(n) < 0.04)
    born = born.mask(is_second_twin, born.shift(fill_value=0))
    first_born = born.groupby(births.caseid).transform("first")
    interval = (born - born.shift()).where(order > 0)
    return births.assign(
        bord=order + 1,
        b3=born,
        b0=(is_second_twin | is_second_twin.shift(-1, fill_value=False)).astype(int),
        b4=(rng.random(n) < 0.49).astype(int),
        b11=interval.mask(is_second_twin, interval.shift()),
        v011=first_born - rng.integers(15 * 12, 33 * 12, len(mothers))[births.caseid - 1],
    )


def _draw_deaths(rng: np.random.Generator, risk: Array, age_now: Array) -> dict[str, Array | pd.Categorical]:
    """Return who is alive, the age at death as a mother reports it, and the cause."""
    n = len(risk)
    exact_age = np.interp(rng.exponential(size=n) / risk, _CUMULATIVE_HAZARD, _AGES, right=np.inf)
    is_dead = exact_age < age_now + 0.5  # the interview falls in the middle of a month of age, on average
    age = np.where(is_dead, np.floor(exact_age), np.nan)
    is_heaped = (np.abs(age - 12) <= 2) & (age_now >= 12) & (rng.random(n) < 0.6)
    age = np.where(is_heaped, 12, np.where(age >= 24, age // 12 * 12, age))
    shares = np.cumsum(list(_CAUSES.values()), axis=0).T[(age > 0).astype(int)]
    cause = np.where(is_dead, (rng.random(n)[:, None] > shares[:, :-1]).sum(axis=1), -1)
    return {
        "b5": pd.Categorical.from_codes(1 - is_dead, ["no", "yes"], ordered=True),
        "b7": age,
        "cause": pd.Categorical.from_codes(cause, list(_CAUSES)),
    }
