"""Data with several causes or states."""

import numpy as np
import pandas as pd
from helpers import cohort, dataset, from_r

MOVES = {"censored": "none", "id": "id", "state": "from"}


def mgus():
    data = dataset("mgus2")
    progressed = data.pstat == 1
    return data.assign(time=data.ptime.where(progressed, data.futime), cause=np.where(progressed, 1, 2 * data.death))


def two_causes(seed=0, n=150, tied=True):
    data = cohort(seed, n, tied)
    return data.assign(cause=data.event * np.random.default_rng(seed).integers(1, 3, n))


def histories():
    """Return simulated subjects who fall ill, recover and die."""
    [case] = from_r("states", "histories")
    data, states = pd.DataFrame(case["rows"]), ["well", "ill", "dead"]
    return data.astype({"to": pd.CategoricalDtype(["none", *states]), "from": pd.CategoricalDtype(states)})


def by_differences(estimate, data, unit):
    """Return the infinitesimal jackknife's errors of `estimate(data)`, by changing each unit's weight `w`."""
    changes = [
        estimate(data.assign(w=data.w * (1 + 1e-5 * (data[unit] == label)))) - estimate(data)
        for label in data[unit].unique()
    ]
    return np.sqrt(np.sum(np.square(changes), axis=0)) / 1e-5
