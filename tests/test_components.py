"""A new family and a new effect are fitted, predicted and saved without a change to the package."""

import inspect
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, unit_level_with
from own_components import SHAPE, Gamma, Trend
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.building.priors import Priors
from saeme_pymc.components.effects.effect import Grouping
from saeme_pymc.factories.area.factory import area_model
from saeme_pymc.factories.unit import factory

RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(40), 100)
LEVEL = 0.4 * np.arange(40) / 10 + RNG.normal(0, 0.1, 40)
UNITS = pd.DataFrame({"area": AREA, "x": RNG.normal(size=len(AREA))})
UNITS["y"] = RNG.gamma(SHAPE, np.exp(0.5 * UNITS.x + LEVEL[AREA]) / SHAPE)
UNITS["w"] = RNG.normal(UNITS.x, 0.5)
SAMPLE = UNITS[UNITS.area < 30].groupby("area").head(15)
TREND = Trend(Grouping("trend", pd.Index(range(30), name="area"), borrows="area"))


def assert_recovers(fit, truths):
    for name, truth in truths.items():
        assert abs(fit.parameters.estimate[name] - truth) < 3.5 * fit.parameters.se[name], name


def assert_covers(estimates, truth):
    errors = ((estimates.estimate - truth) / estimates.se).dropna()
    assert np.mean(errors**2) < stats.chi2.ppf(0.999, len(errors)) / len(errors)


@pytest.mark.parametrize("component", [Gamma, Trend])
def test_a_component_is_short(component):
    assert len(inspect.getsourcelines(component)[0]) < 60


@pytest.mark.slow
@pytest.mark.parametrize("term", ["x", "me(w, se=0.5)"])
def test_a_new_family_and_a_second_effect_at_unit_level(term, tmp_path):
    with mock.patch.object(factory, "asked_family", return_value=Gamma()):
        model = unit_level_with([TREND], f"y ~ {term}", SAMPLE)
    assert "y ~ Gamma(shape 4" in str(model)
    assert "trend effect ~ Normal(trend_slope" in str(model)

    model.fit(**QUICK).save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    assert_recovers(fit, {fit.parameters.index[1]: 0.5, "trend_slope": 0.4})
    estimates = fit.predict(UNITS).estimates
    assert_covers(estimates, UNITS.groupby("area").y.mean())
    assert estimates.estimate[30:].mean() > 2 * estimates.estimate[:10].mean()  # none was sampled


def test_a_second_effect_at_area_level():
    areas = pd.DataFrame({"area": range(40), "y": np.random.default_rng(1).normal(LEVEL, 0.1)})
    hook = sae.area_level("y ~ 1", areas[:30], area="area", sampling_se=0.1)._blueprint.hook
    data = replace(hook.data, effects=(*hook.data.effects, TREND))
    fit = area_model("With a trend", data, Priors(None, {}), []).fit(**QUICK)
    assert_recovers(fit, {"trend_slope": 0.4})
    assert_covers(fit.estimates, pd.Series(LEVEL))
    assert_covers(fit.predict(areas[30:].drop(columns="y")).estimates, pd.Series(LEVEL))


BY_AREA = {
    "data": sae.datasets.load("school_counties"),
    "area": "county",
    "sampling_var": "score_var",
}
BINNED = SAMPLE.assign(z=np.where(SAMPLE.x > 0, "high", "low"))
BY_UNIT = {"sample": BINNED, "area": "area", "transition": {"z": [[0.9, 0.1], [0.1, 0.9]]}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factory", "formula", "arguments", "flag"),
    [
        (sae.area_level, "score ~ meals", BY_AREA, "marginalise"),
        (sae.area_level, "score ~ meals", BY_AREA, "heavy_tails"),
        (sae.masked_area_level, "score ~ meals", BY_AREA, "heavy_tails"),
        (sae.unit_level, "y ~ mc(z)", BY_UNIT, "heavy_tails"),
        (sae.unit_level, "y ~ mc(z)", BY_UNIT, "robust"),
    ],
)
def test_a_factory_takes_no_text_for_true_or_false(factory, formula, arguments, flag):
    assert_refused([f"{flag} must be True or False"], factory, formula, **arguments, **{flag: "no"})

    def variables(value):
        return list(factory(formula, **arguments, **{flag: value}).pymc.named_vars)

    assert variables(1) == variables(np.True_) == variables(True)
    assert variables(0) == variables(False) != variables(True)
