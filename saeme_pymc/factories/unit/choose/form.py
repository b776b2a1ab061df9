"""Which form of a continuous outcome's model suits a sample with ``mc`` terms.

A normal mixture learns most from each unit, but it bends its classes to fit any other shape. The
robust form is right for every shape, and loses much only where the classes lie far apart. A quick
fit of the mixture decides between them. Where the matrix is unknown, the outcome's shape is all
that the mixture has to go by, so it is taken only if that shape plainly shows the classes.
"""

from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.components.covariates.shares import Shares
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.gaussian import Gaussian
from saeme_pymc.components.outcomes.robust import RobustGaussian, Unpinned
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.choose.normality import Normals, mixture_p_values
from saeme_pymc.factories.unit.choose.shares import pooled_shares
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import group_sums

TO_IDENTIFY = (
    "To identify them, give the matrix in transition=, some units' true categories in "
    "validation=, or a population with population_labels='true'."
)
_STEPS = 150
_POOLED_UNITS = 200  # how much the shares of all areas count beside an area's own
_FAR_APART = 3.0  # the variance between a unit's classes, over that within them
_ALARM_WHEN_COSTLY, _ALARM_WHEN_CHEAP = 0.003, 0.1  # the p-values that rule the mixture out
# Under an unknown matrix, the gap that two sizeable groups of classes need, in residual sds. Fitted
# to a flat or a skewed outcome, the mixture seldom finds one so wide (models/unit_level).
_CLEAR_GAP, _SIZEABLE = 3.7, 0.1
_HEAP = 0.1  # of the sample at one value


class Form(NamedTuple):
    """The family and the shares that go with it, the reason for ``print(model)``, and warnings."""

    family: Family
    shares: Shares
    reason: str | None
    notes: list[Notice]


def suited_form(sample: Sample, shares: Shares) -> Form:
    """The normal mixture, unless the outcome speaks against it or cannot show its classes."""
    normals, categories = quick_mixture(sample, shares), shares.categories
    is_pinned = categories.is_pinned(sample.units)
    if not is_pinned and _is_heaped(sample.outcome):
        return _unpinned(sample, shares, "the outcome is heaped, and a heap can pass for a class")
    if not is_pinned and _widest_gap(normals) < _CLEAR_GAP:
        return _unpinned(sample, shares, "the outcome shows no clear gap between its classes")
    p_value = min(mixture_p_values(sample, categories, normals, np.random.default_rng(0)))
    is_cheap = is_pinned and not _is_far_apart(normals)
    if p_value >= (_ALARM_WHEN_CHEAP if is_cheap else _ALARM_WHEN_COSTLY):
        reason = f"the outcome looks normal in its classes (p = {p_value:.1g})"
        return Form(Gaussian(), shares, reason, [])
    reason = f"the outcome does not look normal in its classes (p = {p_value:.1g})"
    if is_pinned:
        return Form(RobustGaussian(), shares, reason, [])
    return _unpinned(sample, shares, reason)


def _unpinned(sample: Sample, shares: Shares, reason: str) -> Form:
    """Only a register's shares are left to tell how often a category is wrong."""
    columns = shares.categories.vague(sample.units) or shares.categories.columns
    if shares.is_anchored:
        note = Notice(
            "matrix_from_register",
            f"Only the register's shares tell how often {listing(columns)} is wrong. Whatever else "
            "goes with those shares can pass for an effect of the categories, so their "
            "coefficients' intervals may be too narrow. The areas' estimates depend little on "
            "that. For the coefficients, give transition= or validation=.",
        )
        return Form(Unpinned(), shares, reason, [note])
    note = Notice(
        "classes_not_identified",
        f"The true categories of {listing(columns)} are not identified, since nothing in the data "
        "tells how often they are wrong. The areas' estimates are about those of a model that "
        f"ignores the errors, and the coefficients rest on the priors. {TO_IDENTIFY}",
    )
    held = shares if shares.known is not None else pooled_shares(shares, sample.units)
    return Form(Unpinned(), held, reason, [note])


def _is_heaped(outcome: Floats) -> bool:
    commonest = np.unique(outcome, return_counts=True)[1].max()
    return bool(commonest > max(_HEAP * len(outcome), 4))


def _is_far_apart(normals: Normals) -> bool:
    chances = np.exp(normals.log_shares)
    between = (chances * (normals.mean - (chances * normals.mean).sum(axis=0)) ** 2).sum(axis=0)
    return bool(between.mean() > _FAR_APART * np.mean(normals.spread**2))


def _widest_gap(normals: Normals) -> float:
    means = normals.mean.mean(axis=1) / normals.spread.mean()
    order = means.argsort()
    below = np.exp(normals.log_shares).mean(axis=1)[order].cumsum()[:-1]
    return float(np.diff(means[order])[np.minimum(below, 1 - below) > _SIZEABLE].max(initial=0))


def quick_mixture(sample: Sample, shares: Shares) -> Normals:
    """By expectation and maximisation, with area effects that are shrunken means."""
    units, y, categories = sample.units, sample.outcome, shares.categories
    others, coding = categories.other_columns.columns(units).values, categories.class_matrix
    prior = posterior = categories.first_guess(units, shares.held(units))
    effect, area_var = np.zeros(len(units.areas)), y.var() / 10
    for _ in range(_STEPS):
        expected = others + posterior.T @ coding
        scatter = np.diag(posterior.sum(axis=1)) - posterior @ posterior.T
        products = expected.T @ expected + coding.T @ scatter @ coding
        lengths = np.sqrt(products.diagonal()) + 1e-300
        aim = expected.T @ (y - effect[units.area]) / lengths
        beta = np.linalg.lstsq(products / np.outer(lengths, lengths), aim, rcond=None)[0] / lengths
        mean = others @ beta + effect[units.area] + (coding @ beta)[:, None]
        unit_var = max(float((posterior * (y - mean) ** 2).sum() / len(y)), 1e-8 * y.var())
        posterior = np.exp(densities.normalise(np.log(prior) - (y - mean) ** 2 / unit_var / 2, np))
        left = 1 / (1 / area_var + units.sizes / unit_var)
        effect = left * np.bincount(units.area, y - expected @ beta) / unit_var
        area_var, prior = np.mean(effect**2 + left), _class_prior(units, shares, posterior)
    return Normals(np.log(prior), mean, np.full(mean.shape, np.sqrt(unit_var)))


def _class_prior(units: Units, shares: Shares, posterior: Floats) -> Floats:
    """Classes × units, given the written categories, with whatever is unknown estimated anew."""
    categories, log_shares = shares.categories, shares.held(units)
    if log_shares is None:
        counts = group_sums(units.area, posterior.T, len(units.areas)).T
        pooled = counts + _POOLED_UNITS * posterior.mean(axis=1, keepdims=True)
        log_shares = np.log(pooled + 1e-9)[:, units.area]
    matrices = {}
    for term, name in enumerate(categories.columns):
        if name in categories.concentrations:
            levels = np.eye(len(categories.design.levels[name]))
            by_category = levels[categories.classes[:, term]].T @ posterior
            counts = by_category @ levels[units.categories[:, term]]
            matrices[name] = categories.concentrations[name] + counts
    return categories.first_guess(units, log_shares, matrices)
