"""Simulation-based calibration of the masked model, with each hierarchy written out afresh."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from models.masked_area_level.simulation import LEVELS, SEED, fit, release
from models.zoo import Card
from saeme_pymc.studies import Trial

AREAS = 20
SHARES = [0.5, 0.3, 0.2]
NOISY = ["z[b]", "z[c]", "x"]


def _normal(mu: float, sigma: float) -> dict[str, Any]:
    return {"dist": "Normal", "mu": mu, "sigma": sigma}


def _uniform(lower: float, upper: float) -> dict[str, Any]:
    return {"dist": "Uniform", "lower": lower, "upper": upper}


COMMON = {
    "Intercept": _normal(0, 1),
    "z[b]": _normal(0, 3),
    "z[c]": _normal(0, 3),
    "sigma_area": _uniform(0.05, 0.6),
}
# These keep normally distributed shares between 0 and 1.
BY_AREA = COMMON | {
    "x": _normal(0, 1),
    "x~Intercept": _normal(0, 1),
    "x~sigma": _uniform(0.1, 0.4),
    **{f"{name}~Intercept": _normal(0.3, 0.02) for name in NOISY[:2]},
    **{f"{name}~sigma": _uniform(0.04, 0.09) for name in NOISY[:2]},
}


def _from_priors(rng: np.random.Generator, priors: dict[str, Any]) -> dict[str, float]:
    return {
        name: rng.normal(p["mu"], p["sigma"]) if "mu" in p else rng.uniform(p["lower"], p["upper"])
        for name, p in priors.items()
    }


def _lkj(rng: np.random.Generator) -> np.ndarray:
    """An LKJ(2) correlation matrix, whose density is its determinant, by rejection."""
    while True:
        upper = np.triu(rng.uniform(-1, 1, (3, 3)), 1)
        if rng.random() < np.linalg.det(matrix := upper + upper.T + np.eye(3)):
            return matrix


def _trial(
    rng: np.random.Generator, true: dict[str, float], records: pd.DataFrame, alpha: float | None
) -> Trial:
    columns = records.assign(**{"z[b]": records["z"] == "b", "z[c]": records["z"] == "c"})
    slopes = pd.Series(true).filter(NOISY)
    theta = columns.groupby("area")[slopes.index].mean() @ slopes
    theta += rng.normal(true["Intercept"], true["sigma_area"], AREAS)
    areas = pd.DataFrame({"area": range(AREAS), "y": rng.normal(theta, 0.2), "y_var": 0.04})
    areas.loc[AREAS - 1, "y"] = np.nan
    parameters = {name: value for name, value in true.items() if "~" not in name}
    return Trial(release(rng, areas, records, 0.7, alpha), theta.iloc[[0, -1]], parameters)


def common(rng: np.random.Generator, size: int) -> Trial:
    """Every record's category is drawn with the same shares."""
    area = np.repeat(np.arange(AREAS), size)
    records = pd.DataFrame({"area": area, "z": rng.choice(LEVELS, len(area), p=SHARES)})
    return _trial(rng, _from_priors(rng, COMMON), records, None)


def by_area(rng: np.random.Generator, size: int = 100) -> Trial:
    """Normal true shares and means, turned into records that have them."""
    true = _from_priors(rng, BY_AREA)
    centre, spread = (np.array([true[f"{n}~{p}"] for n in NOISY]) for p in ("Intercept", "sigma"))
    b, c, x = rng.multivariate_normal(centre, _lkj(rng) * np.outer(spread, spread), AREAS).T
    place = (np.arange(size) + 0.5) / size
    z = np.where(place < b[:, None], "b", np.where(place < (b + c)[:, None], "c", "a"))
    within = rng.normal(0, 2, (AREAS, size))
    values = x[:, None] + within - within.mean(axis=1, keepdims=True)
    area = np.repeat(np.arange(AREAS), size)
    return _trial(rng, true, pd.DataFrame({"area": area, "z": z.ravel(), "x": values.ravel()}), 1.0)


def calibration(card: Card) -> None:
    """Each form of the likelihood, and one model that is wrong on purpose."""
    given = partial(fit, priors=COMMON, shares={"z": SHARES})
    pairs = {
        "Shares by area, with noise addition": (partial(by_area), partial(fit, priors=BY_AREA)),
        "Common shares, exact sum, 4 records": (partial(common, size=4), given),
        "Common shares, normal form, 15 records": (partial(common, size=15), given),
        "Wrong on purpose: masking ignored": (partial(common, size=4), partial(given, believed=0)),
    }
    checks = {}
    for i, (name, pair) in enumerate(pairs.items()):
        options = card.options(f"calibration {i}", 400, SEED)
        checks[name] = sae.studies.calibrate(*pair, **options)
    card.write_calibration(checks, SEED)
