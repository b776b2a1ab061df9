"""Every method on repeated samples of the schools: ``python -m models.scoreboard``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models import schools
from models.calibrated_knn.study import neighbours, school_sources
from models.zoo import Card, card_beside, with_error
from saeme_pymc.studies import Trial

SEED = 2026
FIT: dict[str, Any] = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "progress": False}
MATRIX = schools.diagonal(0.7)
AREA: dict[str, Any] = {
    "formula": "high ~ me(meals, var=meals_var)",
    "area": "county",
    "sampling_var": "high_var",
}
REGISTER = schools.SCHOOLS[["county", "third"]]


def draw(rng: np.random.Generator) -> Trial:
    """One survey of 6 schools a county, and the imperfect extra source that each method needs."""
    survey = schools.sample(rng, 6)
    areas = schools.county_means(survey, "high").join(
        schools.county_means(schools.sample(rng, 4), "meals")
    )
    data = {
        "survey": survey.assign(third=schools.misclassify(rng, survey["third"], MATRIX)),
        "areas": areas.reset_index(),
        "released": REGISTER.assign(third=schools.misclassify(rng, REGISTER["third"], MATRIX)),
        "big": school_sources(rng, survey=survey),
    }
    return Trial(data, schools.MEANS["high"])


def area_level(data: dict[str, Any], seed: int, **options: Any) -> sae.Result:
    """Meals from a second survey."""
    return sae.area_level(**AREA, data=data["areas"], **options).fit(seed=seed, **FIT)


def masked(data: dict[str, Any], seed: int) -> sae.Result:
    """Every school's third of meals, after PRAM."""
    options = {
        "formula": "high ~ mc(third)",
        "records": data["released"],
        "transition": {"third": MATRIX},
    }
    return sae.masked_area_level(**AREA | options, data=data["areas"], **LOGIT).fit(
        seed=seed, **FIT
    )


def unit_arguments(data: dict[str, Any]) -> dict[str, Any]:
    """The survey's thirds are misclassified, and the register's are true."""
    return {
        "formula": "high ~ mc(third)",
        "sample": data["survey"],
        "area": "county",
        "population": REGISTER,
    }


def table_arguments(data: dict[str, Any]) -> dict[str, Any]:
    """Counts by county and level, and the state's totals by level and outcome."""
    margins, totals = (
        schools.SCHOOLS.groupby(columns).size().reset_index(name="count")
        for columns in (["county", "level"], ["level", "high"])
    )
    return {
        "sample": data["survey"],
        "outcome": "high",
        "by": "level",
        "area": "county",
        "margins": margins,
        "totals": totals,
    }


def as_shares(totals: sae.Result) -> sae.Result:
    """Counts of high-scoring schools, divided by the counties' sizes."""
    estimates = totals.estimates
    if estimates.index.nlevels > 1:
        estimates = estimates.xs(1.0, level="high")
    return replace(
        totals, estimates=estimates[["estimate", "se", "lower", "upper"]].div(schools.SIZES, axis=0)
    )


def table(data: dict[str, Any], seed: int) -> sae.Result:
    """The coherent table, summed over the levels."""
    return as_shares(
        sae.aggregate(sae.table(**table_arguments(data)).fit(seed=seed, **FIT), ["county", "high"])
    )


def raking(data: dict[str, Any], _seed: int) -> sae.Result:
    """Its cells have no joint draws, so their sums have no interval."""
    fit = sae.baselines.generalised_raking(**table_arguments(data))
    sums = fit.estimates.groupby(["county", "high"])[["estimate"]].sum()
    return as_shares(replace(fit, estimates=sums.assign(se=np.nan, lower=np.nan, upper=np.nan)))


LOGIT: dict[str, Any] = {"transform": "logit", "effective_size": "high_size"}
KNOWN: dict[str, Any] = {"transition": {"third": MATRIX}, "population_labels": "true"}
SOURCES = {
    "Nothing": {
        "`direct`": lambda data, _: sae.baselines.direct("high", data["survey"], area="county")
    },
    "Meals from a second survey of 4 schools a county": {
        "`fay_herriot`": lambda data, _: sae.baselines.fay_herriot(**AREA, data=data["areas"]),
        "`ybarra_lohr`": lambda data, _: sae.baselines.ybarra_lohr(**AREA, data=data["areas"]),
        "`area_level`, logit": partial(area_level, **LOGIT),
    },
    "Every school's third of meals, masked": {"`masked_area_level`, logit": masked},
    "True thirds in a register, misclassified ones in the survey": {
        "`nested_error`": lambda data, _: sae.baselines.nested_error(**unit_arguments(data)),
        "`mc_simex`": lambda data, seed: sae.baselines.mc_simex(
            **unit_arguments(data), **KNOWN, seed=seed, simulations=20
        ),
        "`unit_level`, Bernoulli": lambda data, seed: sae.unit_level(
            **unit_arguments(data), **KNOWN, family="bernoulli"
        ).fit(seed=seed, **FIT),
    },
    "Census margins and state totals by school level": {
        "`generalised_raking`": raking,
        "`table`": table,
    },
    "A register, and selective big data on most schools": {
        "`calibrated_knn`": lambda data, seed: as_shares(neighbours(data["big"], seed))
    },
}


def scoreboard(card: Card) -> None:
    """Write the table into the zoo's index, and its headline into the README."""
    estimators = {name: estimator for some in SOURCES.values() for name, estimator in some.items()}
    options = card.options("scoreboard", 40, SEED)
    study = sae.studies.run(draw, estimators, **options)
    scores = study.table.set_index("estimator")
    board = (
        pd.DataFrame(
            {
                "Beside the survey": {
                    name: source for source, some in SOURCES.items() for name in some
                },
                "MSE over direct": with_error(
                    study.relative("`direct`").set_index("estimator"), "ratio"
                ),
                "Coverage": scores["coverage"].round(2),
                "Failed": scores["failed"],
            }
        )
        .loc[list(estimators)]
        .rename_axis("Estimator")
    )
    card.write("scoreboard", f"Seed {SEED}, {options['replicates']} replicates.", board)
    headline = board[board.index.str.contains("direct|level|table|knn")].drop(columns="Failed")
    Card(Path(__file__).parent.parent / "README.md", card.tiny).write("scoreboard", headline)


if __name__ == "__main__":
    scoreboard(card_beside(__file__))
