"""The vector machine against PyTensor's own evaluation, and the sampler around it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import QUICK, assert_refused, monte_carlo_error, posterior_of
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

import saeme_pymc as sae
from saeme_pymc.sampling.convergence import judge
from saeme_pymc.sampling.density import position_of, translate
from saeme_pymc.sampling.interpreter import machine
from saeme_pymc.sampling.interpreter.machine import Op
from saeme_pymc.sampling.interpreter.program import assemble
from saeme_pymc.sampling.interpreter.tape import Tape
from saeme_pymc.sampling.lowering import Unsupported
from saeme_pymc.sampling.memory import choose_thinning

COUNTIES = sae.datasets.load("school_counties").assign(
    rate=lambda d: d.score / 1000, rate_var=lambda d: d.score_var / 1e6
)
CHAIN = list(zip(COUNTIES.county[:-1], COUNTIES.county[1:], strict=True))
SCHOOLS = sae.datasets.load("schools").iloc[::60].assign(high=lambda d: d.score > 650)
MATRIX = {"level": [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0.1, 0.2, 0.7]]}


def area_model(**options):
    formula = "rate ~ me(meals, var=meals_var) + me(english_learners, se=3)"
    return sae.area_level(formula, COUNTIES, area="county", sampling_var="rate_var", **options).pymc


def many_distributions():
    with pm.Model() as model:
        a = pm.StudentT("a", nu=4.0, mu=1.0, sigma=2.0, shape=(2, 30))
        b = pm.Gamma("b", 2.0, 3.0)
        c = pm.Uniform("c", -1.0, 2.0, shape=3)
        mean = (
            pt.concatenate([a[0, ::2], c]) * pt.sin(b) + pt.abs(a).max() + pt.maximum(c, 0.3).prod()
        )
        pm.Laplace("y", mean, pm.HalfCauchy("d", 1.0), observed=np.linspace(0, 1, 18))
        pm.Bernoulli("z", logit_p=pm.Data("x", np.eye(4, 3)) @ c, observed=[0, 1, 1, 0])
        pm.Poisson("n", pm.LogNormal("e", 0.0, b) ** 1.5, observed=[0, 3])
    return model


MODELS = {
    "structural": lambda: area_model(heavy_tails=True),
    "logit": lambda: area_model(transform="logit", neighbours=CHAIN, priors="paper"),
    "mixture": lambda: (
        sae.unit_level(
            "score ~ mc(level) + me(meals, se=5) + score_1999", SCHOOLS, area="county"
        ).pymc
    ),
    "bernoulli": lambda: (
        sae.unit_level(
            "high ~ mc(level) + me(meals, true_var=800)",
            SCHOOLS,
            area="county",
            family="bernoulli",
            transition=MATRIX,
        ).pymc
    ),
    "others": many_distributions,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_log_density_and_gradient_match_pytensor(name):
    model = MODELS[name]()
    density = translate(model, {})
    rng = np.random.default_rng(0)
    centre = translate(model, {rv.name: 0.0 for rv in model.free_RVs}).start
    point = np.where(np.abs(density.start) < 5, density.start, centre) + rng.uniform(
        -0.3, 0.3, len(centre)
    )
    shapes = [tuple(density.layout[rv.name].values()) for rv in model.free_RVs]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    logp = pytensor.function(model.value_vars, model.logp(), mode=Mode("py", None))

    def reference(position):
        """PyMC's density of a guided variable, with the Jacobian of its scores by differences."""
        named = density.variables((position + np.eye(len(point) + 1, len(point), -1))[None])
        values, jacobian = [], 0.0
        places = np.split(np.arange(len(point)), ends)
        for rv, place, shape in zip(model.free_RVs, places, shapes, strict=True):
            value = position[place]
            if model.rvs_to_transforms[rv] is None:
                stepped = named[rv.name][1].reshape(len(point) + 1, -1)
                value = stepped[0]
                jacobian += np.log(stepped[1 + place].diagonal() - value).sum()
            values.append(value.reshape(shape))
        return logp(*values) + jacobian

    *gradient, value = density.with_gradient(point[None])[0]
    assert np.isfinite(value)
    assert value == pytest.approx(reference(point), rel=1e-8)
    for direction in rng.normal(size=(3, len(point))):
        slope = (reference(point + 1e-6 * direction) - reference(point - 1e-6 * direction)) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 30, 700]))
def test_random_programs_match_numpy(seed, size):
    """Slices, gathers and broadcasts in any order, which also tries the reuse of memory."""
    rng = np.random.default_rng(seed)
    ops = {Op.ADD: np.add, Op.SUBTRACT: np.subtract, Op.MULTIPLY: np.multiply, Op.DIVIDE: np.divide}
    point, tape = rng.uniform(0.5, 2, size), Tape(size)
    direction = rng.normal(size=size)
    values = [(tape.inputs, point + 1e-30j * direction)]  # the complex step gives the exact slope
    for _ in range(12):
        (a, x), (b, y) = (values[i] for i in rng.integers(len(values), size=2))
        pick = [slice(None), slice(None, None, -1), rng.integers(size, size=size), [0] * size][
            rng.integers(4)
        ]
        op = list(ops)[rng.integers(4)]
        if op == Op.DIVIDE:
            b, y = tape.apply(Op.EXP, tape.apply(Op.SIN, b)), np.exp(np.sin(y))
        values.append((tape.apply(Op.SIN, tape.apply(op, a, b[pick])), np.sin(ops[op](x, y[pick]))))
    total = tape.reduce(Op.ADD, np.concatenate([slots for slots, _ in values[-3:]]))
    expected = sum(x.sum() for _, x in values[-3:])
    *gradient, value = assemble(tape, np.append(tape.gradient(total), total))(point[None])[0]
    assert value == pytest.approx(expected.real, abs=1e-9)
    assert gradient @ direction == pytest.approx(expected.imag * 1e30, abs=1e-8)


@pytest.mark.parametrize(("op", "reference"), [(Op.EXP, np.exp), (Op.LOG, np.log)])
def test_exp_and_log_are_exact_to_rounding(op, reference):
    wide = np.random.default_rng(0).uniform(-700, 700, 3000)
    x = np.concatenate([wide, np.exp(wide), 1 + wide / 1e6, [0, 1, -1, np.inf, -np.inf, np.nan]])
    x = x[~((x > 700) & (x < 750))]
    tape = Tape(len(x))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            assemble(tape, tape.apply(op, tape.inputs))(x[None])[0], reference(x), 1e-15
        )


def test_a_failed_parameter_check_is_impossible_not_an_error():
    with pm.Model() as model:
        pm.Exponential("y", pm.Normal("rate"), observed=[1.0])
    assert not np.isfinite(translate(model, {}).with_gradient([[-1.0]])[0, -1])


@pytest.mark.slow
def test_an_unknown_operation_falls_back_to_the_compiler():
    with pm.Model() as model:
        pm.Normal("y", pt.arctan(pm.Normal("x", 0.0, 0.01)), 0.01, observed=0.02)
    with pytest.raises(Unsupported):
        translate(model, {})
    x = posterior_of(model, 500)["x"]
    assert abs(x.mean() - 0.01) < 4 * monte_carlo_error(x)


def test_a_further_fit_compiles_nothing():
    from numba.core import event

    machine.callbacks()
    options = {"area": "county", "sampling_var": "score_var"}
    sae.area_level("score ~ meals", COUNTIES, **options).fit(**QUICK)
    with event.install_recorder("numba:compile") as compilations:
        sae.area_level("score ~ me(meals, se=4)", COUNTIES[:30], **options).fit(**QUICK)
    assert compilations.buffer == []


@pytest.mark.parametrize("formula", ["score ~ meals", "score ~ me(meals, var=meals_var)"])
def test_thinning_keeps_every_nth_draw_and_cores_change_nothing(formula):
    model = sae.area_level(formula, COUNTIES, area="county", sampling_var="score_var")
    whole, thinned = model.fit(**QUICK, cores=1), model.fit(**QUICK, thin=3, cores=2)
    np.testing.assert_array_equal(
        whole.idata.posterior["beta"][:, ::3], thinned.idata.posterior["beta"]
    )


@pytest.mark.parametrize("tune", [10, 100])
def test_no_warm_up_step_is_kept_as_a_draw(tune):
    model = sae.area_level("score ~ me(meals, se=4)", COUNTIES, area="county", sampling_var=900)
    idata = model.fit(seed=1, tune=tune, draws=10, chains=2, progress=False).idata
    positions = [position_of(model.pymc, idata.posterior.isel(chain=1, draw=i)) for i in range(10)]
    density = translate(model.pymc, {}).with_gradient(np.array(positions))[:, -1]
    np.testing.assert_allclose(density, idata.sample_stats["lp"][1])


def test_large_work_is_thinned_with_a_warning_or_refused():
    assert choose_thinning(100, 1000, 4, None) == (1, [])
    thin, (note,) = choose_thinning(200_000, 1000, 4, None)
    assert thin == 3
    assert "thin=1" in note
    assert_refused(["GB", "thin="], choose_thinning, 10**10, 1000, 4, 1)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("none", None),
        ("apart", "R-hat"),
        ("sticky", "effective sample"),
        ("diverging", "target_accept"),
    ],
)
def test_each_fault_of_the_chains_is_named(fault, words):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    if fault == "apart":
        draws[0] += 2
    if fault == "sticky":
        draws = np.repeat(draws[:, :20], 50, axis=1)
    verdict = judge({"slope": draws}, xr.Dataset(), 60 * (fault == "diverging"), "give up")
    assert verdict.converged == (words is None)
    assert verdict.notes == [] if words is None else any(words in note for note in verdict.notes)


def test_one_stuck_area_among_many_is_found():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(4, 400, 500))
    theta[2, :, 123] += 2
    others = xr.Dataset({"theta": (("chain", "draw", "area"), theta)})
    assert "theta[123]" in judge({"slope": rng.normal(size=(4, 400))}, others, 0, "").notes[0]
