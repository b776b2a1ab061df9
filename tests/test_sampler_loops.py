"""Loops that are compiled, against the same steps taken one by one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from national import DESIGN, survey

import saeme_pymc as sae
from saeme_pymc.sampling.density import translate

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")

OFTEN = 10**9


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + (1 | group)", {"family": "bernoulli"}),
        ("events ~ x", {"family": "negative_binomial"}),
        ("y ~ x", {"residuals": "flexible", "spread": "x"}),
        ("band ~ x", {"family": "categorical"}),
        ("yes ~ me(noisy, var=0.16)", {"family": "bernoulli"}),
    ],
)
def test_a_models_density_and_gradient_are_the_same(formula, options):
    sample = survey(clusters=15, units=3).iloc[:-5]  # no multiple of the loops' width
    model = sae.unit_level(formula, sample, area="area", design=DESIGN, **options)
    start = model._blueprint.priors.start
    plain, fused = (translate(model.pymc, start, model.shortcuts, (), n) for n in (0, OFTEN))
    assert fused.with_gradient.loops and not plain.with_gradient.loops
    points = plain.start + np.random.default_rng(0).uniform(-1, 1, (3, len(plain.start)))
    expected = plain.with_gradient(points)
    np.testing.assert_allclose(fused.with_gradient(points), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "sqrt", "abs"])
def test_a_function_is_numpys_over_its_whole_range(name):
    sizes = np.append(np.geomspace(1e-300, 1e300, 150), np.geomspace(1e-3, 700, 150))
    with pm.Model() as model:
        x = pm.Flat("x", shape=301)
        pm.Potential("p", (getattr(pt, name)(x) * pm.Flat("w", shape=301)).sum())
    program = translate(model, {}, gradients=OFTEN).with_gradient
    assert program.loops
    for values in (np.append(sizes, 0), -np.append(sizes, 1)):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(values)
        found = program(np.append(values, np.ones(301))[None])[0, 301:602]
        np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-306)
