"""The figures on the card for the Laplace approximation: ``python -m models.laplace.study``."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.accuracy.trials import FORMULA, population
from models.zoo import Card, card_beside
from saeme_pymc.errors import held_warnings

SEED = 2027
DESIGN = sae.Design(weight="weight", cluster="cluster", cluster_size="cluster_size")
# The population, the share of it that counts as a case, and the clusters and units in each
CASES = {
    "Wages": ("wages", None, 8, 4),
    "Ratings, the best 23%": ("ratings", 0.4, 8, 4),
    "Wages, the top 20%": ("wages", 0.2, 8, 4),
    "Wages, the top 20%, clusters of two": ("wages", 0.2, 12, 2),
    "Crash deaths, 4%": ("deaths", 0.04, 20, 4),
    "Wages, the top 2%": ("wages", 0.02, 12, 4),
    "Wages, the top 2%, clusters of two": ("wages", 0.02, 12, 2),
    "Scores, the top 20%, three clusters": ("scores", 0.2, 3, 3),
}


def units_of(name: str, share: float | None) -> pd.DataFrame:
    """A continuous outcome is logged, and a binary one is left as it is."""
    units = population(name)
    if share is None:
        return units.assign(y=np.log(units["y"]))
    if units["y"].nunique() == 2:
        return units
    return units.assign(y=1.0 * (units["y"] > units["y"].quantile(1 - share)))


def compared(model: sae.Model, truth: pd.Series, seed: int, draws: int) -> dict[str, float]:
    """One sample's two fits, in the standard errors and widths of NUTS's."""
    exact = model.fit(seed=seed, draws=draws, tune=draws // 5, cores=1, progress=False)
    quick = model.fit(seed=seed, draws=draws, method="laplace")
    ours, theirs = quick.estimates, exact.estimates
    gaps = (ours["estimate"] - theirs["estimate"]) / theirs["se"]
    measures = quick.tables["approximation"]["value"].to_numpy()
    return {
        "gap": np.sqrt(np.mean(gaps**2)),
        "width": np.mean((ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])),
        "covered": truth.between(ours["lower"] - 1e-9, ours["upper"] + 1e-9).mean(),
        "exact": truth.between(theirs["lower"] - 1e-9, theirs["upper"] + 1e-9).mean(),
        "warned": any(note.code == "approximation_rough" for note in quick.warnings),
        "sd": measures[-1],
    }


def trials(units: pd.DataFrame, clusters: int, within: int, count: int, draws: int) -> pd.DataFrame:
    """A row for each sample, whose clusters are drawn with unequal chances."""
    stages: dict[str, Any] = {"size": clusters, "within": within, "cluster_chance": "chance"}
    draw = sae.studies.repeated_samples(
        units, outcome="y", area="area", cluster="cluster", **stages
    )
    census = units.groupby(["area", "a", "b", "t"], observed=True).size().reset_index(name="n")
    family: Any = "bernoulli" if units["y"].nunique() == 2 else "gaussian"
    options = {"population": sae.Population(census, count="n"), "design": DESIGN, "family": family}
    model, rng = partial(sae.unit_level, FORMULA, area="area"), np.random.default_rng(SEED)
    with held_warnings():
        samples = (draw(rng) for _ in range(count))
        rows = [
            compared(model(s.data, **options), s.truth, k, draws) for k, s in enumerate(samples)
        ]
    return pd.DataFrame(rows)


def summary(rows: pd.DataFrame) -> dict[str, object]:
    """A sample is off if its estimates are over 0.1 standard errors apart, or its widths 5%."""
    is_off = (rows["gap"] > 0.1) | ((rows["width"] - 1).abs() > 0.05)
    return {
        "Gap in standard errors": f"{rows['gap'].mean():.3f}",
        "Width over NUTS's": f"{rows['width'].mean():.3f}",
        "Coverage": f"{rows['covered'].mean():.3f}",
        "NUTS's coverage": f"{rows['exact'].mean():.3f}",
        "Sd of a predictor": f"{rows['sd'].mean():.2f}",
        "Warned": rows["warned"].sum(),
        "Off": is_off.sum(),
        "Off and silent": (is_off & ~rows["warned"]).sum(),
    }


def against_nuts(card: Card) -> None:
    """Both methods on each sample."""
    count, draws, found = *((1, 50) if card.tiny else (8, 1000)), {}
    for title, (name, share, clusters, within) in list(CASES.items())[-1 if card.tiny else 0 :]:
        found[title] = summary(trials(units_of(name, share), clusters, within, count, draws))
    table = pd.DataFrame(found).T.rename_axis("Population and outcome")
    card.write("nuts", f"Seed {SEED}, {count} samples of each, 4 × {draws:,} draws.", table)


if __name__ == "__main__":
    against_nuts(card_beside(__file__))
