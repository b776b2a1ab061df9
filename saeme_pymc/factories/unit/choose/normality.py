"""Whether an outcome is the normal mixture that the classes of the ``mc`` terms make of it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.components.covariates.misclassified import Misclassified
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import choose

_SIMULATED_UNITS = 10_000


class Normals(NamedTuple):
    """Classes × units: the normal mixture at one draw."""

    log_shares: Floats
    mean: Floats
    spread: Floats


def mixture_p_values(
    sample: Sample, categories: Misclassified, normals: Normals, rng: np.random.Generator
) -> list[float]:
    """Two conditional moment tests, with the moments' covariance simulated from the model.

    One asks whether the outcome has the mixture's shape. The other is Hausman's: whether the
    mixture's coefficients satisfy the moment equations of the robust form.
    """
    size = len(sample.outcome)
    rows = np.resize(rng.permutation(size), max(_SIMULATED_UNITS, size))
    classes = choose(np.exp(normals.log_shares[:, rows]), 0, rng)[0]
    simulated = rng.normal(normals.mean[classes, rows], normals.spread[classes, rows])
    scores, *tests = _moments(sample.units, categories, normals, rows, simulated)
    real_scores, *real_tests = _moments(
        sample.units, categories, normals, np.arange(size), sample.outcome
    )
    inverse, p_values = np.linalg.pinv(scores @ scores.T, 1e-10, hermitian=True), []
    for moments, real in zip(tests, real_tests, strict=True):
        # What fitting the parameters would absorb is taken out.
        absorbed = moments @ scores.T @ inverse
        left = moments - absorbed @ scores
        total = real.sum(axis=1) - absorbed @ real_scores.sum(axis=1)
        sizes, directions = np.linalg.eigh(left @ left.T / len(rows))
        kept = sizes > 1e-4 * np.mean(moments**2)
        statistic = np.sum((total @ directions[:, kept]) ** 2 / sizes[kept]) / size
        p_values.append(float(chdtrc(kept.sum(), statistic)) if kept.any() else 1.0)
    return p_values


def _moments(
    units: Units, categories: Misclassified, normals: Normals, rows: Ints, y: Floats
) -> tuple[Floats, Floats, Floats]:
    """Functions of each outcome with mean zero under the model: scores, shape, moments."""
    log_shares, mean, spread = normals
    prior, r = np.exp(log_shares[:, rows]), (y - mean[:, rows]) / spread[:, rows]
    posterior = np.exp(densities.normalise(log_shares[:, rows] - r**2 / 2, np))
    first, second, third = (posterior * hermite for hermite in (r, r**2 - 1, r * (r**2 - 3)))
    scores = [second.sum(axis=0, keepdims=True)]
    shape, moments = [(posterior * (r**2 * (r**2 - 6) + 3)).sum(axis=0, keepdims=True)], []
    for term, name in enumerate(categories.columns):
        levels = np.eye(len(categories.design.levels[name]))
        by_category, moved = levels[categories.classes[:, term]].T, posterior - prior
        scores += [by_category @ first]
        if name not in categories.transitions:
            written = levels[units.categories[rows, term]].T
            scores += [row * written for row in by_category @ moved]
        shape += [by_category @ second, by_category @ third]
        moments += [by_category @ prior * (prior * r).sum(axis=0)]
    return np.vstack(scores), np.vstack(shape), np.vstack(moments)
