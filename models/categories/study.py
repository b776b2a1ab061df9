"""The figures on the card for categories: ``python -m models.categories.study``."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.categories import tables, trials
from models.zoo import Card, card_beside
from saeme_pymc.errors import held_warnings

SEED = 2027


def shares(card: Card) -> None:
    """One fit of all the categories beside a binary fit of each, on real populations."""
    found = {}
    for name in trials.NAMES[-1 if card.tiny else 0 :]:
        options = card.options(name, 50, SEED)
        found[name.capitalize()] = trials.summary(trials.study_of(trials.case(name), **options))
    table = pd.concat(found, names=["Population"])
    card.write("shares", f"Seed {SEED}, {options['replicates']} samples of each.", table)


def covariates(card: Card) -> None:
    """A table with a covariate of its areas, and without."""
    options, found = card.options("tables", 50, SEED), {}
    for name in tables.NAMES[: 1 if card.tiny else None]:
        own = card.options(f"tables of {name}", 50, SEED)
        found[name.capitalize()] = tables.summary(tables.study_of(tables.case(name), **own))
    table = pd.concat(found, names=["Population"])
    card.write("covariates", f"Seed {SEED}, {options['replicates']} samples of each.", table)


def _ordered(rng: np.random.Generator, growth: float) -> pd.DataFrame:
    """40 areas of 25 units in four categories."""
    area, x = np.repeat(np.arange(40), 25), rng.normal(size=1000)
    error = np.exp(growth * x) * rng.logistic(size=1000)
    latent = 0.8 * x + rng.normal(0, 0.5, 40)[area] + error
    return pd.DataFrame({"area": area, "x": x, "y": np.digitize(latent, [-1, 0.5, 2])})


def odds(card: Card) -> None:
    """How often the check of proportional odds warns."""
    rng, count, rows = np.random.default_rng(SEED), 1 if card.tiny else 200, dict[str, Any]()
    model = partial(sae.unit_level, "y ~ x", area="area", family="ordinal")
    with held_warnings():
        for growth in (0.0, 0.1, 0.25):
            fits = (model(_ordered(rng, growth)).fit(seed=k, **trials.FIT) for k in range(count))
            codes = ([note.code for note in fit.warnings] for fit in fits)
            rows[f"{np.expm1(growth):.0%}"] = np.mean(
                ["odds_not_proportional" in each for each in codes]
            )
    table = (
        pd.Series(rows, name="Warned").rename_axis("Growth of the spread for 1 sd of x").to_frame()
    )
    card.write("odds", f"Seed {SEED}, {count} simulated samples of 1,000 units for each.", table)


if __name__ == "__main__":
    card = card_beside(__file__)
    for part in (shares, covariates, odds):
        if card.wants(part.__name__):
            part(card)
