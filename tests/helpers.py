"""What several test files need."""

from unittest import mock

import numpy as np
import pytest
from arviz_stats.base import array_stats

import saeme_pymc as sae
from saeme_pymc.factories.unit import factory
from saeme_pymc.sampling import nuts
from saeme_pymc.sampling.density import translate

QUICK = {"seed": 1, "draws": 400, "tune": 300, "chains": 2, "progress": False}


def density_of(model):
    """What the sampler runs."""
    return translate(model.pymc, model._blueprint.priors.start, model.shortcuts)


def log_density(model, point):
    """The sampler's log-density at a position, and the named variables there.

    ``point`` is a vector on the unconstrained scale, or a seed for one near the start.
    """
    density = density_of(model)
    if np.ndim(point) == 0:
        point = density.start + np.random.default_rng(point).uniform(-1, 1, len(density.start))
    named = density.variables(np.asarray(point)[None, None])
    return density.with_gradient([point])[0, -1], {name: v[0, 0] for name, (_, v) in named.items()}


def monte_carlo_error(draws):
    """The standard error of a posterior mean, from chains × draws × anything."""
    return array_stats.mcse(np.asarray(draws), chain_axis=0, draw_axis=1)


def posterior_of(model, draws=2000):
    """Draws of a hierarchy that a test wrote out, by chain and draw."""
    settings = nuts.Settings(2, draws, 600, 2, 1, 0.95, None, False)
    return nuts.sample(model, {}, settings)[0]


def assert_same_posterior(ours, theirs):
    """Means and mean absolute deviations agree within 4.5 Monte Carlo errors.

    A variance would not do: where tails are heavy, its own error is far from normal.
    """
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    centre = ours.mean(axis=(0, 1))
    for a, b in ((ours, theirs), (np.abs(ours - centre), np.abs(theirs - centre))):
        error = np.hypot(monte_carlo_error(a), monte_carlo_error(b))
        np.testing.assert_array_less(np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))), 4.5 * error)


def assert_refused(words, function, *args, **kwargs):
    """The call raises an InputError that holds each of the words."""
    with pytest.raises(sae.InputError) as caught:
        function(*args, **kwargs)
    for word in words:
        assert word in str(caught.value), caught.value


def unit_level_with(terms, formula, sample, **options):
    """The public factory, with more terms than its formula can name."""

    def read(*arguments, read=factory.read, **keywords):
        inputs = read(*arguments, **keywords)
        return inputs._replace(effects=(*inputs.effects, *terms))

    with mock.patch.object(factory, "read", read):
        return sae.unit_level(formula, sample, area="area", **options)
