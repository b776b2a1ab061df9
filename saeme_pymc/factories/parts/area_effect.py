"""The area effect that the area-level and unit-level models share."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.equations.effects import TAIL_SCALE, TAIL_SHAPE, Effects
from saeme_pymc.errors import InputError
from saeme_pymc.factories.parts.priors import Priors, arguments
from saeme_pymc.factories.parts.variables import scale
from saeme_pymc.inputs.labels import coordinate
from saeme_pymc.inputs.neighbours import Graph, read_graph
from saeme_pymc.numerics.graphs import components_and_scales


def read_effects(areas: pd.Index, sampled: pd.Index, neighbours: Any, heavy_tails: Any) -> Effects:
    """The form of the effect from a factory's arguments."""
    if not isinstance(heavy_tails, bool):
        raise InputError(f"heavy_tails must be True or False, not {heavy_tails!r}.")
    return Effects(
        sampled, None if neighbours is None else read_graph(neighbours, areas), heavy_tails
    )


def area_effect(effects: Effects, priors: Priors, spread: float) -> tuple[Any, Any]:
    """The mean and variance of the sampled areas' effects, which are normal given these."""
    sigma = scale("sigma_area", priors, width=2 * spread, start=spread / 3)
    if effects.graph is not None:
        _spatial_effect(effects.graph, sigma, priors)
    mean, variance = effects.moments(
        pm.modelcontext(None).named_vars, effects.nodes(effects.sampled)
    )
    if effects.heavy_tails:
        variance = variance * tail_factor("sampled_area")
    return mean, variance


def tail_factor(dims: Any) -> Any:
    """The factor on a normal's variance that makes it a Student t."""
    return pm.InverseGamma("tail_factor", TAIL_SHAPE, TAIL_SCALE, dims=dims)


def describe_effect(effects: Effects) -> str:
    """The effect's distribution, for ``print(model)``."""
    plain = "StudentT(4), with sd " if effects.heavy_tails else "Normal, with sd "
    spatial = "; spatial_share of its variance is spatial (BYM2)" if effects.graph else ""
    return f"area effect ~ {plain}sigma_area{spatial}"


def _spatial_effect(graph: Graph, sigma: Any, priors: Priors) -> None:
    """The spatial part of BYM2. Each component sums to zero, and an island has none."""
    pm.modelcontext(None).add_coord("mapped_area", coordinate(graph.index))
    prior = priors.choose("spatial_share", "share", {"dist": "Beta", "alpha": 1.0, "beta": 1.0})
    share = getattr(pm, prior["dist"])("spatial_share", **arguments(prior))
    component, scales = components_and_scales(graph.edges, len(graph.index))
    sizes = np.bincount(component)

    raw = pm.Flat("spatial_raw", dims="mapped_area")
    means = pt.zeros(len(sizes))[component].inc(raw) / sizes
    steps = raw[graph.edges[:, 0]] - raw[graph.edges[:, 1]]
    # The means are taken out below; their prior only keeps the sampler from drifting.
    pm.Potential("spatial_prior", -0.5 * ((steps**2).sum() + (means**2 * sizes).sum()))
    field = (raw - means[component]) * scales
    pm.Deterministic("spatial_effect", sigma * pt.sqrt(share) * field, dims="mapped_area")
