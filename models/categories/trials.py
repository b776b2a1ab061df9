"""Clustered samples of real populations whose outcome is one of several categories."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.accuracy.trials import population
from saeme_pymc.studies import Study, Trial

FIT: dict[str, Any] = {"draws": 400, "tune": 200, "chains": 2, "cores": 1, "progress": False}
DESIGN = sae.Design(weight="weight", cluster="cluster", cluster_size="cluster_size")
BINARY = "Separate binary fits"


class Case(NamedTuple):
    """A population with the columns ``area``, ``cluster`` and ``y``, and how it is sampled."""

    units: pd.DataFrame
    formula: str
    above: list[str]  # the categories of a ratio
    below: list[str]
    sampling: dict[str, Any]

    @property
    def ratio(self) -> str:
        """As ``derive`` takes it."""
        return f"({' + '.join(self.above)}) / ({' + '.join(self.below)})"


_BANDS = {
    "injuries": ([-1, 0, 1, 2, 4], ["none", "possible", "slight", "grave"]),
    "ratings": ([0, 2, 3, 4, 5], ["poor", "fair", "good", "best"]),
    "scores": ([0, 550, 750, 1000], ["low", "middle", "high"]),
}
NAMES = list(_BANDS)


@cache
def case(name: str) -> Case:
    """Four of eight units in each of eight clusters an area, drawn with unequal chances."""
    units, (edges, labels) = population(name), _BANDS[name]
    units = units.assign(y=pd.cut(units["y"], edges, labels=labels))
    units = units.assign(t=pd.qcut(units["t"], 5, labels=False, duplicates="drop"))
    sampling = {"size": 8, "within": 4, "cluster_chance": "chance"}
    return Case(units, "y ~ a + b + t", labels[-1:], labels[-2:], sampling)


def sampled(rng: np.random.Generator, found: Case) -> Trial:
    """The truth is each category's share of each area."""
    units = found.units
    draw = sae.studies.repeated_samples(
        units.assign(one=1.0), outcome="one", area="area", cluster="cluster", **found.sampling
    )
    truth = units.groupby("area")["y"].value_counts(normalize=True, sort=False)
    return Trial(draw(rng).data, truth.set_axis(pd.MultiIndex.from_tuples(truth.index)))


def _census(found: Case) -> sae.Population:
    """It names no clusters, as a real one does not."""
    columns = ["area", *found.formula.split("~")[1].replace("+", " ").split()]
    cells = found.units.groupby(columns, observed=True).size().reset_index(name="people")
    return sae.Population(cells, count="people")


def joint(sample: pd.DataFrame, seed: int, found: Case, family: Any) -> sae.Result:
    """One fit of all the categories."""
    options = {"area": "area", "population": _census(found), "design": DESIGN, "family": family}
    return sae.unit_level(found.formula, sample, **options).fit(seed=seed, **FIT)


def separate(sample: pd.DataFrame, seed: int, found: Case) -> sae.Result:
    """Each category against the rest."""
    fits = {
        label: joint(sample.assign(y=sample["y"] == label), seed, found, "bernoulli")
        for label in sample["y"].cat.categories
    }
    table = pd.concat({label: fit.estimates for label, fit in fits.items()}, names=["y"])
    converged = all(fit.converged for fit in fits.values())
    return sae.Result(BINARY, "y", table.swaplevel(), table[:0], 0.95, converged=converged)


def direct(sample: pd.DataFrame, _seed: int) -> sae.Result:
    """The survey's own shares."""
    found = sae.baselines.direct("y", sample, area="area", weight="weight", cluster="cluster")
    table = found.estimates.rename(lambda label: label.removeprefix("y_"), level=1)
    return replace(found, estimates=table)


def ratio_covered(trial: Trial, result: sae.Result, found: Case) -> float:
    """The share of areas whose true ratio is in its interval, among those that have one."""
    if result.idata is None:
        return np.nan
    shares, table = trial.truth.unstack(), sae.derive(result, found.ratio).estimates.dropna()
    truth = (shares[found.above].sum(axis=1) / shares[found.below].sum(axis=1))[table.index]
    return float(truth.between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean())


def odds_refuted(_trial: Trial, result: sae.Result) -> float:
    """Whether an ordinal fit warned of its odds."""
    if "proportional_odds" not in result.tables:
        return np.nan
    return any(note.code == "odds_not_proportional" for note in result.warnings)


def study_of(found: Case, **options: Any) -> Study:
    """The ordinal model is tried only where the categories have an order."""
    families = ["categorical", "ordinal"][: 1 + found.units["y"].cat.ordered]
    estimators: dict[str, Callable[..., sae.Result]] = {
        "Direct": direct,
        BINARY: partial(separate, found=found),
        **{name.capitalize(): partial(joint, found=found, family=name) for name in families},
    }
    measures = {"ratio": partial(ratio_covered, found=found), "odds": odds_refuted}
    return sae.studies.run(partial(sampled, found=found), estimators, measures=measures, **options)


def summary(study: Study) -> pd.DataFrame:
    """By estimator. The ratio of mean squared errors is paired by sample."""
    records, fits = study.records, study.fits.groupby("estimator", sort=False)
    squares = (records["estimate"] - records["truth"]) ** 2
    errors = squares.groupby([records["replicate"], records["estimator"]]).mean().unstack()
    ratios = errors.mean() / errors[BINARY].mean()
    spread = (errors - np.outer(errors[BINARY], ratios)).sem() / errors[BINARY].mean()
    inside = records["truth"].between(records["lower"] - 1e-9, records["upper"] + 1e-9)
    by_category = inside.groupby(
        [records["estimator"], records["label"].str.split(" / ").str[-1]]
    ).mean()
    table = {
        "MSE over the binary fits'": ratios.map("{:.3f}".format) + spread.map(" ± {:.3f}".format),
        "Coverage of shares": inside.groupby(records["estimator"]).mean(),
        "Of the worst category": by_category.groupby(level=0).min(),
        "Of the ratio": fits["ratio"].mean(),
        "Warned of its odds": fits["odds"].mean(),
        "Converged": fits["converged"].mean(),
        "Failed": fits["error"].agg(lambda errors: (errors != "").sum()),
    }
    return pd.DataFrame(table).loc[study.fits["estimator"].unique()].rename_axis("Estimator")
