"""The regularised horseshoe (Piironen and Vehtari 2017), for many candidate covariates.

    β_j ~ N(0, 1 / (1 / (τ λ_j s_j)² + 1 / c_j²))      λ_j ~ HalfCauchy(1)      τ ~ HalfNormal(τ₀)

s_j is roughly the standard error that β_j would have alone, and c_j the default prior's standard
deviation. τ₀ = p₀ / (p − p₀), where about p₀ of the p covariates are expected to matter.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.arrays import Floats, Tensor
from saeme_pymc.building.distributions import prior_variable
from saeme_pymc.building.guided import guided_scores
from saeme_pymc.building.priors import Priors
from saeme_pymc.numerics.normals import Hint, Normal

_RIDGE = 3.0  # in standard errors, the spread of the coefficients that the guide supposes


def ridge_hint(columns: Floats, target: Floats) -> Hint:
    """What a regression with unit errors says of each coefficient, if the rest are small."""
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-100)
    scaled = columns / lengths
    cov = np.linalg.inv(scaled.T @ scaled + np.eye(len(lengths)) / _RIDGE**2)
    mean, variance = cov @ scaled.T @ target, cov.diagonal()
    precision = np.maximum(1 / variance - _RIDGE**-2, 1e-6)
    return Hint(mean / variance / precision / lengths, precision * lengths**2)


def horseshoe(
    name: str, labels: Sequence[str], errors: Floats, widths: Floats, hint: Hint, priors: Priors
) -> Tensor:
    """The coefficients, from their standard ``errors`` alone and their greatest ``widths``."""
    pm.modelcontext(None).add_coord("candidate", labels)
    expected = priors.expected(len(labels))
    priors.fixed |= {
        "shrinkage_overall": {"dist": "HalfNormal", "sigma": expected / (len(labels) - expected)},
        "shrinkage_own": {"dist": "HalfCauchy", "beta": 1.0},
    }
    overall = prior_variable("shrinkage_overall", priors.fixed["shrinkage_overall"])
    own = prior_variable("shrinkage_own", priors.fixed["shrinkage_own"], ["candidate"])
    variance = 1 / ((overall * own * errors) ** -2 + widths**-2.0)
    spread = pt.sqrt(variance)
    return spread * guided_scores(name, Normal(0.0, variance), spread, hint, ("candidate",))
