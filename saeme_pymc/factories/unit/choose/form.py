"""Which form of a continuous outcome's model suits a sample with ``mc`` terms.

A normal mixture learns most from each unit, but it bends its classes to fit any other shape. The
robust form is right for every shape, and loses much only where the classes lie far apart. A quick
fit of the mixture decides between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from saeme_pymc.arrays import Floats
from saeme_pymc.components.covariates.shares import Shares
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.flexible import Flexible
from saeme_pymc.components.outcomes.gaussian import Gaussian
from saeme_pymc.components.outcomes.robust import RobustGaussian
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.choose.normality import Normals, mixture_p_values
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import group_sums

_STEPS = 150
_POOLED_UNITS = 200  # how much the shares of all areas count beside an area's own
_FAR_APART = 3.0  # the variance between a unit's classes, over that within them
_ALARM_WHEN_COSTLY, _ALARM_WHEN_CHEAP = 0.003, 0.1  # the p-values that rule the mixture out
_MOST_SKEWED = 2.5  # beyond this, an area's mean lies in a tail that few of its units show
_UNEVEN = 0.08  # a rank correlation of the errors' size with the prediction


class Form(NamedTuple):
    """The family, with the reason for ``print(model)`` and any warning."""

    family: Family
    reason: str | None
    notes: list[str]


def suited_form(sample: Sample, shares: Shares) -> Form:
    """The normal mixture, unless the outcome speaks against it."""
    normals, categories = quick_mixture(sample, shares), shares.categories
    p_value = min(mixture_p_values(sample, categories, normals, np.random.default_rng(0)))
    chances = np.exp(normals.log_shares)
    between = (chances * (normals.mean - (chances * normals.mean).sum(axis=0)) ** 2).sum(axis=0)
    is_far_apart = between.mean() > _FAR_APART * np.mean(normals.spread**2)
    is_identified = categories.is_pinned(sample.units)
    alarm = _ALARM_WHEN_CHEAP if is_identified and not is_far_apart else _ALARM_WHEN_COSTLY
    if p_value >= alarm:
        return Form(Gaussian(), f"the outcome looks normal in its classes (p = {p_value:.1g})", [])
    reason = f"the outcome does not look normal in its classes (p = {p_value:.1g})"
    if is_identified:
        return Form(RobustGaussian(), reason, [])
    outcome, columns = sample.design.formula.outcome, listing(categories.columns)
    remedy = "Give the matrix in transition=, or some true categories in validation=."
    if is_evenly_spread(sample):
        note = (
            f"{outcome} is not normal, so flexible residuals were used. The coefficients of "
            f"{columns} rest on their having one shape in every category. {remedy}"
        )
        return Form(Flexible(), reason, [note])
    note = (
        f"{outcome} is very skewed or its spread follows its level, so its shape cannot tell how "
        f"often {columns} is wrong. The robust form was used, and the size of those coefficients "
        f"rests largely on the matrix's prior. {remedy}"
    )
    return Form(RobustGaussian(), f"{reason}, and is unevenly spread", [note])


def is_evenly_spread(sample: Sample) -> bool:
    """Whether one distribution of errors, shifted about, can serve every area and class."""
    units, y = sample.units, sample.outcome
    fitted = (units.matrix @ np.linalg.lstsq(units.matrix, y / y.std(), rcond=None)[0]).round(9)
    residual = y / y.std() - fitted
    if abs(stats.skew(residual)) > _MOST_SKEWED or _go_together(fitted, np.abs(residual)):
        return False
    # An area's level comes from its other units, so that a skewed error cannot tie the two.
    shuffled = np.random.default_rng(0).random(len(y))[y.argsort().argsort()]
    pairs = np.lexsort([shuffled, units.area])[: len(y) // 2 * 2].reshape(-1, 2)
    first, second = pairs[np.ptp(units.area[pairs], axis=1) == 0].T
    area = units.area[first]
    others = np.bincount(units.area, residual)[area] - residual[first] - residual[second]
    gaps = np.abs(residual[first] - residual[second])
    return not _go_together(others / (units.sizes[area] + 3), gaps)


def _go_together(level: Floats, spread: Floats) -> bool:
    if len(level) < 10 or np.ptp(level) == 0 or np.ptp(spread) == 0:
        return False
    found = stats.spearmanr(level, spread)
    return bool(abs(found.statistic) > _UNEVEN and found.pvalue < 0.01)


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
