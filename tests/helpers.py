"""What several test files need."""

import numpy as np
from arviz_stats.base import array_stats

from saeme_pymc.sampling.density import translate

QUICK = {"seed": 1, "draws": 400, "tune": 300, "chains": 2, "progress": False}


def log_density(model, point):
    """The sampler's log-density at a position, and the named variables there.

    ``point`` is a vector on the unconstrained scale, or a seed for one near the start.
    """
    density = translate(model.pymc, model._blueprint.priors.start)
    if np.ndim(point) == 0:
        point = density.start + np.random.default_rng(point).uniform(-1, 1, len(density.start))
    named = density.variables(np.asarray(point)[None, None])
    return density.with_gradient([point])[0, -1], {name: v[0, 0] for name, (_, v) in named.items()}


def monte_carlo_error(draws):
    """The standard error of a posterior mean, from chains × draws × anything."""
    return array_stats.mcse(np.asarray(draws), chain_axis=0, draw_axis=1)
