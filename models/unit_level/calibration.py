"""Simulation-based calibration of the unit-level likelihoods, each written out afresh."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.special import expit, softmax

import saeme_pymc as sae
from models import schools
from models.area_level.calibration import AREAS, GRID, bym2, from_priors, half_normal, normal
from models.unit_level.simulation import FIT, SEED
from models.zoo import Card
from saeme_pymc.studies import Trial

UNITS, SAMPLED = 30, 8
MATRIX = np.array([[0.85, 0.15], [0.25, 0.75]])
COMMON = {"Intercept": normal(0, 1), "sigma_area": half_normal(0.7)}
MIXTURE = COMMON | {
    "z[1]": normal(2, 1),
    "sigma_unit": half_normal(1),
    "sigma_share": half_normal(0.5),
}
BINARY = COMMON | {"z[1]": normal(0, 1)}
NOISY = COMMON | {
    "w": normal(0, 1),
    "w~Intercept": normal(0, 0.5),
    "w~sigma": {"dist": "Uniform", "lower": 0.7, "upper": 1.3},
    "w~sigma_area": half_normal(0.5),
}
AREA = np.repeat(np.arange(AREAS), UNITS)


def _trial(units: pd.DataFrame, true: dict[str, float], register: list[str]) -> Trial:
    """The last area is not sampled."""
    sample = units[(np.arange(len(units)) % UNITS < SAMPLED) & (AREA < AREAS - 1)]
    data = {"sample": sample, "population": units[["area", *register]]}
    return Trial(data, units.groupby("area")["y"].mean().iloc[[0, -1]], true)


def _observe(rng: np.random.Generator, true: np.ndarray, matrix: np.ndarray) -> pd.Categorical:
    return schools.misclassify(rng, pd.Series(pd.Categorical(true, [0, 1])), matrix)


def mixture(rng: np.random.Generator) -> Trial:
    """An unknown matrix, shares that differ by area, and a population with observed labels."""
    true = from_priors(rng, MIXTURE)
    right = [next(p for p in rng.beta(8, 2, 100) if p >= 0.5) for _ in range(2)]
    ratios = rng.normal(rng.normal(0, 1.5), true.pop("sigma_share"), AREAS)
    x = (rng.random(len(AREA)) < softmax(np.outer(ratios, helmert(2)), axis=1)[AREA, 1]).astype(int)
    z = _observe(rng, x, np.array([[right[0], 1 - right[0]], [1 - right[1], right[1]]]))
    mean = true["Intercept"] + true["z[1]"] * x + rng.normal(0, true["sigma_area"], AREAS)[AREA]
    return _trial(
        pd.DataFrame({"area": AREA, "z": z, "y": rng.normal(mean, true["sigma_unit"])}), true, ["z"]
    )


def fit_mixture(data: dict[str, Any], seed: int, formula: str = "y ~ mc(z)") -> sae.Result:
    """Fitted without the population, whose shares the generating model does not condition on."""
    priors: dict[str, Any] = MIXTURE | {
        "transition[z]": {"dist": "Dirichlet", "a": [[8, 2], [2, 8]]}
    }
    if "mc" not in formula:
        priors = {name: priors[name] for name in (*COMMON, "z[1]", "sigma_unit")}
    model = sae.unit_level(formula, data["sample"], area="area", priors=priors, robust=False)
    return model.fit(seed=seed, **FIT).predict(data["population"], population_labels="observed")


def binary(rng: np.random.Generator) -> Trial:
    """A binary outcome with a known matrix and a spatial effect."""
    true = from_priors(rng, BINARY) | {"spatial_share": rng.random()}
    x, effects = (
        rng.integers(2, size=len(AREA)),
        true["sigma_area"] * bym2(rng, true["spatial_share"]),
    )
    y = rng.random(len(AREA)) < expit(true["Intercept"] + true["z[1]"] * x + effects[AREA])
    return _trial(
        pd.DataFrame({"area": AREA, "z": _observe(rng, x, MATRIX), "y": 1.0 * y}), true, ["z"]
    )


def binary_noisy(rng: np.random.Generator) -> Trial:
    """A binary outcome with a noisy covariate that has area effects of its own."""
    true = from_priors(rng, {name: prior for name, prior in NOISY.items() if name != "w~sigma"})
    centres = rng.normal(true.pop("w~Intercept"), true.pop("w~sigma_area"), AREAS)
    w = rng.normal(centres[AREA], rng.uniform(0.7, 1.3))
    link = true["Intercept"] + true["w"] * w + rng.normal(0, true["sigma_area"], AREAS)[AREA]
    y = rng.random(len(AREA)) < expit(link)
    return _trial(pd.DataFrame({"area": AREA, "w": rng.normal(w, 0.6), "y": 1.0 * y}), true, ["w"])


def fit_binary(data: dict[str, Any], seed: int, formula: str, **options: Any) -> sae.Result:
    """The Bernoulli family, for a population with observed covariates."""
    model = sae.unit_level(
        formula, **data, area="area", family="bernoulli", population_labels="observed", **options
    )
    return model.fit(seed=seed, **FIT)


def calibration(card: Card) -> None:
    """Both families, and one model that is wrong on purpose."""
    known = {"transition": {"z": MATRIX}, "shares": "uniform", "neighbours": GRID, "priors": BINARY}
    pairs: dict[str, Any] = {
        "Gaussian, matrix unknown": (mixture, fit_mixture),
        "Bernoulli with mc and neighbours": (
            binary,
            partial(fit_binary, formula="y ~ mc(z)", **known),
        ),
        "Bernoulli with me": (
            binary_noisy,
            partial(fit_binary, formula="y ~ me(w, se=0.6)", priors=NOISY),
        ),
        "Wrong on purpose: errors ignored": (mixture, partial(fit_mixture, formula="y ~ C(z)")),
    }
    checks = {
        name: sae.studies.calibrate(*pair, **card.options(f"calibration {i}", 500, SEED))
        for i, (name, pair) in enumerate(pairs.items())
    }
    card.write_calibration(checks, SEED)
