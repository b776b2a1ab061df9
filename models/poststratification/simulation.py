"""The simulations of this card, and the estimators that its other parts share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models import schools
from models.zoo import Card, with_error
from saeme_pymc.studies import Trial

SEED = 1997
FIT: dict[str, Any] = {"draws": 250, "tune": 200, "chains": 2, "cores": 1, "progress": False}
LARGE = 20
CELL = ["county", "level"]
EFFECTS = "high ~ level + (1 | county:level)"


def direct(sample: pd.DataFrame, _seed: int) -> sae.Result:
    """The share among each cell's own sampled schools."""
    cells = pd.MultiIndex.from_frame(sample[CELL]).to_flat_index()
    return sae.baselines.direct("high", sample.assign(cell=cells), area="cell", weight="weight")


def poststratified(sample: pd.DataFrame, seed: int, formula: str) -> sae.Result:
    """The register has every school's county, level and third of free meals."""
    register = schools.SCHOOLS[[*CELL, "third"]]
    model = sae.unit_level(formula, sample, area="county", population=register, family="bernoulli")
    return sae.poststratify(model.fit(seed=seed, **FIT), register, by=CELL)


def _coverage_where_large(study: sae.studies.Study) -> pd.Series:
    """There a share takes so many values that an interval seldom ends on the true one."""
    sizes = schools.SCHOOLS.groupby(CELL).size()
    large = [" / ".join(cell) for cell in sizes.index[sizes >= LARGE]]
    records = study.records[study.records["label"].isin(large)]
    table = replace(study, records=records).table.set_index("estimator")
    return with_error(table, "coverage", 3)


def _probability_held(draw: Callable[[np.random.Generator], Trial], samples: int) -> float:
    """The mean posterior probability of the first model's intervals, their ends included."""
    rng, held = np.random.default_rng(SEED), []
    for seed in range(samples):
        found = poststratified(draw(rng).data, seed, EFFECTS)
        lower, upper = found.estimates[["lower", "upper"]].to_numpy().T
        held.append(np.mean((found.draws() >= lower - 1e-9) & (found.draws() <= upper + 1e-9)))
    return float(np.mean(held))


def on_schools(card: Card) -> None:
    """Ten schools a county, so that a cell has a sample of random size, or none."""
    draw = sae.studies.repeated_samples(
        schools.SCHOOLS, outcome="high", area="county", size=10, by=CELL
    )
    estimators = {
        "Direct": direct,
        "Level and effects": partial(poststratified, formula=EFFECTS),
        "With thirds of free meals": partial(poststratified, formula=f"{EFFECTS} + third"),
    }
    options = card.options("schools", 100, SEED)
    study = sae.studies.run(draw, estimators, **options)
    scores = study.table.set_index("estimator")
    table = pd.DataFrame({
        "MSE over direct": with_error(study.relative("Direct").set_index("estimator"), "ratio", 3),
        "Coverage": with_error(scores, "coverage", 3),
        f"Coverage in cells of {LARGE} schools or more": _coverage_where_large(study),
        "Mean width": scores["width"],
        "Share of cells with no interval": scores["missing"],
        "Failed": scores["failed"],
    })  # fmt: skip
    method = f"Seed {SEED}, {options['replicates']} replicates."
    samples = 1 if card.tiny else 10
    held = (
        f"In {samples} further samples, the first model's 95% intervals hold "
        f"{_probability_held(draw, samples):.3f} of its own draws."
    )
    card.write("schools", method, table.rename_axis("Estimator"), held)
