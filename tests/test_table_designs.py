"""Tables from clustered samples, and tables whose areas have neighbours."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK
from scipy import special, stats
from tables import assert_meets, sums, survey, warned

import saeme_pymc as sae
from saeme_pymc.factories.table.clusters import linked_dirichlet

SHORT = QUICK | {"draws": 200, "tune": 120, "chains": 1}
CHAIN = [(f"area{i}", f"area{i + 1}") for i in range(4)] + [("area5", None)]


def villages(rho, seed=0, areas=30, each=24, sampled=6, size=12):
    """Whole villages from a Dirichlet-multinomial population, whose correlation is ``rho``."""
    rng = np.random.default_rng(seed)
    means = special.softmax(rng.normal([0.5, 0, -0.5], 0.4, (areas, 3)), axis=1).repeat(each, 0)
    own = np.array([rng.dirichlet(row * (1 / max(rho, 1e-6) - 1)) for row in means])
    village = np.arange(areas * each).repeat(size)
    people = pd.DataFrame(
        {
            "area": village // each,
            "village": village % each,  # the labels start afresh in each area
            "sex": rng.integers(2, size=len(village)),
            "job": rng.multinomial(1, own[village]).argmax(axis=1),
        }
    )
    truth = people.value_counts(["area", "sex", "job"]).unstack(fill_value=0).stack().sort_index()
    data = {"sample": people[people["village"] < sampled], "outcome": "job", "by": "sex"}
    known = {"margins": sums(truth, "area", "sex"), "totals": sums(truth, "sex", "job")}
    return truth, data | known | {"area": "area"}


def read(model):
    return model._blueprint.hook.data


def coverage(fit, truth):
    return truth.between(fit.estimates["lower"], fit.estimates["upper"]).mean()


@pytest.mark.parametrize("rho", [0, 0.1, 0.4])
def test_the_correlation_and_the_design_effect_are_the_populations(rho):
    _, data = villages(rho, areas=100)
    found = read(sae.table(**data, cluster="village")).clustering
    assert found.correlation == pytest.approx(rho, abs=0.01 + 0.1 * rho)
    np.testing.assert_allclose(found.design_effect, 1 + 11 * found.correlation)  # Kish


@pytest.mark.slow
@pytest.mark.parametrize("totals", [True, False])
def test_intervals_cover_only_if_the_clusters_are_named(totals):
    truth, data = villages(0.3)
    data = data if totals else data | {"totals": None}
    fit = sae.table(**data, cluster="village").fit(**SHORT)
    assert 0.92 < coverage(fit, truth) <= 1
    assert coverage(sae.table(**data).fit(**SHORT), truth) < 0.85
    by_area = truth.groupby(["area", "job"]).sum()
    assert coverage(sae.aggregate(fit, ["area", "job"]), by_area) > 0.88
    assert_meets(fit.draws(), truth.index, data["margins"])
    report = fit.tables["clusters"]
    assert (report["clusters"] == 6).all()
    np.testing.assert_allclose(report["effective_size"] * report["design_effect"], 72)


def test_a_person_copied_into_a_household_counts_once():
    _, data = survey(mean=200, fraction=0.05)
    homes = data["sample"].assign(home=lambda s: range(len(s)), w=lambda s: 10.0 + s.index % 7)
    once = read(sae.table(**data | {"sample": homes}, cluster="home"))
    np.testing.assert_array_equal(once.observed, read(sae.table(**data)).observed)
    thrice = read(sae.table(**data | {"sample": pd.concat([homes] * 3)}, cluster="home"))
    np.testing.assert_allclose(thrice.observed, once.observed)

    weighted = {"cluster": "home", "weight": "w"}
    rows = read(sae.table(**data | {"sample": pd.concat([homes] * 3)}, **weighted))
    counts = read(sae.table(**data | {"sample": homes.assign(k=3)}, sample_count="k", **weighted))
    np.testing.assert_allclose(rows.observed, counts.observed)
    assert (rows.observed.sum(axis=1) < once.observed.sum(axis=1)).all()


def test_linked_draws_are_dirichlet_and_move_together():
    means = np.array([[0.5, 0.3, 0.2], [0.5, 0.3, 0.2], [0.1, 0, 0.9]])
    drawn = linked_dirichlet(
        np.tile(means, (4000, 1, 1)), np.array([6.0]), np.random.default_rng(1)
    )
    np.testing.assert_allclose(drawn[:, 0], drawn[:, 1], atol=1e-12)
    assert not drawn[:, 2, 1].any()
    for cell in [(0, 0), (0, 1), (0, 2), (2, 0)]:
        law = stats.beta(6 * means[cell], 6 * (1 - means[cell]))
        assert stats.kstest(drawn[:, *cell], law.cdf).pvalue > 0.001


def test_too_few_clusters_are_reported():
    _, data = villages(0.2, areas=4, sampled=1)
    notes = " ".join(sae.table(**data, cluster="village")._blueprint.notes)
    assert "No area has two clusters" in notes and "3 degrees of freedom" in notes
    raked = sae.baselines.generalised_raking(**data, cluster="village")
    assert raked.estimates["se"].isna().all() and warned(raked, "standard error is missing")
    alone = data["sample"].query("area == 0")
    with pytest.raises(sae.InputError, match="village has one cluster"):
        sae.table(**data | {"sample": alone}, cluster="village")
    gaps = data["sample"].assign(village=lambda s: s["village"].where(s["area"] != 2))
    with pytest.raises(sae.InputError, match="village is missing"):
        sae.table(**data | {"sample": gaps}, cluster="village")
    with pytest.raises(sae.InputError, match="needs the sampled people"):
        sae.table(**data, cluster="village", estimate="e", sample_size="n")


@pytest.mark.parametrize("totals", [True, False])
def test_rakings_errors_with_clusters_are_those_of_a_dense_regression(totals):
    truth, data = villages(0.05, areas=4, sampled=8)
    people = data["sample"].assign(w=lambda s: 2 + s.index % 3, person=lambda s: s.index)
    data |= {"sample": people, "weight": "w"} | ({} if totals else {"totals": None})
    found = sae.baselines.generalised_raking(**data, cluster="village").estimates

    def dummies(*names):
        return pd.get_dummies(people.groupby(list(names)).ngroup()).to_numpy(float)

    y, w = dummies(*truth.index.names), people["w"].to_numpy(float)[:, None]
    x = np.hstack([dummies("area", "sex"), dummies("sex", "job") * totals])
    residuals = y - x @ np.linalg.lstsq(x * w**0.5, y * w**0.5)[0]
    raked = w * (y @ (found["estimate"].to_numpy() / (w * y).sum(axis=0)))[:, None]
    scores = pd.DataFrame(raked * residuals, people.index)
    by_village = scores.groupby([people["area"], people["village"]]).sum()
    variance = (1 - 8 / 24) * 8 * by_village.groupby("area").var().sum()
    np.testing.assert_allclose(found["se"], np.sqrt(variance), 1e-7)
    pd.testing.assert_frame_equal(
        sae.baselines.generalised_raking(**data, cluster="person").estimates,
        sae.baselines.generalised_raking(**data).estimates,
    )


@pytest.mark.slow
@pytest.mark.parametrize("by", ["sex", None])
def test_prior_effects_have_the_covariance_of_bym2(by):
    truth, data = survey(area=6, sex=2, job=2)
    if by is None:
        data |= {"by": None, "margins": sums(truth, "area"), "totals": sums(truth, "job")}
    tight = {"dist": "Beta", "alpha": 7e4, "beta": 3e4}
    model = sae.table(**data, neighbours=CHAIN, priors={"spatial_share": tight})
    prior = model.prior_predictive(draws=500, seed=1).prior
    name, sigma = ("area_effect", "sigma_area") if by else ("log_odds", "sigma_cell")
    effects = prior[name].to_numpy().reshape(500, 6)
    if by is None:
        effects = effects + abs(np.diff(np.log(data["totals"]["count"])))
    scores = effects / prior[sigma].to_numpy().reshape(500, 1)
    steps = np.diff(np.eye(5), axis=0)
    field = np.linalg.pinv(steps.T @ steps)
    expected = np.eye(6)  # the last area is an island
    expected[:5, :5] = 0.7 * field / stats.gmean(field.diagonal()) + 0.3 * np.eye(5)
    np.testing.assert_allclose(np.cov(scores.T), expected, atol=0.28)


@pytest.mark.slow
def test_an_unsampled_area_follows_its_neighbours(tmp_path):
    trend = special.softmax(np.linspace(-1.5, 1.5, 20)[:, None] * [1, 0, -1], axis=1)
    index = pd.MultiIndex.from_product(
        [range(20), list("fm"), list("abc")], names=["area", "sex", "job"]
    )
    truth = pd.Series((300 * trend).round().repeat(2, axis=0).ravel().astype(int), index)
    seen = np.random.default_rng(1).binomial(truth, 0.1) * ~index.isin([2, 17], "area")
    data = {
        "sample": index.repeat(seen).to_frame(index=False).assign(home=lambda s: s.index % 25),
        "margins": sums(truth, "area", "sex"),
        "totals": sums(truth, "sex", "job"),
    } | {"outcome": "job", "by": "sex", "area": "area"}
    line = [(i, i + 1) for i in range(21)]  # it reaches beyond the table
    fit = sae.table(**data, neighbours=line, cluster="home", heavy_tails=True).fit(**SHORT)
    errors = [
        (each.estimates["estimate"] - truth).loc[[2, 17]].abs().mean()
        for each in (fit, sae.table(**data).fit(**SHORT))
    ]
    assert errors[0] < 0.4 * errors[1]
    assert fit.parameters.at["spatial_share", "estimate"] > 0.7
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.tables["clusters"], fit.tables["clusters"])
    assert loaded.posterior_predictive(draws=5, seed=1).posterior_predictive["job"].shape[-1] == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effects": "independent"}, "shared effects"),
        ({"priors": "paper"}, "shared effects"),
        ({"neighbours": CHAIN[:3]}, "neighbours lacks.*area4"),
    ],
)
def test_bad_neighbours(change, message):
    with pytest.raises(sae.InputError, match=message):
        sae.table(**survey()[1] | {"neighbours": CHAIN} | change)
