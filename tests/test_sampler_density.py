"""What a user or a factory may write in a model, against PyMC's own log-density."""

from collections import Counter

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.transforms import Transform
from random_graphs import OPERATIONS, compare
from scipy import special, stats

from saeme_pymc.sampling import nuts
from saeme_pymc.sampling.density import translate
from saeme_pymc.sampling.guard import Guard, python_mode
from saeme_pymc.sampling.lowering import Unsupported
from saeme_pymc.sampling.target import Target

COUNTS = np.array([0, 3, 5])


def positive(name="s"):
    return pm.HalfNormal(name)


def correlated():
    spread = pm.Exponential.dist(1)
    chol, _, _ = pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=spread)
    pm.MvNormal("y", np.zeros(3), chol=chol, shape=(4, 3))


DISTRIBUTIONS = {
    "normal": lambda: pm.Normal("y", pm.Normal("m"), positive(), observed=COUNTS),
    "student": lambda: pm.StudentT("y", nu=1 + positive(), sigma=positive("t"), shape=2),
    "gamma": lambda: pm.Gamma("y", pm.Gamma("a", 2, 3), pm.Exponential("b", 2)),
    "beta": lambda: pm.Beta("y", 1 + positive(), 2),
    "binomial": lambda: pm.Binomial("y", 5, logit_p=pm.Normal("x"), observed=COUNTS),
    "beta-binomial": lambda: pm.BetaBinomial("y", n=5, alpha=positive(), beta=2, observed=COUNTS),
    "poisson": lambda: pm.Poisson("y", positive() * np.arange(3), observed=COUNTS),
    "negative binomial": lambda: pm.NegativeBinomial(
        "y", mu=positive(), alpha=positive("a"), observed=COUNTS
    ),
    "dirichlet": lambda: pm.Dirichlet("y", 1 + positive() * np.ones(3)),
    "multinomial": lambda: pm.Multinomial(
        "y", 8, pm.math.softmax(pm.Normal("x", shape=3)), observed=COUNTS
    ),
    "zero sum": lambda: pm.ZeroSumNormal("y", 1 + positive(), shape=4),
    "multivariate": lambda: pm.MvNormal("y", np.zeros(2), cov=(1 + positive()) * np.eye(2) + 0.3),
    "lkj": correlated,
    "random walk": lambda: pm.GaussianRandomWalk(
        "y", 0, 1 + positive(), init_dist=pm.Normal.dist(), steps=4
    ),
    "mixture": lambda: pm.NormalMixture("y", [0.3, 0.7], [0, positive()], observed=COUNTS),
    "integers": lambda: pm.Normal(
        "y", positive() ** -2 * pt.reciprocal([2, 4, 3]), pt.constant(2) ** -2.0, observed=COUNTS
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_common_distributions_have_pymcs_density_on_the_interpreter(name):
    with pm.Model() as model:
        DISTRIBUTIONS[name]()
    guard = Guard(Target(model), {})
    for added in ((), list(model.named_vars)):
        density = translate(model, {}, added=added)
        points = density.start + np.random.default_rng(0).normal(size=(3, len(density.start)))
        assert np.isfinite(density.with_gradient(points)).all()
        assert guard.agrees(density, points)
    settings = nuts.Settings(1, 20, 30, 1, 1, 0.8, 1, False, backend="interpreter")
    assert np.ptp(nuts.sample(model, {}, settings)[1]["lp"].values) > 0


@pytest.mark.slow
def test_random_graphs_have_pytensors_values_and_gradients():
    used = Counter()
    for seed in range(len(OPERATIONS)):
        compare(seed, used)
    assert used["refused"] <= 2
    assert used["gradients"] > 0.75 * len(OPERATIONS)


def test_a_large_data_matrix_and_its_transpose_times_a_vector():
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(5000, 7)), rng.normal(size=7)
    with pm.Model() as model:
        pm.Potential("p", pt.dot(matrix.T, pt.sin(matrix @ pm.Flat("x", shape=7))))
    program = translate(model, {}).with_gradient
    weights, sums = matrix.sum(axis=1), matrix @ x
    exact = np.append((weights * np.cos(sums)) @ matrix, weights @ np.sin(sums))
    np.testing.assert_allclose(program(x[None])[0], exact)
    assert len(program.steps) < 15


def with_term(term):
    with pm.Model() as model:
        pm.Potential("p", term(pm.Normal("x", shape=2)).sum())
    return model


def by_pymc(model, x):
    logp = model.logp()
    outputs = [pytensor.grad(logp, model.value_vars[0]), logp]
    return np.append(*pytensor.function(model.value_vars, outputs, mode=python_mode())(x))


@pytest.mark.parametrize(
    "term",
    [
        lambda x: pm.logp(pm.Poisson.dist(pt.exp(x) * np.array([0.0, 2.0])), [0, 3]),
        lambda x: pt.switch(x > 0, pt.sqrt(x), 0),
        lambda x: -(pt.maximum(x, 0) ** 1.5),
        lambda x: ((x > 0) + (x > -1)) * x,
        lambda x: x * pt.reciprocal(np.array([2, 4])) + x * pt.reciprocal(np.array([3, 5])),
    ],
)
def test_unused_branches_truth_values_and_integers(term):
    model, x = with_term(term), np.array([-0.5, 0.5])
    np.testing.assert_allclose(translate(model, {}).with_gradient(x[None])[0], by_pymc(model, x))


def test_a_maximum_does_not_hide_nan():
    model = with_term(lambda x: pt.maximum(0, pt.log(x)))
    assert np.isnan(translate(model, {}).with_gradient([[-1.0, 1.0]])[0, -1])


class Exp(pytensor.scalar.UnaryScalarOp):
    """A namesake that does something else."""

    def output_types(self, types):
        return types

    def impl(self, x):
        return x


@pytest.mark.parametrize(
    "term",
    [
        lambda x: pt.inc_subtensor(pt.zeros(2)[np.array([0, 0])], x, ignore_duplicates=True),
        lambda x: (x > 0) * np.int8(100) + (x > 1) * np.int8(100),
        lambda x: x.astype("float32"),
        lambda x: x.astype("int64"),
        lambda x: x[(x > 0).astype("int64")],
        lambda x: x * pt.constant(2) ** -1,
        lambda x: pt.elemwise.Elemwise(Exp())(x),
    ],
)
def test_what_is_not_known_exactly_is_refused(term):
    with pytest.raises(Unsupported):
        translate(with_term(term), {})


@pytest.mark.parametrize("added", [(), ("x", "y")])
def test_a_saturated_probability_keeps_its_logarithm(added):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("x"), observed=0)
    x = np.array([35.0, 40.0, 900.0])
    ours = translate(model, {}, added=added).with_gradient(x[:, None])
    np.testing.assert_allclose(ours, np.c_[-x - 1, stats.norm.logpdf(x) - x])


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        (lambda x: pt.log1p(pt.exp(x)), 900.0),
        (pt.logsumexp, 900.0),
        (lambda x: pt.log(pt.special.softmax(x, axis=0)), -1800.0),
    ],
)
def test_sums_of_exponentials_do_not_overflow(term, exact):
    x = np.array([-900.0, 900.0])
    logp = translate(with_term(term), {}).with_gradient(x[None])[0, -1]
    assert logp - stats.norm.logpdf(x).sum() == pytest.approx(exact)


class Guided(Transform):
    """Centres a variable on a hint, which is its last input."""

    name = "guided"

    def forward(self, value, *inputs):
        return (value - inputs[-1]) / inputs[-2]

    def backward(self, value, *inputs):
        return inputs[-1] + inputs[-2] * value

    def log_jac_det(self, value, *inputs):
        return pt.log(inputs[-2]) + pt.zeros_like(value)


def normal_logp(value, scale, _hint):
    return pm.logp(pm.Normal.dist(0.0, scale), value)


def guided_model(rows):
    """``y`` has an input that its log-density ignores, and that the interpreter could not run."""
    y = np.random.default_rng(0).normal(1.0, 1.0, rows)
    with pm.Model(coords={"area": range(3)}) as model:
        scale = positive()
        effect = pm.CustomDist(
            "effect", scale, scale / 2, logp=normal_logp, transform=Guided(), dims="area"
        )
        pm.CustomDist(
            "y",
            effect,
            pt.arctan(effect),
            np.zeros(rows),
            logp=lambda value, mean, *_unused: -0.5 * ((value - mean.sum()) ** 2).sum(),
            signature="(a),(a),(n)->(n)",
            observed=y,
        )
    total = effect.sum()
    return model, {"y": -0.5 * ((y**2).sum() - 2 * y.sum() * total + rows * total**2)}


def test_a_transform_may_read_other_variables_and_starts_are_natural():
    model, _ = guided_model(5)
    density = translate(model, {"s": 2.0, "effect": [1.0, 3.0, 5.0]})
    np.testing.assert_allclose(density.start, [np.log(2), 0, 1, 2])
    assert Guard(Target(model), {}).agrees(density, density.start[None] + 0.1)


def test_a_shortcut_replaces_the_rows():
    model, shortcuts = guided_model(100_000)
    whole, short = translate(model, {}), translate(model, {}, shortcuts)
    point = whole.start[None] + 0.2
    np.testing.assert_allclose(short.with_gradient(point), whole.with_gradient(point))
    assert short.with_gradient.memory.size < 1000 < whole.with_gradient.memory.size
    other = {"y": shortcuts["y"] + 1e3}
    assert Guard(Target(model, other), {}).agrees(translate(model, {}, other), point)
    assert not Guard(Target(model, other), {}).agrees(short, point)


def test_gammaln_and_its_slope_over_their_whole_range():
    x = np.concatenate([np.geomspace(1e-30, 1e30, 300), np.linspace(-20.05, 30, 700)])
    with pm.Model() as model:
        values = pm.Deterministic("values", pt.gammaln(pm.Flat("x", shape=len(x))))
        pm.Potential("p", values)
    density = translate(model, {})
    ours = density.named(x[None])[0, len(x) :]
    np.testing.assert_allclose(ours, special.gammaln(x), 1e-13, 1e-13)
    np.testing.assert_allclose(density.with_gradient(x[None])[0, :-1], special.psi(x), 1e-10, 1e-13)
