"""Draws from a PyMC model: by the interpreter where it is trusted, and else by the compiler."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from saeme_pymc.arrays import Floats, Tensor
from saeme_pymc.errors import InputError, listing
from saeme_pymc.progress import say
from saeme_pymc.sampling.chains import Route, Settings, run_chains
from saeme_pymc.sampling.compiled import compile_density
from saeme_pymc.sampling.density import Density, translate
from saeme_pymc.sampling.guard import Guard
from saeme_pymc.sampling.interpreter import machine
from saeme_pymc.sampling.lowering import Unsupported
from saeme_pymc.sampling.starts import Start, find_foothold
from saeme_pymc.sampling.target import Target

__all__ = ["Route", "Settings", "sample"]

_DRAWS_CHECKED = 3
_USUAL_STEPS = 15  # of a trajectory


class _Mismatch(Exception):
    """The interpreter and PyTensor disagree."""


class _Run(NamedTuple):
    density: Density
    positions: Floats
    statistics: Mapping[str, np.ndarray]
    backend: Route
    guard: str


def sample(
    model: pm.Model,
    start: Start,
    settings: Settings,
    shortcuts: Mapping[str, Tensor] | None = None,
    added: Collection[str] = (),
    bulky: Collection[str] = (),
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior of the free and deterministic variables, and the sampler's statistics.

    ``start`` gives variables a starting point, which each chain jitters. ``Target`` explains
    ``shortcuts`` and ``added``, and ``Density`` explains ``bulky``. The guard runs if anything was
    added. The attributes of the statistics say which ``backend`` ran, and whether the ``guard`` was
    "skipped", "passed" or "failed". The model is read afresh for every fit, so a change to it is
    never missed.
    """
    if model.discrete_value_vars:
        raise InputError(
            f"NUTS cannot sample the discrete {listing(model.discrete_value_vars)}. "
            "Sample model.pymc with pm.sample and pass the draws to attach."
        )
    target, guard = Target(model, shortcuts or {}, added), "skipped"
    if settings.backend != "compiler":
        try:
            return _datasets(_interpreted(target, start, settings), bulky)
        except (Unsupported, _Mismatch) as error:
            if settings.backend == "interpreter":
                raise InputError(
                    f'The interpreter cannot run this model: {error}. Pass backend="compiler".'
                ) from error
            if isinstance(error, _Mismatch):
                guard = "failed"
    say("Compiling the model.", settings.progress)
    density = compile_density(target, start)
    foothold = find_foothold(density.with_gradient, density.start)
    if foothold is None:
        raise _no_start()
    return _datasets(
        _Run(density, *run_chains(density, foothold, settings), "compiler", guard), bulky
    )


def _interpreted(target: Target, start: Start, settings: Settings) -> _Run:
    gradients = _USUAL_STEPS * settings.chains * (settings.tune + settings.draws)
    density = translate(target.model, start, target.shortcuts, target.added, gradients)
    if not machine.is_compiled():
        say("Compiling the sampler. This happens once, for all models.", settings.progress)
    guard = Guard(target, start) if target.added else None

    def verify(positions: Floats) -> None:
        if guard is not None and not guard.agrees(density, positions):
            raise _Mismatch("its values differ from PyTensor's")

    foothold = find_foothold(density.with_gradient, density.start)
    verify((density.start if foothold is None else foothold)[None])
    if foothold is None:
        raise _no_start()
    positions, statistics = run_chains(density, foothold, settings)
    flat = positions.reshape(-1, positions.shape[-1])
    verify(flat[np.linspace(0, len(flat) - 1, _DRAWS_CHECKED).astype(int)])
    verdict = "skipped" if guard is None else "passed"
    return _Run(density, positions, statistics, "interpreter", verdict)


def _no_start() -> InputError:
    return InputError(
        "The sampler found no start at which the log-density is finite and changes with every "
        "parameter. A constraint may exclude the usual start, a value may be impossible, or a "
        "variable with a flat prior may be unused. model.pymc.debug() names the term, and "
        "model.pymc.set_initval(variable, value) gives a variable a start."
    )


def _datasets(run: _Run, bulky: Collection[str]) -> tuple[xr.Dataset, xr.Dataset]:
    density, positions, statistics, backend, guard = run
    index = {"chain": np.arange(positions.shape[0]), "draw": np.arange(positions.shape[1])}
    stats = {name: (("chain", "draw"), values) for name, values in statistics.items()}
    return (
        xr.Dataset(density.variables(positions, bulky), index),
        xr.Dataset(stats, index, {"backend": backend, "guard": guard}),
    )
