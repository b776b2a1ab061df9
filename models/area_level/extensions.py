"""Studies of the transforms and of the spatial effect."""

from functools import cache, partial
from typing import Any

import geopandas
import libpysal
import numpy as np
import pandas as pd

import saeme_pymc as sae
from models import schools
from models.area_level.simulation import SEED, bayesian, direct
from models.zoo import Card, with_error
from saeme_pymc.studies import Trial


def high_scores(rng: np.random.Generator) -> Trial:
    """The share of schools scoring 700 or more, with meals from a second sample."""
    high = schools.county_means(schools.sample(rng, schools.random_sizes(rng, 3, 9)), "high")
    meals = schools.county_means(schools.sample(rng, schools.random_sizes(rng, 2, 7)), "meals")
    table = high.join(meals).rename(columns={"high": "y", "high_var": "y_var"})
    return Trial(
        ("y ~ me(meals, var=meals_var)", table.reset_index(names="area")), schools.MEANS["high"]
    )


def rates(card: Card) -> None:
    """Each scale for a rate, on the schools."""
    estimators = {
        "Direct": direct,
        "No transform": bayesian,
        "Arcsine": partial(bayesian, transform="arcsine", effective_size="high_size"),
        "Logit": partial(bayesian, transform="logit", effective_size="high_size"),
    }
    options = card.options("rates", 100, SEED)
    study = sae.studies.run(high_scores, estimators, **options)
    outside = (study.records["lower"] < 0) | (study.records["upper"] > 1)
    summary = {
        "MSE over direct": with_error(study.relative("Direct").set_index("estimator"), "ratio", 3),
        "Coverage": with_error(study.table.set_index("estimator"), "coverage", 3),
        "Intervals outside 0 to 1": outside.groupby(study.records["estimator"]).mean(),
    }
    table = pd.DataFrame(summary).loc[list(estimators)].rename_axis("Estimator")
    card.write("rates", f"Seed {SEED}, {options['replicates']} replicates.", table)


@cache
def north_carolina() -> tuple[list[tuple[int, int]], np.ndarray]:
    """The neighbours among 100 counties, and the distances between their centres in km."""
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    pairs = counties.sindex.query(counties.geometry, predicate="intersects").T.tolist()
    centres = np.array([shape.centroid.coords[0] for shape in counties.geometry]) * [90, 111]
    return [(a, b) for a, b in pairs], np.linalg.norm(centres[:, None] - centres, axis=-1)


def on_a_map(rng: np.random.Generator, correlation_range: int) -> Trial:
    """Effects whose correlation decays with distance, which is not the model's own form."""
    distances = north_carolina()[1]
    correlation = np.exp(-distances / max(correlation_range, 1e-9))
    x, y_var = rng.normal(size=100), rng.uniform(0.5, 2, 100)
    theta = x + rng.multivariate_normal(np.zeros(100), correlation, method="cholesky")
    noisy = {"y": rng.normal(theta, y_var**0.5), "x": rng.normal(x, 0.3)}
    table = pd.DataFrame({"area": range(100), "y_var": y_var, **noisy})
    return Trial(("y ~ me(x, se=0.3)", table), pd.Series(theta))


def spatial(card: Card) -> None:
    """BYM2 against independent effects, with and without spatial correlation."""
    estimators: dict[str, Any] = {
        "Independent": bayesian,
        "BYM2": partial(bayesian, neighbours=north_carolina()[0]),
    }
    options = card.options("spatial", 50, SEED)
    study = sae.studies.run(
        on_a_map, estimators, scenarios={"correlation_range": [0, 150]}, **options
    )
    ratios, table = (
        t[t["estimator"] == "BYM2"] for t in (study.relative("Independent"), study.table)
    )
    summary = {
        "Range of correlation, km": table["correlation_range"].to_numpy(),
        "MSE of BYM2 over independent effects": with_error(ratios, "ratio", 3).to_numpy(),
        "Coverage of BYM2": with_error(table, "coverage", 3).to_numpy(),
    }
    card.write(
        "spatial", f"Seed {SEED}, {options['replicates']} replicates.", pd.DataFrame(summary)
    )
