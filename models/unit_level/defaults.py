"""The default form on real outcomes, and what validation data are worth."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models import schools
from models.unit_level.simulation import SEED, eblup, paper_design
from models.zoo import Card, with_error
from saeme_pymc.studies import Study, Trial

FIT: dict[str, Any] = {"draws": 600, "tune": 250, "chains": 1, "progress": False}
LEVELS = ["low", "middle", "high"]


@cache
def population_of(outcome: str) -> pd.DataFrame:
    """Real units with their area, true class and outcome."""
    if outcome in schools.SCHOOLS:
        units = schools.SCHOOLS
        return pd.DataFrame({"area": units["county"], "z": units["third"], "y": units[outcome]})
    people = sae.datasets.load("us_incomes")
    people = people[people.groupby("state")["income"].transform("size") >= 150]
    y = np.log(people["income"]) if outcome == "log income" else people["income"]
    z = pd.cut(people["education"], [0, 12, 14, 30], labels=LEVELS)
    return pd.DataFrame({"area": people["state"], "z": z, "y": y})


@cache
def true_contrast(outcome: str) -> float:
    """Within areas, in the whole population."""
    fit = sae.baselines.nested_error("y ~ z", population_of(outcome), area="area")
    return float(fit.parameters.loc["z[high]", "estimate"])


def draw(rng: np.random.Generator, outcome: str) -> Trial:
    """A sample whose class is misclassified, and a cross-table of the true classes."""
    if outcome.startswith("paper"):
        trial = paper_design(rng, float(outcome.split("= ")[1]))
        data = trial.data | {"formula": "y ~ mc(z)", "matrix": trial.data["transition"]["z"]}
        return Trial(data | {"transition": None}, trial.truth, {"z[2]": -60.0})
    units, matrix = population_of(outcome), schools.diagonal(0.7)
    size = 10 if outcome in schools.SCHOOLS else 40
    sample = sae.studies.repeated_samples(units, outcome="y", area="area", size=size)(rng).data
    data = {
        "formula": "y ~ mc(z)",
        "sample": sample.assign(x=sample["z"], z=schools.misclassify(rng, sample["z"], matrix)),
        "area": "area",
        "population": units.value_counts(["area", "z"]).reset_index(),
        "count": "count",
        "population_labels": "true",
        "transition": {"z": matrix},
        "matrix": matrix,
    }
    return Trial(data, units.groupby("area")["y"].mean(), {"z[high]": true_contrast(outcome)})


def fitted(data: dict[str, Any], seed: int, **options: Any) -> sae.Result:
    """A short fit."""
    arguments = {name: value for name, value in data.items() if name != "matrix"}
    return sae.unit_level(**(arguments | options)).fit(seed=seed, **FIT)


def validated(data: dict[str, Any], seed: int, each: int, inside: bool) -> sae.Result:
    """The matrix is unknown, and about so many units of each true class are validated."""
    rng, sample = np.random.default_rng(seed), data["sample"]
    if inside:
        chosen = rng.permutation(len(sample)) < 3 * each
        data = data | {"sample": sample.assign(true=sample["x"].where(chosen))}
        return fitted(data, seed, transition=None, validation={"z": "true"})
    true = pd.Series(pd.Categorical.from_codes(np.arange(3 * each) % 3, dtype=sample["x"].dtype))
    table = pd.DataFrame({"true": true, "observed": schools.misclassify(rng, true, data["matrix"])})
    return fitted(data, seed, transition=None, validation={"z": table})


def _contrast(trial: Trial, result: sae.Result) -> float:
    ((name, true),) = trial.parameters.items()
    return float(result.parameters.loc[name, "estimate"] / true)


def _contrast_covered(trial: Trial, result: sae.Result) -> bool:
    ((name, true),) = trial.parameters.items()
    return bool(
        result.parameters.loc[name, "lower"] <= true <= result.parameters.loc[name, "upper"]
    )


MEASURES = {
    "Contrast": _contrast,
    "Its coverage": _contrast_covered,
    "Normal chosen": lambda _, result: result.provenance.get("residuals", "normal") == "normal",
}


def _summary(study: Study, estimators: list[str]) -> pd.DataFrame:
    keys = ["outcome", "estimator"]
    areas, ratios = (
        table[table["quantity"] == "areas"].set_index(keys)
        for table in (study.table, study.relative("Naive"))
    )
    columns = {
        "MSE over naive": with_error(ratios, "ratio"),
        "Coverage": with_error(areas, "coverage", 3),
    }
    table = pd.DataFrame(columns).join(areas[list(MEASURES)].round(2))
    return table.loc[[(o, e) for o in study.scenarios["outcome"] for e in estimators]]


def default_form(card: Card) -> None:
    """Beside the normal mixture and the model that ignores the errors."""
    estimators = {
        "Naive": eblup,
        "Normal mixture": partial(fitted, robust=False),
        "Default": fitted,
    }
    outcomes = ["score", "english_learners", "log income", "income", "paper, p = 0.6"]
    options, grid = card.options("default form", 50, SEED), outcomes[: 1 if card.tiny else None]
    study = sae.studies.run(
        draw, estimators, scenarios={"outcome": grid}, measures=MEASURES, **options
    )
    method = f"Seed {SEED}, {options['replicates']} replicates."
    card.write("default form", method, _summary(study, list(estimators)))


def validation(card: Card) -> None:
    """An unknown matrix with more and more validated units."""
    estimators = {
        "Naive": eblup,
        "None": partial(fitted, transition=None),
        "30 outside": partial(validated, each=30, inside=False),
        "100 outside": partial(validated, each=100, inside=False),
        "30 in the sample": partial(validated, each=30, inside=True),
    }
    outcomes = ["english_learners", "paper, p = 0.5"]
    options, grid = card.options("validation", 40, SEED), outcomes[: 1 if card.tiny else None]
    study = sae.studies.run(
        draw, estimators, scenarios={"outcome": grid}, measures=MEASURES, **options
    )
    method = f"Seed {SEED}, {options['replicates']} replicates."
    card.write("validation", method, _summary(study, list(estimators)[1:]).iloc[:, :-1])
