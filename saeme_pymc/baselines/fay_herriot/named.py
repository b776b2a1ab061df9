"""The one place where ``time``, ``dynamics`` and ``neighbours`` become effects."""

from typing import Literal, NamedTuple

import numpy as np

from saeme_pymc.baselines.fay_herriot.effects import (
    AutoregressiveAreas,
    AutoregressivePeriods,
    IndependentAreas,
    IndependentPeriods,
    RandomEffect,
    RandomWalkPeriods,
)
from saeme_pymc.errors import InputError, check_choice, counted, listing
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.kinds import Neighbours
from saeme_pymc.inputs.neighbours import Graph, read_graph
from saeme_pymc.inputs.panel import Panel
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import group_sums

Dynamics = Literal["ar1", "random_walk", "independent"]

_DYNAMICS: dict[str, RandomEffect] = {
    "ar1": AutoregressivePeriods(),
    "random_walk": RandomWalkPeriods(),
    "independent": IndependentPeriods(),
}
_MOST_NEIGHBOURS = 5000  # areas, whose covariance is dense


class Structure(NamedTuple):
    """The model's effects, of which the original one lists none."""

    title: str
    effects: tuple[RandomEffect, ...]
    graph: Graph | None
    sampled_areas: int
    area_coefficients: int  # those that only differences between areas determine
    notes: list[Notice]


def structure_of(areas: Areas, neighbours: Neighbours | None, dynamics: Dynamics) -> Structure:
    """Refuse effects that these data cannot tell apart."""
    check_choice("dynamics", dynamics, _DYNAMICS)
    sampled = areas.take(areas.sampled)
    panel, counts = sampled.panel, (len(sampled.index), len(areas.names))
    if panel is None and dynamics != "ar1":
        raise InputError(f"dynamics={dynamics!r} is for a model over time. Pass time= too.")
    if panel is None and neighbours is None:
        return Structure("Fay–Herriot", (), None, *counts, [])

    graph, lasting = None, IndependentAreas() if neighbours is None else AutoregressiveAreas()
    if neighbours is not None:
        graph = _graph(neighbours, areas)
    if panel is None:
        structure = Structure("Spatial Fay–Herriot", (lasting,), graph, *counts, [])
    else:
        passing, notes = _over_time(panel, _DYNAMICS[dynamics])
        title = "Rao–Yu" if graph is None else "Spatial Rao–Yu"
        structure = Structure(title, (lasting, passing), graph, *_between(sampled, panel), notes)
    names = {name for effect in structure.effects for name in (effect.variance, effect.correlation)}
    if taken := sorted(set(areas.names) & names, key=str):
        raise InputError(f"{listing(taken)} is the name of a parameter. Rename the column.")
    return structure


def _graph(neighbours: Neighbours, areas: Areas) -> Graph:
    graph = read_graph(neighbours, areas.index if areas.panel is None else areas.panel.areas)
    if len(graph.index) > _MOST_NEIGHBOURS:
        raise InputError(
            f"neighbours has {len(graph.index):,} areas. This estimator holds their covariance in "
            f"full, and takes at most {_MOST_NEIGHBOURS:,}. Use sae.area_level."
        )
    return graph


def _over_time(panel: Panel, wanted: RandomEffect) -> tuple[RandomEffect, list[Notice]]:
    """A correlation needs two different lags beside the lasting effect."""
    seen = (panel.grid >= 0).astype(float)
    together = np.triu(seen @ seen.T, 1) > 0
    if wanted.correlation is None or np.ptp(panel.periods.lags[together]) > 0:
        return wanted, []
    periods = panel.periods.labels[together.any(axis=0) | together.any(axis=1)]
    return IndependentPeriods(), [
        Notice(
            "correlation_held_at_zero",
            f"From {counted(periods, 'period')}, a correlation over time cannot be told from the "
            "lasting area effect, so it is held at zero. Only forecasts depend on that.",
        )
    ]


def _between(sampled: Areas, panel: Panel) -> tuple[int, int]:
    """The areas, and the coefficients that no change within an area informs."""
    sizes = np.bincount(panel.area, minlength=len(panel.areas))
    basis = np.linalg.qr(sampled.matrix)[0]
    means = group_sums(panel.area, basis, len(sizes)) / np.maximum(sizes, 1)[:, None]
    areas = np.count_nonzero(sizes)
    between = len(sampled.names) - np.linalg.matrix_rank(basis - means[panel.area], tol=1e-8)
    if areas < between + 2:
        raise InputError(
            f"The areas' variance needs 2 more areas than the {between} coefficients that are "
            f"constant within an area, but there are {areas}. Remove such covariates."
        )
    return int(areas), int(between)
