"""Where the chains start."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from saeme_pymc.arrays import Floats, Tensor
from saeme_pymc.building.laws import RoughPosterior, coordinates_of, guides_of
from saeme_pymc.sampling.lowering import Known, Unsupported, evaluate, shape_graph

Start: TypeAlias = Mapping[str, ArrayLike]  # values of free variables, on the natural scale
WithGradient: TypeAlias = Callable[[Floats], Floats]

JITTER = 0.5
_TRIES = 50
_REACHES = (JITTER, 0.05, 0.005, 1.0, 2.0, 4.0, 8.0)


def starting_point(model: pm.Model, start: Start) -> list[Floats]:
    """Each free variable on the unconstrained scale.

    It takes the first of its ``initval``, ``start`` and its typical value that is in its support.
    A guided variable's typical value is its guide's mean.
    """
    known: Known = {}
    try:
        for rv in model.observed_RVs:
            (known[rv],) = evaluate([model.rvs_to_values[rv]], known)
        pairs = coordinates_of(model).items()
        return [_first_inside(model, rv, transform, start, known) for rv, transform in pairs]
    except (Unsupported, NotImplementedError):
        return _by_pymc(model, start)


def _by_pymc(model: pm.Model, start: Start) -> list[Floats]:
    """The slower way, for a graph that only PyTensor's compiler can evaluate."""
    typical = make_initial_point_fn(model=model, return_transformed=False)(0)
    overrides = {
        rv: np.asarray(start[rv.name]) + np.zeros(typical[rv.name].shape)
        for rv in model.free_RVs
        if rv.name in start and model.rvs_to_initial_values[rv] is None
    }
    point = make_initial_point_fn(model=model, overrides=overrides)(0)
    for rv in guides_of(model):
        point[rv.name] = np.zeros(point[rv.name].shape)
    return [np.asarray(point[model.rvs_to_values[rv].name], float) for rv in model.free_RVs]


def _first_inside(
    model: pm.Model,
    rv: Tensor,
    transform: Transform | RoughPosterior | None,
    start: Start,
    known: Known,
) -> Floats:
    if isinstance(rv.owner.op, RandomVariable):
        zeros = np.zeros(evaluate([shape_graph(rv.owner)], known)[0])
    else:
        zeros = np.zeros(evaluate([support_point(rv)], known)[0].shape)
    known[rv] = zeros  # a typical value may ask for the variable's shape

    def candidates() -> Iterator[Tensor]:
        for given in (model.rvs_to_initial_values[rv], start.get(rv.name)):
            if given is not None and not isinstance(given, str):
                yield pt.as_tensor(given)
        yield transform.mean if isinstance(transform, RoughPosterior) else support_point(rv)

    for candidate in candidates():
        value = evaluate([candidate], known)[0] + zeros
        position = value
        if transform is not None:
            (position,) = evaluate([transform.forward(pt.constant(value), *rv.owner.inputs)], known)
        if np.isfinite(position).all():
            break
    known[rv] = value
    return position


def find_foothold(with_gradient: WithGradient, centre: Floats) -> Floats | None:
    """A point from which NUTS can start, sought near the centre and then ever further away."""
    rng = np.random.default_rng(0)
    tries = (_scatter(with_gradient, centre, reach, rng) for reach in _REACHES)
    return next((point for point in tries if point is not None), None)


def jittered(
    with_gradient: WithGradient, centre: Floats, foothold: Floats, seed: int, reach: float = JITTER
) -> Floats:
    """One chain's start: near the centre if it can be, and otherwise near the foothold."""
    rng = np.random.default_rng(seed)
    for around, within in ((centre, reach), (foothold, reach), (foothold, reach / 100)):
        if (point := _scatter(with_gradient, around, within, rng)) is not None:
            return point
    return foothold


def _scatter(
    with_gradient: WithGradient, centre: Floats, reach: float, rng: np.random.Generator
) -> Floats | None:
    for _ in range(_TRIES):
        point = centre + rng.uniform(-reach, reach, len(centre))
        (values,) = with_gradient(point[None])
        # nutpie scales its first steps by the gradient, and refuses one with a zero.
        if np.isfinite(values).all() and values[:-1].all():
            return point
    return None
