"""Random variables that are given by a log-density on tensors and a way to draw in NumPy.

PyMC's ``CustomDist`` makes a class and infers shapes for each variable, and broadcasts its
inputs against each other. Here one class serves all, and the inputs have any shapes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst, NoneTypeT

from saeme_pymc.arrays import Draws, Floats, Named, Tensor, Value
from saeme_pymc.errors import InputError

LogDensity: TypeAlias = Callable[[Tensor, Named], Tensor]  # of a value, given the inputs
Draw: TypeAlias = Callable[[Draws, np.random.Generator], Floats]  # draws are on the first axis


class RoughPosterior(NamedTuple):
    """A normal guess at a variable given earlier ones, around which our sampler sees it.

    It has the methods of PyMC's transforms, but is no part of the model's graph. There it would
    make those earlier variables look like causes, and ``pm.do`` would follow them.
    """

    mean: Tensor
    variance: Tensor

    def forward(self, value: Tensor, *_inputs: Tensor) -> Tensor:
        """The standard scores of a value."""
        return (value - self.mean) / pt.sqrt(self.variance)

    def backward(self, scores: Tensor, *_inputs: Tensor) -> Tensor:
        """The value that has these scores."""
        return self.mean + pt.sqrt(self.variance) * scores

    def log_jac_det(self, *_inputs: Tensor) -> Tensor:
        """The logarithm of the value's derivative in its scores."""
        return 0.5 * pt.log(self.variance)


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution. Its functions may hold data, but get every tensor through their inputs."""

    title: str  # shown in the model's graph
    shape: tuple[int, ...]
    log_density: LogDensity
    draw: Draw | None  # an improper prior has none
    typical: Callable[[Named], Value] = lambda _inputs: 0.0  # where PyMC starts a chain
    is_outcome: bool = False
    guide: RoughPosterior | None = None


def add_variable(
    name: str,
    law: Law,
    inputs: Named | None = None,
    *,
    dims: Sequence[str] = (),
    observed: Floats | None = None,
    transform: Transform | None = None,
) -> Tensor:
    """Add a variable with this law to the model that is open."""
    tensors = {key: pt.as_tensor(value) for key, value in (inputs or {}).items()}
    cores = [_core(f"in{i}", tensor.ndim) for i, tensor in enumerate(tensors.values())]
    signature = f"{','.join(cores)}->{_core('out', len(law.shape))}"
    op = LawRV(law, tuple(tensors), name=law.title, signature=signature, dtype="float64")
    rv = op.make_node(pytensor.shared(np.random.default_rng()), None, *tensors.values()).outputs[1]
    return pm.modelcontext(None).register_rv(
        rv, name, observed=observed, dims=tuple(dims) or None, default_transform=transform
    )


def shape_of(dims: Sequence[str]) -> tuple[int, ...]:
    """The lengths of some dimensions of the model that is open."""
    return tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)


def law_of(variable: Tensor) -> Law | None:
    """A variable's law, if it is not one of PyMC's own."""
    op = variable.owner and variable.owner.op
    return op.law if isinstance(op, LawRV) else None


def guides_of(model: pm.Model) -> dict[Tensor, RoughPosterior]:
    """The guided variables in the model's order, less any that the user gave a transform."""
    laws = {rv: law_of(rv) for rv in model.free_RVs if model.rvs_to_transforms[rv] is None}
    return {rv: law.guide for rv, law in laws.items() if law and law.guide is not None}


def coordinates_of(model: pm.Model) -> dict[Tensor, Transform | RoughPosterior | None]:
    """For each free variable, what takes it to the sampler's position and back."""
    return {rv: model.rvs_to_transforms[rv] for rv in model.free_RVs} | guides_of(model)


def outcome_name(variables: Mapping[str, Tensor]) -> str:
    """Which of a model's variables is its outcome. The log-likelihood has the same name."""
    return next(name for name, v in variables.items() if (law := law_of(v)) and law.is_outcome)


def no_prior_draws() -> InputError:
    """The refusal to draw from an improper prior."""
    return InputError(
        "The model has a flat prior, from priors='paper' or from 'Flat' or 'HalfFlat'. Such a "
        "prior is improper, so nothing can be drawn from it. Use the default priors or proper "
        "ones of your own."
    )


class LawRV(RandomVariable):
    """One draw of a whole array. Neither it nor its inputs have axes to broadcast over."""

    __props__ = (*RandomVariable.__props__, "law", "keys")

    def __init__(self, law: Law, keys: tuple[str, ...], **properties: object) -> None:
        super().__init__(**properties)
        self.law, self.keys = law, keys
        self._print_name = (law.title, rf"\operatorname{{{law.title}}}")

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def make_node(self, rng: Variable, size: Variable | None, *inputs: Tensor) -> Apply:
        """A node whose shape is known, and so need not be inferred."""
        has_size = size is not None and not isinstance(size.type, NoneTypeT)
        if has_size or [given.ndim for given in inputs] != self.ndims_params:
            raise NotImplementedError(f"{self.name} has the shape of its data, and no other.")
        drawn = pt.tensor(dtype=self.dtype, shape=self.law.shape)
        return Apply(self, [rng, NoneConst, *inputs], [rng.type(), drawn])

    def _supp_shape_from_params(self, dist_params: object, param_shapes: object = None) -> list:
        return [pt.constant(length, dtype="int64") for length in self.law.shape]

    def rng_fn(self, rng: np.random.Generator, *arguments: Floats) -> Floats:
        """One draw. The last argument is the size, which is never given."""
        inputs = arguments[:-1]
        # PyMC's samplers advance the generator in place. Its graph does not: it evaluates each
        # variable only to learn the shape, which an improper one has too.
        if self.law.draw is None and self.inplace:
            raise no_prior_draws()
        if self.law.draw is None or not all(np.isfinite(given).all() for given in inputs):
            return np.full(self.law.shape, np.nan)
        one_draw = {key: np.asarray(x)[None] for key, x in zip(self.keys, inputs, strict=True)}
        return np.reshape(self.law.draw(one_draw, rng), self.law.shape)

    def named(self, inputs: Sequence[Tensor]) -> Named:
        """A node's inputs by name, without its generator and size."""
        return dict(zip(self.keys, inputs[2:], strict=True))


@_logprob.register(LawRV)
def _log_density(op: LawRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return op.law.log_density(values[0], op.named(inputs))


@_support_point.register(LawRV)
def _typical(op: LawRV, _rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.as_tensor(np.zeros(op.law.shape)) + op.law.typical(op.named(inputs))


def _core(prefix: str, ndim: int) -> str:
    return f"({','.join(f'{prefix}_{axis}' for axis in range(ndim))})"
