"""Regression coefficients in the data's units, over raw variables that NUTS finds easy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Floats, Tensor
from saeme_pymc.building.distributions import prior_variable
from saeme_pymc.building.laws import Law, RoughPosterior, add_variable
from saeme_pymc.building.priors import Prior, Priors
from saeme_pymc.building.shrinkage import horseshoe, ridge_hint
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Information, RoughFit

_WIDTH = 5.0  # a covariate's standard deviation may move the outcome by this many of its own
_FLAT = 1e4  # a flat prior is a normal this many times wider than the default
_LOCATION_AND_SCALE = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
}


def coefficients(
    name: str, labels: Sequence[str], rough: RoughFit, priors: Priors, in_paper: bool
) -> Tensor:
    """A vector of coefficients with independent priors, by default scaled to the data.

    The rough fit centres and rotates the raw variables, which changes the sampler's speed but
    not the posterior.
    """
    chosen = _choose_priors(labels, rough, priors, in_paper)
    uncentre = np.eye(len(labels))  # from the intercept at the mean covariates to the plain one
    for j, prior in enumerate(chosen):
        if "at" in prior:
            uncentre[j] = np.where(np.arange(len(labels)) == j, 1, -rough.matrix.mean(axis=0))
            centre = dict(zip(labels, rough.matrix.mean(axis=0).tolist(), strict=True))
            priors.centres[labels[j]] = centre | {labels[j]: 1.0}
    root, aim, shift = rough.information or _least_squares(rough)
    weighted = root @ uncentre
    lengths = np.maximum(np.linalg.norm(weighted, axis=0), 1e-100)
    guess = np.linalg.lstsq(weighted / lengths, aim, rcond=None)[0] / lengths

    normal = np.array([prior["dist"] == "Normal" for prior in chosen])
    total: Tensor = 0.0
    shrunk = np.array([prior["dist"] == "Horseshoe" for prior in chosen])
    if shrunk.any():
        others = np.linalg.qr(weighted[:, ~shrunk])[0]
        hint = ridge_hint(weighted[:, shrunk] - others @ (others.T @ weighted[:, shrunk]), aim)
        alone = _precision_alone(rough, "Intercept" in labels)[shrunk] ** 0.5
        names = [label for label, flag in zip(labels, shrunk, strict=True) if flag]
        widths = np.array([prior["sigma"] for prior in chosen if prior["dist"] == "Horseshoe"])
        values = horseshoe(f"{name}_raw_shrunk", names, 1 / alone, widths, hint, priors)
        total, guess[shrunk] = values @ uncentre[:, shrunk].T, 0.0
        shift = shift - values @ weighted[:, shrunk].T
    for j in np.flatnonzero(~normal & ~shrunk).tolist():
        value = one_coefficient(f"{name}_raw_{j}", chosen[j], guess[j], 1 / lengths[j], priors)
        total = total + value * uncentre[:, j]
    if not normal.any():
        return total
    mu = np.array([prior["mu"] for prior in chosen if prior["dist"] == "Normal"])
    sigma = np.array([prior["sigma"] for prior in chosen if prior["dist"] == "Normal"])
    rest = aim - weighted[:, ~normal] @ guess[~normal] - weighted[:, normal] @ mu
    # Rotated by the singular vectors, the prior stays independent and the posterior becomes so.
    left, sizes, rotation = np.linalg.svd(weighted[:, normal] * sigma, full_matrices=False)
    sharpness = np.hypot(1, sizes)
    centre = sizes * (left.T @ rest) / sharpness
    law = _normals(-centre, sharpness)
    if any(prior.get("is_flat") for prior in chosen):
        law = replace(law, title="Flat", draw=None)  # a draw would show only the stand-in's width
    elif not isinstance(shift, float):
        moved = shift @ (left * sizes / sharpness)
        law = replace(law, guide=RoughPosterior(moved, pt.as_tensor(np.ones(len(sizes)))))
    raw = add_variable(f"{name}_raw", law)
    loadings = uncentre[:, normal] @ (sigma[:, None] * rotation.T / sharpness)
    return total + raw @ loadings.T + (uncentre[:, normal] @ mu + centre @ loadings.T)


def _least_squares(rough: RoughFit) -> Information:
    root_weights = np.broadcast_to(rough.noise_var, len(rough.target)) ** -0.5
    return Information(rough.matrix * root_weights[:, None], rough.target * root_weights, 0.0)


def _precision_alone(rough: RoughFit, has_intercept: bool) -> Floats:
    weights = 1 / np.broadcast_to(rough.noise_var, len(rough.target))
    centre = np.average(rough.matrix, axis=0, weights=weights) if has_intercept else 0.0
    return weights @ (rough.matrix - centre) ** 2


def _choose_priors(
    labels: Sequence[str], rough: RoughFit, priors: Priors, in_paper: bool
) -> list[Prior]:
    is_intercept = [label.split("~")[-1] == "Intercept" for label in labels]
    level, chosen = float(rough.target.mean()), list[Prior]()
    candidates = priors.candidates(labels) if in_paper else []
    for label, intercept, column in zip(labels, is_intercept, rough.matrix.T, strict=True):
        default: dict[str, str | float] = {"dist": "Normal", "mu": 0.0}
        if intercept:
            width = _WIDTH * rough.spread
            default |= {"mu": level, "sigma": width, "at": "mean covariates"}
        elif any(is_intercept) and column.std() > 0:
            width = float(_WIDTH * rough.spread / column.std())
        else:
            size = np.sqrt(np.mean(column**2)) or 1
            width = float(_WIDTH * (np.hypot(rough.spread, level) / size))
        if label in candidates:
            chosen.append({"dist": "Horseshoe", "sigma": width})
            continue
        prior = priors.choose(label, "coefficient", default | {"sigma": width}, in_paper=in_paper)
        if prior["dist"] == "Flat":
            prior = default | {"sigma": _FLAT * width, "is_flat": True}
        chosen.append(prior)
    return chosen


def one_coefficient(name: str, prior: Prior, guess: float, error: float, priors: Priors) -> Tensor:
    """It is sampled around the guess and in units of its error, where its prior allows."""
    if prior["dist"] not in _LOCATION_AND_SCALE:
        priors.start[name] = guess
        return prior_variable(name, prior)
    location, width = _LOCATION_AND_SCALE[prior["dist"]]
    standard = {location: (prior[location] - guess) / error, width: prior[width] / error}
    priors.start[name] = 0.0
    return guess + error * prior_variable(name, {**prior, **standard})


def _normals(mean: Floats, spread: Floats) -> Law:
    """Chains start at zero, which is the rough fit."""
    return Law(
        "Normal",
        mean.shape,
        log_density=lambda value, _inputs: densities.normal(value - mean, spread**2, pt),
        draw=lambda _inputs, rng: rng.normal(mean, spread),
    )
