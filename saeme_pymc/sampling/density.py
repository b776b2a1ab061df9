"""A PyMC model as programs: its log-density with the gradient, and its named variables."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pymc as pm
from numba.core.ccallback import CFunc

from saeme_pymc.arrays import Floats, Ints, Tensor
from saeme_pymc.building.laws import coordinates_of, guides_of
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.sampling.interpreter.program import assemble
from saeme_pymc.sampling.interpreter.tape import Tape
from saeme_pymc.sampling.lowering import Known, Varying, evaluate, lower, slots_of
from saeme_pymc.sampling.starts import Start, starting_point
from saeme_pymc.sampling.target import Target
from saeme_pymc.sampling.terms import record_density


class Evaluator(Protocol):
    """The gradient and then the log-density, for Python and for nutpie."""

    def __call__(self, positions: Floats) -> Floats:
        """The results at each row of ``positions``."""

    def callback(self) -> CFunc:
        """The C function."""

    def load(self) -> tuple[Ints, object]:
        """One chain's header for the C function, and what must stay alive while it runs."""


@dataclass(frozen=True)
class Density:
    """Functions of the position, which is all the free variables on the unconstrained scale."""

    start: np.ndarray
    with_gradient: Evaluator
    named: Callable[[Floats], Floats]
    layout: dict[str, dict[str, int]]  # each named variable's dimensions and their lengths

    def variables(
        self, positions: np.ndarray, bulky: Collection[str] = ()
    ) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The free and deterministic variables at positions by chain and draw.

        The ``bulky`` ones are in single precision, and their raw variables are left out.
        """
        points, shapes = positions.reshape(-1, positions.shape[-1]), self.layout.items()
        sizes = [int(np.prod(list(shape.values()))) for _, shape in shapes]
        ends, dropped = (
            dict(zip(self.layout, np.cumsum(sizes), strict=True)),
            {f"{x}_raw" for x in bulky},
        )
        found = {
            name: np.empty((len(points), size), "f4" if name in bulky else "f8")
            for name, size in zip(self.layout, sizes, strict=True)
            if name not in dropped
        }
        for block in blocks(len(points), sum(sizes), 2_000_000):
            flat = self.named(points[block])
            for name, kept in found.items():
                kept[block] = flat[:, ends[name] - kept.shape[1] : ends[name]]
        return {
            name: (
                ("chain", "draw", *own),
                found[name].reshape(*positions.shape[:2], *own.values()),
            )
            for name, own in shapes
            if name in found
        }


def translate(
    model: pm.Model,
    start: Start,
    shortcuts: Mapping[str, Tensor] | None = None,
    added: Collection[str] = (),
    gradients: int = 0,
) -> Density:
    """Raises ``Unsupported`` if the model has an operation that the vector machine lacks.

    ``Target`` explains ``shortcuts`` and ``added``. About so many ``gradients`` will be asked for.
    """
    target, point = Target(model, shortcuts or {}, added), starting_point(model, start)
    tape = Tape(sum(values.size for values in point))
    pieces = np.split(tape.inputs, np.cumsum([values.size for values in point])[:-1])
    known: Known = {
        model.rvs_to_values[rv]: Varying(piece.reshape(values.shape))
        for rv, piece, values in zip(model.free_RVs, pieces, point, strict=True)
    }
    logp = record_density(tape, target, known)
    with_gradient = assemble(tape, np.append(tape.gradient(logp), logp), gradients)
    named = [slots_of(tape, value) for value in lower(tape, target.recorded, known)]
    return Density(
        start=np.concatenate([values.ravel() for values in point]),
        with_gradient=with_gradient,
        named=assemble(tape, np.concatenate([slots.ravel() for slots in named])),
        layout=layout_of(target, [slots.shape for slots in named]),
    )


def layout_of(target: Target, shapes: Sequence[tuple[int, ...]]) -> dict[str, dict[str, int]]:
    """Each recorded variable's dimensions and their lengths."""
    return {
        variable.name: dict(zip(dims_of(target.model, variable), shape, strict=True))
        for variable, shape in zip(target.recorded, shapes, strict=True)
    }


def recompute(model: pm.Model, draw: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The deterministic variables that follow from one draw of the free ones."""
    known: Known = {rv: np.asarray(draw[rv.name]) for rv in model.free_RVs}
    values = evaluate(model.deterministics, known)
    return {
        variable.name: value for variable, value in zip(model.deterministics, values, strict=True)
    }


def position_of(model: pm.Model, draw: Mapping[str, np.ndarray]) -> np.ndarray:
    """One draw of the free variables on the unconstrained scale."""
    known: Known = {rv: np.asarray(draw[rv.name]) for rv in model.free_RVs}
    pairs = coordinates_of(model).items()
    free = [rv if way is None else way.forward(rv, *rv.owner.inputs) for rv, way in pairs]
    return np.concatenate([np.ravel(values) for values in evaluate(free, known)])


def guides_jacobian(model: pm.Model, draw: Mapping[str, np.ndarray]) -> float:
    """By how much our log-density at one draw exceeds PyMC's, which knows no guides."""
    known: Known = {rv: np.asarray(draw[rv.name]) for rv in model.free_RVs}
    terms = [guide.log_jac_det() for guide in guides_of(model).values()]
    return float(sum(values.sum() for values in evaluate(terms, known)))


def dims_of(model: pm.Model, variable: Tensor) -> list[str]:
    """A variable's dimensions, with ArviZ's names for those that have none."""
    named = model.named_vars_to_dims.get(variable.name) or (None,) * variable.ndim
    return [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(named)]
