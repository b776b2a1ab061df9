"""A population with a labour status and a grade of health, and fits that several tests share."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import QUICK

import saeme_pymc as sae

STATUSES, GRADES = ["employed", "unemployed", "inactive"], ["poor", "fair", "good", "great"]
AREAS = [f"a{i:02d}" for i in range(16)]
RATE = "unemployed / (employed + unemployed)"


def people(seed=0, each=300):
    rng, count = np.random.default_rng(seed), len(AREAS) * each
    units = pd.DataFrame({"area": np.repeat(AREAS, each), "x": 1.0 * rng.integers(0, 5, count)})
    units = units.assign(
        z=rng.choice(["f", "m"], count), w=rng.normal(size=count), v=rng.normal(size=count),
        psu=np.arange(count) // 10, club=rng.integers(0, 6, count), year=rng.integers(1, 4, count),
        region=np.where(units.area < "a08", "north", "south"),
    )  # fmt: skip
    u = rng.multivariate_normal([0, 0], [[0.25, 0.15], [0.15, 0.3]], len(AREAS)).repeat(each, 0)
    odds = [0 * units.x, u[:, 0] + 0.2 * units.x - 1.5 + 0.7 * units.w]
    odds.append(u[:, 1] - 0.2 - 0.8 * (units.z == "m") - 0.5 * units.w)
    status = (np.column_stack(odds) + rng.gumbel(size=(count, 3))).argmax(axis=1)
    latent = 0.4 * units.x + u[:, 0] + 0.6 * units.w + rng.logistic(size=count)
    health = pd.cut(latent, [-99, -0.5, 0.7, 2, 99], labels=GRADES)
    return units.assign(labour=np.array(STATUSES)[status], health=health)


PEOPLE = people()
CENSUS = PEOPLE.drop(columns=["labour", "health"])
SAMPLE = PEOPLE[PEOPLE.area != AREAS[-1]].groupby("area").sample(40, random_state=1)
REGIONS = PEOPLE.groupby("area").region.first()
OUTCOMES = {"categorical": "labour", "ordinal": "health"}


def model(terms="x + z", family="categorical", sample=SAMPLE, **options):
    options = {"area": "area", "population": CENSUS, "family": family} | options
    return sae.unit_level(f"{OUTCOMES.get(family, 'y')} ~ {terms}", sample, **options)


@cache
def fitted(family="categorical", **options):
    return model(family=family, **options).fit(**QUICK)


def cube(fit):
    """Draws × domains × categories, by way of the labels alone."""
    level = fit._context.rows.categories
    places = pd.Series(range(len(fit.estimates)), fit.estimates.index).unstack(level)
    return fit.draws()[:, places.to_numpy()]
