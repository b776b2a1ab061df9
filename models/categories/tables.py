"""Tables of real populations, with a covariate of their areas from another source."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.categories.trials import FIT
from models.coherent_tables.populations import survey
from saeme_pymc.studies import Study, Trial

NAMES = ["schools", "colleges"]
RAKING = "Generalised raking"
_NOISE = 0.6  # of the covariate's spread between the areas


class Case(NamedTuple):
    """The true counts by area, group and category, and each area's covariate."""

    truth: pd.Series
    covariate: pd.Series
    fraction: float


def case(name: str) -> Case:
    """Bands of score by county with free meals, and of earnings by state with an earlier year's."""
    if name == "schools":
        units = sae.datasets.load("schools").rename(columns={"county": "area", "level": "group"})
        units = units.assign(band=pd.cut(units["score"], [0, 500, 650, 800, 1000], labels=False))
        return of_units(units, units.groupby("area")["meals"].mean(), 0.2)
    units = sae.datasets.load("college_earnings").rename(
        columns={"state": "area", "degree": "group"}
    )
    first, last = (units[units["year"] == year] for year in units["year"].agg(["min", "max"]))
    last = last.assign(band=pd.qcut(last["earnings"], 4, labels=False))
    return of_units(last, np.log(first["earnings"]).groupby(first["area"]).mean(), 0.2)


def of_units(units: pd.DataFrame, covariate: pd.Series, fraction: float) -> Case:
    """The areas with at least 25 units."""
    units = units[units.groupby("area")["band"].transform("size") >= 25]
    counts = units.groupby(["area", "group", "band"]).size()
    truth = counts.reindex(pd.MultiIndex.from_product(counts.index.levels), fill_value=0)
    return Case(truth, covariate[truth.index.unique("area")], fraction)


def sampled(rng: np.random.Generator, found: Case) -> Trial:
    """A simple sample of each area, and a noisy reading of its covariate."""
    error = _NOISE * found.covariate.std()
    read = found.covariate + rng.normal(0, error, len(found.covariate))
    areas = pd.DataFrame({"x": found.covariate, "read": read, "error": error}).reset_index()
    return Trial((survey(found.truth, found.fraction, rng), areas), found.truth)


def _raking(data: tuple[dict[str, Any], pd.DataFrame], _seed: int) -> sae.Result:
    return sae.baselines.generalised_raking(**data[0])


def _model(data: tuple[dict[str, Any], pd.DataFrame], seed: int, formula: str | None) -> sae.Result:
    options = {} if formula is None else {"covariates": data[1], "formula": formula}
    return sae.table(**data[0], **options).fit(seed=seed, **FIT)


def study_of(found: Case, **options: Any) -> Study:
    """Raking, and the model in three forms."""
    formulas = {"No covariate": None, "Exact": "~ x", "Noisy": "~ me(read, se=error)"}
    models = {name: partial(_model, formula=formula) for name, formula in formulas.items()}
    return sae.studies.run(partial(sampled, found=found), {RAKING: _raking, **models}, **options)


def summary(study: Study) -> pd.DataFrame:
    """The smallest cells are the lowest quarter of those that have anybody."""
    records = study.records[study.records["truth"] > 0]
    squares = (records["estimate"] - records["truth"]) ** 2
    smallest = records["truth"] <= records["truth"].quantile(0.25)
    inside = records["truth"].between(records["lower"] - 1e-9, records["upper"] + 1e-9)
    table = {}
    for heading, rows in {"Smallest cells": smallest, "All cells": records["truth"] > 0}.items():
        errors = (
            squares[rows].groupby([records["replicate"], records["estimator"]]).mean().unstack()
        )
        ratios = errors.mean() / errors[RAKING].mean()
        spread = (errors - np.outer(errors[RAKING], ratios)).sem() / errors[RAKING].mean()
        table[heading] = ratios.map("{:.2f}".format) + spread.map(" ± {:.2f}".format)
    table["Coverage"] = inside.groupby(records["estimator"]).mean()
    table["Converged"] = study.fits.groupby("estimator")["converged"].mean()
    return pd.DataFrame(table).loc[study.fits["estimator"].unique()[1:]].rename_axis("Covariate")
