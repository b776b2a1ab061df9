"""The nested-error model with misclassified and noisy covariates (Arima and Polettini).

    y_ij ~ family(η_ij)      η_ij = t_ij'δ + w_ij'γ + β[x_ij] + u_i + Σ_k v_k[g_ijk]      (1)
    x_ij ~ Categorical(π_ij)      Pr(z_ij = h | x_ij = l) = p_lh                          (2)
    w_ij ~ N(t_ij'a + b[x_ij] + c_i, Σ)      s_ij ~ N(w_ij, C_ij)                         (3)

Unit j of area i has exact covariates t, and z and s are observed for the true x and w. The true
category x is summed out, and the true value w is integrated out. The area's effect is
u_i ~ N(0, σ²). Each (1 | g) adds an effect v_k for the unit's group, and so do a survey's clusters.
Under a transform, y is the outcome on that scale, and its errors may have a size of their own in
each area. With survey weights, each unit's density is raised to a power (choose/weights.py).
Other kinds of error in s are in components/errors/, and a misreported y wraps the likelihood.

The equations run on tensors in the model and on arrays in its hook. Arrays end in classes × units.
"""

from collections.abc import Sequence

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.effects.term import Term, predictor
from saeme_pymc.components.errors.berkson import berkson_variance
from saeme_pymc.components.errors.given import Given, Truth, given_readings
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.arithmetic import total


def mixture_of(
    data: UnitData, units: Units, named: Named, xp: Backend, written: Sequence[Value] | None = None
) -> Mixture:
    """Equations (1) to (3): all that is known of a unit before its outcome is seen."""
    eta = _in_each_class(data, data.terms, units, named)  # with s where w belongs

    # Given s, the true w is normal, so (w − s)'γ shifts η and adds a variance.
    slopes, own = data.noisy.slopes(units, named), units.matrix.T[list(data.sample.design.noisy)]
    given_s = given_written(data, units, slopes, named, xp, written)
    if written is not None:  # other values than the units' own
        eta = total(
            [
                eta,
                *(
                    slope * (new - old)
                    for slope, new, old in zip(slopes, written, own, strict=True)
                ),
            ]
        )
    scatter = berkson_variance(data.sample.design, data.noisy.berkson_var, named)
    variance = given_s.variance + (scatter if isinstance(scatter, float) else scatter[..., None, :])

    log_weight = log_weights(data, units, named, given_s.log_density, xp)
    spread = data.spread.of(units, named, xp)
    return Mixture(
        log_weight, eta + given_s.shift, variance, data.noisy.is_exact, units.size, *spread
    )


def given_written(
    data: UnitData,
    units: Units,
    slopes: Sequence[Value],
    named: Named,
    xp: Backend,
    written: Sequence[Value] | None = None,
) -> Given:
    """Equation (3): the law of any sum of the true w, given the units' own s or else others."""
    if written is None:
        written = [units.matrix[:, column] for column in data.sample.design.noisy]
    truth = Truth(true_means(data, units, named), data.noisy.true_cov(units, named))
    return given_readings(slopes, data.noisy.seen(units, written, named, xp), truth, xp)


def log_weights(
    data: UnitData, units: Units, named: Named, of_readings: Value, xp: Backend
) -> Value:
    """Equations (2) and (3): log π(x) + log p(z | x) + log p(s | x)."""
    log_weight = data.shares.log_shares(units, named, xp)
    return total([log_weight, *data.categories.log_chances(units, named, xp), of_readings])


def true_means(data: UnitData, units: Units, named: Named) -> list[Value]:
    """Equation (3): the mean of each w, which has its own coefficients on the first terms of η."""
    fixed, area = data.terms[:2]
    means = []
    for j in range(len(data.sample.design.noisy)):
        row, by_area = named["covariate_beta"][..., j, :], named["covariate_area"][..., j, :]
        own = {fixed.variable: row[..., :-1], area.variable: by_area + row[..., -1:]}
        means.append(_in_each_class(data, (fixed, area), units, own))
    return means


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


def joint_density(data: UnitData, named: Named, xp: Backend) -> Value:
    """Each sampled unit's log-density of its outcome and its written covariates together."""
    data = data.given_outcomes
    sample, mixture = data.sample, mixture_of(data, data.sample.units, named, xp)
    joint = mixture.log_weight + data.likelihood.class_densities(sample.outcome, mixture, named, xp)
    return (
        densities.log_sum_exp(joint, xp) if len(data.categories.classes) > 1 else joint[..., 0, :]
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
