"""Simulation-based calibration of the count likelihoods, each written out afresh."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import saeme_pymc as sae
from models.area_level.calibration import from_priors, half_normal, normal
from models.poststratification.simulation import FIT, SEED
from models.zoo import Card
from saeme_pymc.studies import Trial

AREAS, UNITS, KINDS = 9, 24, 6
KEPT = 0.85  # the chance that a category is written correctly
ERROR = 0.5  # the standard deviation of the noisy covariate's error

# Kinds are crossed with the areas, and halves are nested in them. The sample lacks the last area
# and the last kind.
_PLACE = np.tile(np.arange(UNITS), AREAS)
FRAME = pd.DataFrame({
    "area": np.repeat(np.arange(AREAS), UNITS),
    "half": _PLACE // KINDS % 2,
    "kind": _PLACE % KINDS,
})  # fmt: skip
SAMPLED = (_PLACE < UNITS // 2) & (FRAME["area"] < AREAS - 1) & (FRAME["kind"] < KINDS - 1)

COMMON = {
    "Intercept": normal(0, 0.7),
    "sigma_area": half_normal(0.5),
    "sigma_kind": half_normal(0.5),
    "sigma_area:half": half_normal(0.4),
}
OF_TERM = {
    "x": {"x": normal(0, 0.5)},
    "mc(x)": {"x[1]": normal(0, 1)},
    f"me(x, se={ERROR})": {
        "x": normal(0, 0.5),
        "x~Intercept": normal(0, 0.5),
        "x~sigma": {"dist": "Uniform", "lower": 0.7, "upper": 1.3},
        "x~sigma_area": half_normal(0.3),
    },
}
EXACT, MISCLASSIFIED, NOISY = OF_TERM


def binomial(rng: np.random.Generator, link: np.ndarray, size: np.ndarray, _: float) -> np.ndarray:
    """Successes."""
    return rng.binomial(size, expit(link))


def beta_binomial(
    rng: np.random.Generator, link: np.ndarray, size: np.ndarray, spread: float
) -> np.ndarray:
    """Each unit has a probability of its own."""
    return rng.binomial(size, rng.beta(expit(link) / spread**2, expit(-link) / spread**2))


def poisson(rng: np.random.Generator, link: np.ndarray, size: np.ndarray, _: float) -> np.ndarray:
    """Events."""
    return rng.poisson(size * np.exp(link))


def negative_binomial(
    rng: np.random.Generator, link: np.ndarray, size: np.ndarray, spread: float
) -> np.ndarray:
    """Each unit's rate is multiplied by a gamma variable with mean 1."""
    return rng.poisson(size * np.exp(link) * rng.gamma(spread**-2, spread**2, len(link)))


class Case(NamedTuple):
    """A family, by the function that generates it, and the form of the covariate."""

    family: Callable[[np.random.Generator, np.ndarray, np.ndarray, float], np.ndarray]
    term: str

    @property
    def priors(self) -> dict[str, Any]:
        """For both generating and fitting."""
        overdispersed = self.family in (beta_binomial, negative_binomial)
        own = {"overdispersion": half_normal(0.5)} if overdispersed else {}
        return COMMON | OF_TERM[self.term] | own


def _covariate(
    rng: np.random.Generator, term: str, true: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Its part of the linear predictor, and its values as they are written."""
    if term == MISCLASSIFIED:
        x = rng.integers(2, size=len(FRAME))
        return true["x[1]"] * x, np.where(rng.random(len(x)) < KEPT, x, 1 - x)
    if term == NOISY:
        centres = rng.normal(true.pop("x~Intercept"), true.pop("x~sigma_area"), AREAS)
        w = rng.normal(centres[FRAME["area"]], rng.uniform(0.7, 1.3))
        return true["x"] * w, rng.normal(w, ERROR)
    exact = rng.normal(size=len(FRAME))
    return true["x"] * exact, exact


def draw(rng: np.random.Generator, case: Case) -> Trial:
    """The truth is the ratio in half of a sampled area, and in half of the unsampled one."""
    true = from_priors(rng, {name: p for name, p in case.priors.items() if name != "x~sigma"})
    part, written = _covariate(rng, case.term, true)
    link = true["Intercept"] + part + rng.normal(0, true["sigma_area"], AREAS)[FRAME["area"]]
    link += rng.normal(0, true["sigma_kind"], KINDS)[FRAME["kind"]]
    link += rng.normal(0, true["sigma_area:half"], (AREAS, 2))[FRAME["area"], FRAME["half"]]
    size = rng.integers(2, 9, len(FRAME))
    counts = case.family(rng, link, size, true.get("overdispersion", 0))
    units = FRAME.assign(x=written, size=size, y=counts)
    sums = units.groupby(["area", "half"])[["y", "size"]].sum().iloc[[0, -1]]
    data = {"sample": units[SAMPLED], "population": units.drop(columns="y")}
    return Trial(data, sums["y"] / sums["size"], true)


def fit(data: dict[str, Any], seed: int, case: Case) -> sae.Result:
    """The same hierarchy, poststratified by area and half."""
    size = "trials" if case.family in (binomial, beta_binomial) else "exposure"
    options: dict[str, Any] = {size: "size", "family": case.family.__name__, "priors": case.priors}
    if case.term != EXACT:
        options["population_labels"] = "observed"
    if case.term == MISCLASSIFIED:
        matrix = [[KEPT, 1 - KEPT], [1 - KEPT, KEPT]]
        options |= {"transition": {"x": matrix}, "shares": "uniform"}
    formula = f"y ~ {case.term} + (1 | kind) + (1 | area:half)"
    result = sae.unit_level(formula, **data, area="area", **options).fit(seed=seed, **FIT)
    return sae.poststratify(result, data["population"], by=["area", "half"])


def _without_overdispersion(rng: np.random.Generator) -> Trial:
    trial = draw(rng, Case(negative_binomial, EXACT))
    known = {name: value for name, value in trial.parameters.items() if name != "overdispersion"}
    return Trial(trial.data, trial.truth, known)


def calibration(card: Card) -> None:
    """Every count family, and one model that is wrong on purpose."""
    cases = {
        "Negative binomial": Case(negative_binomial, EXACT),
        "Binomial with mc": Case(binomial, MISCLASSIFIED),
        "Beta-binomial": Case(beta_binomial, EXACT),
        "Poisson with me": Case(poisson, NOISY),
    }
    pairs: dict[str, Any] = {
        name: (partial(draw, case=case), partial(fit, case=case)) for name, case in cases.items()
    }
    pairs["Wrong on purpose: overdispersion ignored"] = (
        _without_overdispersion,
        partial(fit, case=Case(poisson, EXACT)),
    )
    checks = {
        name: sae.studies.calibrate(*pair, **card.options(f"calibration {i}", 100, SEED))
        for i, (name, pair) in enumerate(pairs.items())
    }
    card.write_calibration(checks, SEED)
