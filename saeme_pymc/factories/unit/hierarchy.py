"""The nested-error model with misclassified and noisy covariates (Arima and Polettini).

    y_ij ~ family(η_ij)      η_ij = t_ij'δ + w_ij'γ + β[x_ij] + u_i + Σ_k v_k[g_ijk]      (1)
    x_ij ~ Categorical(π_ij)      Pr(z_ij = h | x_ij = l) = p_lh                          (2)
    w_ij ~ N(t_ij'a + b[x_ij] + c_i, Σ)      s_ij ~ N(w_ij, C_ij)                         (3)

Unit j of area i has exact covariates t, and z and s are observed for the true x and w. The true
category x is summed out, and the true value w is integrated out. The area's effect is
u_i ~ N(0, σ²). Each (1 | g) adds an effect v_k for the unit's group, and so do a survey's clusters.
Under a transform, y is the outcome on that scale, and its errors may have a size of their own in
each area. With survey weights, each unit's density is raised to a power (choose/weights.py).

The equations run on tensors in the model and on arrays in its hook. Arrays end in classes × units.
"""

from collections.abc import Sequence

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.covariates.measurement_error import Square, correct
from saeme_pymc.components.effects.term import Term, predictor
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities


def mixture_of(data: UnitData, units: Units, named: Named, xp: Backend) -> Mixture:
    """Equations (1) to (3): all that is known of a unit before its outcome is seen."""
    noisy = data.sample.design.noisy
    eta = _in_each_class(data, data.terms, units, named)  # with s where w belongs

    # Given s, the true w is normal, so (w − s)'γ shifts η and adds a variance.
    gamma = [named["beta"][..., column, None, None] for column in noisy]
    means = zip(true_means(data, units, named), noisy, strict=True)
    residuals = [-mean + units.matrix[:, column] for mean, column in means]
    given_s = correct(gamma, data.noisy.errors(named), residuals, true_cov(data, named))

    log_weight = log_weights(data, units, named, given_s.innovations, xp)
    spread = data.spread.of(units, named, xp)
    return Mixture(
        log_weight, eta + given_s.shift, given_s.variance, not noisy, units.size, *spread
    )


def log_weights(
    data: UnitData, units: Units, named: Named, innovations: list[tuple[Value, Value]], xp: Backend
) -> Value:
    """Equations (2) and (3): log π(x) + log p(z | x) + log p(s | x)."""
    log_weight = data.shares.log_shares(units, named, xp)
    for log_chance in data.categories.log_chances(units, named, xp):
        log_weight = log_weight + log_chance
    for residual, variance in innovations:
        log_weight = log_weight + densities.normal(residual, variance, xp)
    return log_weight


def true_means(data: UnitData, units: Units, named: Named) -> list[Value]:
    """Equation (3): the mean of each w, which has its own coefficients on the first terms of η."""
    fixed, area = data.terms[:2]
    means = []
    for j in range(len(data.sample.design.noisy)):
        row, by_area = named["covariate_beta"][..., j, :], named["covariate_area"][..., j, :]
        own = {fixed.variable: row[..., :-1], area.variable: by_area + row[..., -1:]}
        means.append(_in_each_class(data, (fixed, area), units, own))
    return means


def true_cov(data: UnitData, named: Named) -> Square:
    """Σ in equation (3)."""
    terms = range(len(data.sample.design.noisy))
    return [[named["covariate_cov"][..., j, i, None, None] for i in terms] for j in terms]


def _in_each_class(data: UnitData, terms: Sequence[Term], units: Units, named: Named) -> Value:
    """The sum of the terms, and β[x] for each x."""
    of_class = named["beta"] @ data.categories.class_matrix.T
    return predictor(terms, units, named)[..., None, :] + of_class[..., None]


def outcome_density(data: UnitData, outcome: Value, named: Named, xp: Backend) -> Value:
    """Each sampled unit's log-density, given its observed covariates."""
    mixture = mixture_of(data, data.sample.units, named, xp)
    terms = mixture.log_shares(xp) + data.likelihood.class_densities(outcome, mixture, named, xp)
    return (
        densities.log_sum_exp(terms, xp) if len(data.categories.classes) > 1 else terms[..., 0, :]
    )


def recorded_density(data: UnitData, recorded: Value, named: Named, xp: Backend) -> Value:
    """The log-density of outcomes on their own scale. A unit keeps its place among equal values."""
    if not data.is_transformed:
        return outcome_density(data, recorded, named, xp)
    scale, sample = data.scale, data.sample
    latent = scale.forward(recorded, xp) + (sample.outcome - scale.forward(sample.recorded))
    return outcome_density(data, latent, named, xp) + scale.log_slope(recorded, xp)


def draw_outcomes(data: UnitData, draws: Draws, rng: np.random.Generator) -> Floats:
    """Draws × units, from the density of the outcome as it was recorded."""
    mixture = mixture_of(data, data.sample.units, draws, np)
    return data.scale.backward(data.likelihood.replicate(mixture, draws, rng))
