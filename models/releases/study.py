"""The figures on the card for releases: ``python -m models.releases.study``."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.accuracy.trials import FORMULA, population
from models.zoo import Card, card_beside
from saeme_pymc.errors import held_warnings

SEED = 2027
NAMES = ("wages", "ratings", "scores", "mathematics")
DESIGN = sae.Design(weight="weight", strata="area", cluster="cluster")
_IN_A_REGION = 6


def versions(
    sample: pd.DataFrame, units: pd.DataFrame, regions: pd.Series, seed: int
) -> dict[str, sae.Result]:
    """One fit as it is, and benchmarked in two ways to the survey's own figures."""
    design = sae.Design(weight="weight", cluster="cluster", cluster_size="cluster_size")
    census = units.drop(columns=["y", "cluster"])
    model = sae.unit_level(FORMULA, sample, area="area", population=census, design=design)
    fit = model.fit(seed=seed, draws=400, tune=200, chains=2, cores=1, progress=False)
    sample = sample.assign(region=sample["area"].map(regions))
    targets = [sae.baselines.direct("y", sample, area=x, design=DESIGN) for x in (None, "region")]
    sizes = units["area"].value_counts()
    meet = partial(sae.benchmark, fit, sizes=sizes, by=regions, method="difference")
    return {
        "Not benchmarked": fit,
        "Targets taken as exact": meet(targets[1].estimates["estimate"]),
        "Targets as results": meet(targets),
    }


def trials(units: pd.DataFrame, count: int) -> pd.DataFrame:
    """Four units in each of four clusters an area. Regions are runs of areas in their order."""
    areas, stages = pd.Index(units["area"].unique(), name="area"), dict[str, Any](size=4, within=4)
    regions = pd.Series(np.arange(len(areas)) * (len(areas) // _IN_A_REGION) // len(areas), areas)
    regions, sizes = regions.rename("region"), units["area"].value_counts()
    draw = sae.studies.repeated_samples(
        units, outcome="y", area="area", cluster="cluster", cluster_chance="chance", **stages
    )
    by_region = units.groupby(units["area"].map(regions))["y"].mean()
    rng, rows = np.random.default_rng(SEED), []
    for seed in range(count):
        trial = draw(rng)
        for name, result in versions(trial.data, units, regions, seed).items():
            own, truth = result.estimates, trial.truth
            above = sae.aggregate(result, "region", regions=regions, sizes=sizes).estimates
            rows.append({
                "Estimates": name,
                "Areas covered": truth.between(own["lower"], own["upper"]).mean(),
                "Regions covered": by_region.between(above["lower"], above["upper"]).mean(),
                "Width": (own["upper"] - own["lower"]).mean(),
                "MSE": ((own["estimate"] - truth) ** 2).mean(),
            })  # fmt: skip
    table = pd.DataFrame(rows).groupby("Estimates", sort=False).mean()
    table[["Width", "MSE"]] /= table[["Width", "MSE"]].iloc[0]
    return table


def coverage(card: Card) -> None:
    """On real populations."""
    count, names = (1, NAMES[2:3]) if card.tiny else (40, NAMES)
    with held_warnings():
        found = {name.capitalize(): trials(population(name), count) for name in names}
    table = pd.concat(found, names=["Population"])
    card.write("coverage", f"Seed {SEED}, {count} samples of each.", table)


if __name__ == "__main__":
    coverage(card_beside(__file__))
