"""The likelihood of any family, by Gauss–Hermite quadrature over what noisy covariates leave."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes.bernoulli import Bernoulli
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.likelihood import Likelihood, Residuals
from saeme_pymc.components.outcomes.links import LOGIT
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit

_NODES, _WEIGHTS = densities.normal_quadrature(15)
# Up to each variance of the link, so many nodes give a mean to within 1e-5 of itself.
_ENOUGH = ((0.05, 3), (0.4, 5), (1.2, 9), (np.inf, 15))
_SPREAD = 0.5  # scales the default priors where the link scale has no units


class Nodes(NamedTuple):
    """The nodes are on a new first axis."""

    linear: Value
    log_weight: Value


@dataclass(frozen=True)
class Quadrature(Likelihood):
    """All that follows from a family's link, variance, density and draws."""

    family: Family

    def needs_matrix(self) -> str:
        """Only a normal outcome's shape is trusted to show the classes."""
        if isinstance(self.family, Bernoulli):
            kind = "binary" if self.family.is_binary else self.family.name
            return f"A mixture of {kind} outcomes is just another {kind} outcome"
        return f"A mixture of {self.family.name} outcomes looks like any other overdispersion"

    def rough_fit(self, outcome: Floats, size: Floats, matrix: Floats) -> RoughFit:
        """One scoring step from the outcome's mean."""
        link, mean = self.family.link, outcome.mean(keepdims=True) / size.mean()
        noise_var = 1 / (link.slope(mean) * size.mean())
        working = link.forward(mean) + (outcome - mean * size) * noise_var
        return RoughFit(matrix, working, float(noise_var[0]), _SPREAD)

    def class_densities(self, outcome: Value, mixture: Mixture, named: Named, xp: Backend) -> Value:
        """The family's own density, or its weighted sum over the nodes."""
        if mixture.is_exact:
            return self.family.log_density(outcome, mixture.size, mixture.mean, named, xp)
        if self.family.is_binary and self.family.link is LOGIT:
            return _logistic_normal(outcome, mixture, xp)
        return densities.log_sum_exp(self._weighed(outcome, mixture, named, xp).log_weight, xp, 0)

    def replicate(self, mixture: Mixture, draws: Draws, rng: np.random.Generator) -> Floats:
        """Each unit's class and true covariates, and then its outcome."""
        mean = self.family.link.inverse(mixture.draw_linear(rng))
        return self.family.draw(mean, mixture.size, draws, rng)[:, 0]

    def residuals(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Residuals:
        """Pearson's residuals."""
        family, size = self.family, mixture.size
        mean = mixture.over_classes(self.expected(mixture, draws), np).mean.mean(axis=(0, 1))
        variance = family.variance(mean[None, None], size, draws).mean(axis=(0, 1))
        variance, slope = np.maximum(variance, 1e-300), family.link.slope(mean) * size
        distance = (outcome - mean * size) / np.sqrt(variance)
        return Residuals(mean * size, distance, slope, slope**2 / variance)

    def expected(self, mixture: Mixture, draws: Draws) -> Floats:
        """The inverse link."""
        return self.family.link.inverse(mixture.mean)

    def moments(self, mixture: Mixture, draws: Draws) -> Normal:
        """By the law of total variance, over the nodes."""
        family, size = self.family, mixture.size
        if mixture.is_exact:
            mean = self.expected(mixture, draws)
            return Normal(mean * size, family.variance(mean, size, draws))
        count = next(n for most, n in _ENOUGH if not np.max(mixture.variance) > most)
        nodes = _nodes_near(mixture, None, np, count)
        means, weights = family.link.inverse(nodes.linear), np.exp(nodes.log_weight)
        mean, between = _mean_and_variance(means * size, weights)
        return Normal(mean, between + (weights * family.variance(means, size, draws)).sum(axis=0))

    def own_moments(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Normal:
        """Over the nodes, weighted by the unit's outcome."""
        if mixture.is_exact:
            return Normal(self.expected(mixture, draws), 0.0)
        nodes = self._weighed(outcome, mixture, draws, np)
        weights = np.exp(nodes.log_weight - densities.log_sum_exp(nodes.log_weight, np, 0))
        return _mean_and_variance(self.family.link.inverse(nodes.linear), weights)

    def shifted(self, mean: Floats, shift: Floats) -> Floats:
        """Along the link."""
        return self.family.link.inverse(self.family.link.forward(mean) + shift)

    def draw_mean(self, moments: Normal, rng: np.random.Generator) -> Floats:
        """As the link does."""
        return self.family.link.draw(moments, rng)

    def draw_total(self, total: Normal, size: Floats, rng: np.random.Generator) -> Floats:
        """As the family does."""
        return self.family.draw_total(total, size, rng)

    def _weighed(self, outcome: Value, mixture: Mixture, named: Named, xp: Backend) -> Nodes:
        """Values of the link, each weighted by its probability and that of the outcome."""
        family, size = self.family, mixture.size
        linear, log_weight = _nodes_near(mixture, family.hint(outcome, size, named, xp), xp)
        return Nodes(linear, log_weight + family.log_density(outcome, size, linear, named, xp))


def _nodes_near(
    mixture: Mixture, hint: Hint | None, xp: Backend, count: int = len(_NODES)
) -> Nodes:
    """Nodes for an expectation over the link's normal distribution.

    A large count's likelihood is so narrow that it would fall between them. Its hint draws the
    nodes to where it peaks (Liu and Pierce 1994).
    """
    shape = (-1, *[1] * mixture.mean.ndim)
    nodes, weights = densities.normal_quadrature(count)
    score, log_weight = nodes.reshape(shape), np.log(weights).reshape(shape)
    spread = xp.sqrt(xp.maximum(mixture.variance, 1e-14))
    if hint is not None:
        kept = 1 / (1 + spread**2 * hint.precision)
        centre = spread * kept * hint.precision * (-mixture.mean + hint.value)
        moved = centre + xp.sqrt(kept) * score
        score, log_weight = moved, 0.5 * (xp.log(kept) - moved**2 + score**2) + log_weight
    return Nodes(mixture.mean + spread * score, log_weight)


def _logistic_normal(outcome: Value, mixture: Mixture, xp: Backend) -> Value:
    """A binary outcome's log-probability by the same nodes, with one exponential for them all."""
    odds_against = xp.exp(xp.minimum(-(mixture.mean * (2 * outcome - 1)), 300.0))
    spread = xp.sqrt(xp.maximum(mixture.variance, 1e-14))
    chances = (
        weight / (1 + odds_against * xp.exp(spread * node))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )
    return xp.log(sum(chances))


def _mean_and_variance(values: Floats, weights: Floats) -> Normal:
    mean = (weights * values).sum(axis=0)
    return Normal(mean, (weights * (values - mean) ** 2).sum(axis=0))
