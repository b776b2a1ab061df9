"""Simulation-based calibration of the area-level likelihoods, each written out afresh."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import saeme_pymc as sae
from models.area_level.simulation import FIT, SEED
from models.zoo import Card
from saeme_pymc.studies import Trial

AREAS = 16
GRID = [
    (i, j) for i in range(AREAS) for j in range(i) if (i - j, i % 4 > 0) == (1, True) or i - j == 4
]


def normal(mu: float, sigma: float) -> dict[str, Any]:
    """A normal prior."""
    return {"dist": "Normal", "mu": mu, "sigma": sigma}


def half_normal(sigma: float) -> dict[str, Any]:
    """A half-normal prior."""
    return {"dist": "HalfNormal", "sigma": sigma}


def from_priors(rng: np.random.Generator, priors: dict[str, Any]) -> dict[str, float]:
    """One draw of each parameter."""
    values = {
        name: rng.normal(prior.get("mu", 0), prior["sigma"]) for name, prior in priors.items()
    }
    return {name: value if "mu" in priors[name] else abs(value) for name, value in values.items()}


def bym2(rng: np.random.Generator, share: float) -> np.ndarray:
    """Effects of variance about 1 on the 4 × 4 grid, through the dense pseudo-inverse."""
    touching = np.zeros((AREAS, AREAS))
    touching[tuple(np.array(GRID).T)] = 1
    touching += touching.T
    cov = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching)
    cov /= np.exp(np.log(cov.diagonal()).mean())
    return rng.multivariate_normal(np.zeros(AREAS), share * cov + (1 - share) * np.eye(AREAS))


def _priors(transform: str | None) -> dict[str, Any]:
    unit = 0.07 if transform == "arcsine" else 0.5  # keeps the angle inside its range
    return {
        "Intercept": normal(np.pi / 4 * (transform == "arcsine"), unit),
        "x": normal(0, unit),
        "sigma_area": half_normal(unit),
        "x~Intercept": normal(0, 0.3),
        "x~sigma": half_normal(1),
    }


def draw(
    rng: np.random.Generator,
    transform: str | None = None,
    heavy_tails: bool = False,
    neighbours: Any = None,
) -> Trial:
    """Data from the hierarchy, under the priors that the fit is given."""
    true = from_priors(rng, _priors(transform))
    x = rng.normal(true.pop("x~Intercept"), true.pop("x~sigma"), AREAS)
    effects = rng.standard_t(4, AREAS) / 2**0.5 if heavy_tails else rng.normal(size=AREAS)
    if neighbours:
        true["spatial_share"] = rng.random()
        effects = bym2(rng, true["spatial_share"])
    link = true["Intercept"] + true["x"] * x + true["sigma_area"] * effects
    size, variance = 40, np.full(AREAS, 0.1)
    if transform == "log":
        theta = np.exp(link)
        y = theta * rng.lognormal(-np.log1p(variance) / 2, np.log1p(variance) ** 0.5)
        variance = variance * y**2
    elif transform == "logit":
        theta = expit(link)
        y = rng.binomial(size, theta) / size
    elif transform == "arcsine":
        theta, y = np.sin(link) ** 2, np.sin(rng.normal(link, 0.5 / size**0.5)) ** 2
    else:
        theta, y = link, rng.normal(link, variance**0.5)
    y[-1] = np.nan
    columns = {"y": y, "y_var": variance, "size": size, "x": rng.normal(x, 0.5)}
    table = pd.DataFrame({"area": range(AREAS), **columns})
    return Trial(table, pd.Series(theta).iloc[[0, -1]], true)


def fit(
    table: pd.DataFrame, seed: int, formula: str = "y ~ me(x, se=0.5)", **options: Any
) -> sae.Result:
    """The model under the fixed priors."""
    transform = options.get("transform")
    precision = (
        {"effective_size": "size"}
        if transform in ("logit", "arcsine")
        else {"sampling_var": "y_var"}
    )
    priors = {
        name: prior
        for name, prior in _priors(transform).items()
        if "me(" in formula or "~" not in name
    }
    model = sae.area_level(formula, table, area="area", priors=priors, **precision, **options)
    return model.fit(seed=seed, **FIT)


def calibration(card: Card) -> None:
    """Every likelihood and effect, and one model that is wrong on purpose."""
    forms: dict[str, dict[str, Any]] = {
        "Structural errors": {},
        "Log": {"transform": "log"},
        "Arcsine": {"transform": "arcsine"},
        "Logit with neighbours": {"transform": "logit", "neighbours": GRID},
        "Heavy tails": {"heavy_tails": True},
    }
    pairs = {name: (partial(draw, **form), partial(fit, **form)) for name, form in forms.items()}
    pairs["Wrong on purpose: errors ignored"] = (partial(draw), partial(fit, formula="y ~ x"))
    checks = {
        name: sae.studies.calibrate(*pair, **card.options(f"calibration {i}", 150, SEED))
        for i, (name, pair) in enumerate(pairs.items())
    }
    card.write_calibration(checks, SEED)
