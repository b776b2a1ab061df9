"""Covariates of a table's areas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, posterior_of
from scipy.special import softmax

import saeme_pymc as sae

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")

_RNG, COUNT = np.random.default_rng(0), 60
_TRUE = _RNG.normal(size=COUNT)
AREAS = pd.DataFrame({"area": range(COUNT), "x": _TRUE, "read": _RNG.normal(_TRUE, 0.7)})
_SHARES = softmax(
    np.outer(_TRUE, [0, 1.0, -0.6]) + np.array([1, -1, 0]) + _RNG.normal(0, 0.1, (COUNT, 3)), 1
)
_SEEN = _RNG.multinomial(np.where(AREAS.area < 50, 30, 0), _SHARES)
_INDEX = pd.MultiIndex.from_product([AREAS.area, list("abc")], names=["area", "kind"])
TRUTH = pd.Series((_SEEN + _RNG.multinomial(2000 - _SEEN.sum(axis=1), _SHARES)).ravel(), _INDEX)
SAMPLE = pd.Series(_SEEN.ravel(), _INDEX, name="n").reset_index()
TOTALS = TRUTH.groupby("kind").sum().reset_index(name="count")


def table(formula=None, covariates=AREAS, sample=SAMPLE, **options):
    given = {} if formula is None else {"covariates": covariates, "formula": formula}
    margins = AREAS[["area"]].assign(count=2000)
    columns = {"outcome": "kind", "by": None, "area": "area", "sample_count": "n"}
    return sae.table(sample, **columns, margins=margins, **given, **options)


@pytest.mark.parametrize("totals", [None, TOTALS])
def test_a_covariate_finds_its_slopes_and_predicts_areas_with_no_sample(totals, tmp_path):
    plain, fit = (table(f, AREAS[::-1], totals=totals).fit(**QUICK) for f in (None, "~ x"))
    slopes = fit.parameters.loc[["b::x", "c::x"]]
    assert ((slopes.estimate - [1, -0.6]).abs() < 3 * slopes.se).all()
    errors = [((each.estimates.estimate - TRUTH) ** 2).loc[50:].mean() for each in (fit, plain)]
    assert errors[0] < 0.3 * errors[1]
    np.testing.assert_allclose(fit.draws().reshape(-1, COUNT, 3).sum(axis=2), 2000)
    fit.save(tmp_path / "fit.nc")
    assert sae.load(tmp_path / "fit.nc").parameters.equals(fit.parameters)


@pytest.mark.slow
def test_a_noisy_covariate_has_the_posterior_of_the_hierarchy_written_out():
    normal, half = {"dist": "Normal", "sigma": 2.0}, {"dist": "HalfNormal", "sigma": 1.0}
    priors = {"read": normal, "read~Intercept": normal, "read~sigma": half}
    model = table("~ me(read, se=0.7)", priors=priors, rake=False)
    ours = model.fit(**QUICK | {"draws": 1500, "tune": 500}).idata.posterior
    with pm.Model() as theirs:
        true = pm.Normal("true", pm.Normal("mean", 0, 2), pm.HalfNormal("sd", 1), shape=COUNT)
        pm.Normal("read", true, 0.7, observed=AREAS.read)
        start, beta = pm.Normal("start", 0, 3, shape=2), pm.Normal("beta", 0, 2, shape=2)
        rho, z = 2 * pm.Beta("b", 2, 2) - 1, pm.Normal("z", shape=(2, COUNT))
        sigma = pm.HalfNormal("sigma", 1, shape=2)
        u = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]]) * sigma[:, None]
        odds = start[:, None] + beta[:, None] * (true - AREAS.read.mean()) + u
        pm.Deterministic("odds", odds)
        totals = pt.log1p(pt.exp(odds).sum(axis=0)) * _SEEN.sum(axis=1)
        pm.Potential("y", (odds * _SEEN.T[1:]).sum() - totals.sum())
    theirs = posterior_of(theirs)
    assert_same_posterior(ours["b::beta"][..., 0], theirs["beta"][..., 0])
    assert_same_posterior(ours["log_odds"][..., 0, 45:55], theirs["odds"][..., 45:55])
    naive = table("~ read").fit(**QUICK).parameters.loc["b::read", "estimate"]
    assert naive < 0.8 * float(ours["b::beta"].mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    ["~ me(read, var=0.5, berkson=True)", "~ me(gappy, se=0.7) + me(x, se=0.1)",
     "~ me(size, cv=0.2) + C(area % 2)"],
)  # fmt: skip
def test_other_errors_and_terms_are_sampled(formula):
    areas = AREAS.assign(gappy=AREAS.read.mask(AREAS.area == 3), size=9 + 2 * AREAS.read)
    chain = list(zip(range(COUNT - 1), range(1, COUNT), strict=True))
    fit = table(formula, areas, neighbours=chain, heavy_tails=True).fit(**QUICK | {"draws": 200})
    assert TRUTH.between(fit.estimates.lower, fit.estimates.upper).mean() > 0.88
    assert fit._context.allows_for_errors and fit.provenance["covariates"] == formula


def test_effective_counts_with_zeros_give_a_composition():
    assert (SAMPLE.n[:150] == 0).any()
    whole, fit = (table("~ x", sample=SAMPLE.assign(n=SAMPLE.n / k)).fit(**QUICK) for k in (1, 3.7))
    np.testing.assert_allclose(fit.draws().reshape(-1, COUNT, 3).sum(axis=2), 2000)
    assert (fit.estimates.estimate > 0).all()
    assert {n.code for n in fit.warnings} - {n.code for n in whole.warnings} >= {"effective_counts"}
    assert 1.4 < fit.parameters.se["b::x"] / whole.parameters.se["b::x"] < 2.3
    weighted = SAMPLE.assign(n=SAMPLE.n * 66.6)
    assert_refused(["not a whole number", "estimate="], table, sample=weighted)


def test_bad_covariates_are_refused():
    assert_refused(["covariates", "7"], table, "~ x", AREAS.drop(index=7))
    assert_refused(["duplicated"], table, "~ x", pd.concat([AREAS, AREAS[:1]]))
    assert_refused(
        ["x is missing", "9"], table, "~ x", AREAS.assign(x=AREAS.x.mask(AREAS.area == 9))
    )
    assert_refused(["covariates has no column 'xx'"], table, "~ xx")
    assert_refused(["nothing on its left"], table, "kind ~ x")
    assert_refused(["need both"], table, "~ x", None)
    assert_refused(["needs a covariate"], table, "~ 1")
    assert_refused(["unit_level"], table, "~ s(x)")
    assert_refused(["flat"], table, "~ x + flat", AREAS.assign(flat=AREAS.area >= 50))
