"""The recommended routes on real populations: ``python -m models.scoreboard``."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.accuracy.trials import FIT, FORMULA, NAMES, population
from models.zoo import Card, card_beside
from saeme_pymc.studies import Study, Trial

SEED = 2027
STAGES: dict[str, Any] = {"cluster": "cluster", "size": 5, "within": 4, "cluster_chance": "chance"}
DESIGN = sae.Design(weight="weight", strata="area", cluster="cluster", cluster_size="cluster_size")
ROUTES = ("Unit level", "Area level")


def sampled(rng: np.random.Generator, name: str) -> Trial:
    """A fifth of the areas, at random, get no sample."""
    units = population(name)
    trial = sae.studies.repeated_samples(units, outcome="y", area="area", **STAGES)(rng)
    is_left = rng.permutation(len(trial.truth)) < len(trial.truth) // 5
    sample = trial.data[~trial.data["area"].isin(trial.truth.index[is_left])]
    return Trial(sample, trial.truth, groups=np.where(is_left, "unsampled", "sampled").tolist())


def _census(name: str) -> pd.DataFrame:
    """It names no clusters, as a real one does not."""
    return population(name)[["area", "a", "b", "t"]]


def _is_binary(name: str) -> bool:
    return population(name)["y"].nunique() == 2


def direct(sample: pd.DataFrame, _seed: int) -> sae.Result:
    """The survey alone."""
    return sae.baselines.direct("y", sample, area="area", design=DESIGN)


def greg(sample: pd.DataFrame, _seed: int, name: str) -> sae.Result:
    """What offices publish today."""
    return sae.baselines.greg(FORMULA, sample, area="area", population=_census(name), design=DESIGN)


def unit_level(sample: pd.DataFrame, seed: int, name: str) -> sae.Result:
    """With the design and the area means."""
    family: Any = "bernoulli" if _is_binary(name) else "gaussian"
    options = {"area": "area", "population": _census(name), "design": DESIGN, "family": family}
    return sae.unit_level(f"{FORMULA} + area_means()", sample, **options).fit(seed=seed, **FIT)


def area_level(sample: pd.DataFrame, seed: int, name: str) -> sae.Result:
    """The direct estimates, and the census's means of the same covariates."""
    census = _census(name)
    means = census.assign(a=census["a"].cat.codes, b=census["b"].cat.codes).groupby("area").mean()
    transform: Any = "logit" if _is_binary(name) else None
    options = {"area": "area", "direct": direct(sample, seed), "transform": transform}
    return sae.area_level(FORMULA, means.reset_index(), **options).fit(seed=seed, **FIT)


def summary(study: Study) -> pd.DataFrame:
    """Mean squared errors are over the sampled areas."""
    records = study.records.assign(
        square=lambda rows: (rows["estimate"] - rows["truth"]) ** 2,
        covered=lambda rows: rows["truth"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9),
    )
    means = records.groupby(["quantity", "estimator"])[["square", "covered"]].mean()
    errors, fits = means.loc["sampled", "square"], study.fits.groupby("estimator")
    table = {
        "MSE over direct": errors / errors["Direct"],
        "MSE over GREG": errors / errors["GREG"],
        "Coverage, sampled": means.loc["sampled", "covered"],
        "Coverage, unsampled": means.loc["unsampled", "covered"],
    }
    shown = pd.DataFrame(table).loc[list(ROUTES)].astype(float).round(2)
    return shown.assign(Failed=fits["error"].agg(lambda errors: (errors != "").sum()))


def scoreboard(card: Card) -> None:
    """Every row in the zoo, the worst first, and their range in the README."""
    found = {}
    for name in NAMES[:1] if card.tiny else NAMES:
        fits = {"GREG": greg, "Unit level": unit_level, "Area level": area_level}
        estimators = {"Direct": direct} | {key: partial(x, name=name) for key, x in fits.items()}
        options = card.options(f"scoreboard, {name}", 20, SEED)
        study = sae.studies.run(partial(sampled, name=name), estimators, **options)
        found[name.capitalize()] = summary(study)
    table = pd.concat(found, names=["Population", "Route"]).swaplevel()
    table = table.sort_values("Coverage, sampled").sort_index(
        level=0, ascending=False, sort_remaining=False, kind="stable"
    )
    method = f"Seed {SEED}, {options['replicates']} samples of each."
    card.write("scoreboard", method, table.map("{:.2f}".format).assign(Failed=table["Failed"]))
    ranges = table.drop(columns="Failed").groupby("Route", sort=False)
    headline = ranges.agg(lambda x: f"{x.median():.2f} ({x.min():.2f} to {x.max():.2f})")
    Card(Path(__file__).parent.parent / "README.md", card.tiny).write("scoreboard", headline)


if __name__ == "__main__":
    scoreboard(card_beside(__file__))
