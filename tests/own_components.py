"""A family and an effect from outside the package, as docs/architecture.md describes them."""

import numpy as np
from scipy.special import gammaln

from saeme_pymc.components.effects.effect import Effect, Grouping
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.links import LOG
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record

SHAPE = 4.0


@record("test_gamma_family")
class Gamma(Family):
    """Positive outcomes with a known shape, and a log link."""

    name = "gamma"
    link = LOG

    def check(self, table, column, outcome, size):
        table.refuse(outcome <= 0, f"{column} is not positive", "Use another family.")

    def variance(self, mean, size, draws):
        return mean**2 / SHAPE

    def log_density(self, outcome, size, linear, named, xp):
        constant = SHAPE * np.log(SHAPE) - gammaln(SHAPE) + (SHAPE - 1) * xp.log(outcome)
        return constant - SHAPE * (linear + outcome * xp.exp(-linear))

    def draw(self, mean, size, draws, rng):
        return rng.gamma(SHAPE, mean / SHAPE)

    def describe(self):
        return f"Gamma(shape {SHAPE:g}, exponential of mean)"


@record("test_trend_effect")
class Trend(Effect):
    """Normal around a line in the levels' own numbers."""

    grouping: Grouping
    parameters = ("sigma_trend", "trend_slope")

    def variables(self, build, spread):
        build.scale("sigma_trend", width=spread, start=spread / 3)
        build.random("trend_slope", {"dist": "Normal", "mu": 0.0, "sigma": spread}, start=0.0)

    def locate(self, labels):
        return super().locate(labels)._replace(place=labels.to_numpy())

    def given(self, named, levels, rng):
        mean = named["trend_slope"][..., None] * levels.place / 10
        return Normal(mean, named["sigma_trend"][..., None] ** 2)

    def describe(self):
        return "Normal(trend_slope × its number / 10, sigma_trend)"
