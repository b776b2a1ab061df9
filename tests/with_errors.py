"""A population with a covariate and two outcomes, each recorded with every kind of error."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import QUICK
from scipy.special import expit

import saeme_pymc as sae

AREAS = 30


def population(units=12000, seed=0):
    rng, area = np.random.default_rng(seed), np.arange(units) % AREAS
    z, g, u = rng.normal(size=units), rng.integers(0, 2, units), rng.normal(0, 0.5, AREAS)[area]
    x = np.abs(5 + 0.4 * z + rng.normal(0, 0.5, AREAS)[area] + rng.normal(size=units))
    long = np.exp(0.2 * z + rng.normal(0, 0.1, AREAS)[area] + rng.normal(0, 0.7, units))
    e, own, is_checked = rng.normal(size=units), rng.gamma(3, 0.2, units), rng.random(units) < 0.3
    y, yes = 1 + 2 * x + z + u + e, rng.random(units) < expit(z + u - 0.5)
    wrong = rng.random(units) < np.where((g == 0) == (y > 11), 0.3, 0.05)

    def noise(sd=0.7):
        return rng.normal(0, sd, units)

    def some(values, share):
        return np.where(rng.random(units) < share, values, np.nan)

    columns = {
        "area": area, "z": z, "g": np.array(["f", "m"])[g], "x": x, "long": long, "y": y,
        "yes": yes * 1, "y_long": y + 2 * (long - x), "y_steep": y + g * x,
        "y_scattered": y + 2 * noise(), "w": x + noise(), "w2": some(x + 0.5 + noise(), 0.6),
        "w3": some(x - 0.3 + noise(), 0.4), "gappy": some(x + noise(), 0.7),
        "rough": x + noise(own**0.5), "v": own * rng.chisquare(2, units) / 2,
        "relative": x * rng.lognormal(-0.011, 0.149, units),
        "long_relative": long * rng.lognormal(-0.043, 0.294, units),
        "biased": 20 + 3 * x + noise(2), "following": 0.5 * x + 0.3 * y + noise(),
        "g_following": np.array(["f", "m"])[g ^ wrong], "y_read": 3 + 0.9 * y + noise(1.5),
        "y_noisy": y + noise(1), "y_again": some(y + 0.4 + noise(1), 0.5),
        "said": (rng.random(units) < np.where(yes, 0.75, 0.04)) * 1,
        "weight": rng.uniform(1, 3, units), "home": np.arange(units) % (AREAS * 8),
    }  # fmt: skip
    table = pd.DataFrame(columns)
    return table.join(table[["x", "y", "yes", "g"]][is_checked].add_prefix("true_"))


PEOPLE = population()
SAMPLE = PEOPLE[:900]
CENSUS = PEOPLE[["area", "z", "g"]]
STATED = [[0.96, 0.04], [0.25, 0.75]]
_BINARY = {"family": "bernoulli"}
_OTHERS = PEOPLE[-500:]
_READINGS = _OTHERS.assign(true=_OTHERS.x, observed=_OTHERS.biased)
_ANSWERS = _OTHERS.assign(true=_OTHERS.yes, observed=_OTHERS.said)

# By kind: the formula, the other arguments, and the true coefficients.
OF_COVARIATES = {
    "estimated": ("y ~ me(rough, var=v, df=2) + z", {}, {"rough": 2}),
    "proportional": ("y ~ me(relative, cv=0.15) + z", {}, {"relative": 2}),
    "long tail": ("y_long ~ me(long_relative, cv=0.3) + z", {}, {"long_relative": 2}),
    "berkson": ("y_scattered ~ me(x, var=0.49, berkson=True) + z", {}, {"x": 2}),
    "repeats": (
        "y ~ me(w, repeats=[w2, w3]) + z", {}, {"w": 2, "w_error_sd": 0.7, "w_offset[w2]": 0.5}
    ),
    "validated": (
        "y ~ me(biased) + z", {"validation": {"biased": "true_x"}},
        {"biased": 2, "biased_error_intercept": 20, "biased_error_slope": 3, "biased_error_sd": 2},
    ),
    "outside": (
        "y ~ me(biased) + z",
        {"validation": {"biased": _READINGS}},
        {"biased": 2},
    ),
}  # fmt: skip
OF_UNITS = OF_COVARIATES | {
    "gaps": ("y ~ me(gappy, var=0.49) + z", {}, {"gappy": 2}),
    "interaction": ("y_steep ~ me(w, var=0.49) * g + z", {}, {"w": 2, "w:g[m]": 1}),
    "differential": (
        "y ~ me(following, differential=True) + z", {"validation": {"following": "true_x"}},
        {"following": 2, "following_error_slope": 0.5},
    ),
    "differential category": (
        "y ~ mc(g_following, differential=True) + x + z",
        {"validation": {"g_following": "true_g"}}, {"g_following[m]": 0},
    ),
    "misreported": (
        "mc(said) ~ z", _BINARY | {"validation": {"said": "true_yes"}},
        {"z": 1, "sensitivity": 0.75, "specificity": 0.96},
    ),
    "misreported, stated": ("mc(said) ~ z", _BINARY | {"transition": {"said": STATED}}, {"z": 1}),
    "misreported, outside": (
        "mc(said) ~ z",
        _BINARY | {"validation": {"said": _ANSWERS}},
        {"z": 1, "sensitivity": 0.75},
    ),
    "mismeasured": (
        "me(y_read) ~ x + z", {"validation": {"y_read": "true_y"}},
        {"x": 2, "y_read_error_slope": 0.9},
    ),
    "mismeasured, stated": ("me(y_noisy, var=1) ~ x + z", {}, {"x": 2, "sigma_unit": 1}),
    "mismeasured, repeats": ("me(y_noisy, repeats=[y_again]) ~ x + z", {}, {"sigma_unit": 1}),
    "on both sides": (
        "me(y_read) ~ me(w, repeats=[w2]) + z", {"validation": {"y_read": "true_y"}}, {"w": 2}
    ),
}  # fmt: skip


def unit_model(kind, sample=SAMPLE, **more):
    formula, options, _ = OF_UNITS[kind]
    return sae.unit_level(formula, sample, area="area", **options | more)


def area_model(kind, rows=SAMPLE[:400], **more):
    """Each row is an area."""
    formula, options, _ = OF_COVARIATES[kind]
    return sae.area_level(
        formula, rows.reset_index(), area="index", sampling_var=1.0, **options | more
    )


def census_for(kind):
    """It lacks the noisy covariate, but a misclassified one must be there."""
    if kind == "differential category":
        return {"population": PEOPLE.assign(g_following=PEOPLE.g), "population_labels": "true"}
    return {"population": PEOPLE[["area", "z", "g", "x"]]}


@cache
def unit_fit(kind):
    return unit_model(kind, **census_for(kind)).fit(**QUICK)


def truth_of(kind):
    outcome = OF_UNITS[kind][0].split(" ~")[0]
    column = "yes" if outcome.startswith("mc") else "y" if outcome.startswith("me") else outcome
    return PEOPLE.groupby("area")[column].mean()


def assert_near(fit, truths):
    for name, truth in truths.items():
        assert abs(fit.parameters.estimate[name] - truth) < 3.5 * fit.parameters.se[name], name


def assert_covers(estimates, truth):
    """Standardised errors of 30 areas are about N(0, 1)."""
    assert 0.3 < np.mean(((estimates.estimate - truth) / estimates.se) ** 2) < 2.2
