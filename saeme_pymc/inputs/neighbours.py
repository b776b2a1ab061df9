"""Which areas touch, from an edge list, a mapping, a matrix, a GAL file or boundaries."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from saeme_pymc.errors import InputError, counted, plural
from saeme_pymc.inputs.frames import as_pandas
from saeme_pymc.inputs.kinds import Label, Neighbours
from saeme_pymc.inputs.labels import locate, ordered, positions
from saeme_pymc.inputs.neighbour_pairs import pairs_of
from saeme_pymc.inputs.table import table_of
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.graphs import adjacency
from saeme_pymc.records import record

_ROUNDING, _NEAR = 1e-6, 1e-2  # gaps between polygons, over a typical one's width


@record("graph")
class Graph:
    """Areas and the pairs that touch, each pair once. It may reach beyond the data."""

    index: pd.Index
    edges: np.ndarray
    notes: tuple[Notice, ...] = ()  # the warnings of whatever uses it

    def nodes(self, areas: pd.Index) -> np.ndarray:
        """Where each area is in the graph."""
        remedy = "Add them; in an edge list, an island is a row whose neighbour is empty."
        return locate(areas, self.index, "the data", "neighbours", "area", remedy)

    @property
    def connected(self) -> np.ndarray:
        """Which nodes are not islands."""
        return np.bincount(self.edges.ravel(), minlength=len(self.index)) > 0

    def describe(self) -> str:
        """``40 areas with 88 links, in 3 components, counting 1 island: Wight``."""
        components = connected_components(adjacency(self.edges, len(self.index)))[0]
        islands = self.index[~self.connected]
        return (
            f"{plural(len(self.index), 'area')} with {plural(len(self.edges), 'link')}, in "
            f"{plural(components, 'component')}, counting "
            f"{counted(islands, 'island') if len(islands) else '0 islands'}"
        )


def read_graph(neighbours: Neighbours, areas: pd.Index) -> Graph:
    """The graph, which must hold all of ``areas``."""
    source, notes = as_pandas(neighbours), []
    if not isinstance(source, pd.DataFrame):
        source = getattr(source, "neighbors", source)  # libpysal's weights
    elif hasattr(source, "sindex"):
        shapes, source = source, neighbours_of(source, area=str(areas.name))
        notes = _shape_notes(shapes, source)
    pairs, both_ways = pairs_of(source, areas)
    distinct = dict.fromkeys(label for pair in pairs for label in pair)
    listed = [label for label in distinct if not pd.isna(label)]
    index = ordered(pd.Index(listed, name=areas.name, tupleize_cols=False))
    ends = [
        pd.Index([pair[side] for pair in pairs], dtype=object, tupleize_cols=False)
        for side in (0, 1)
    ]
    codes = np.column_stack([positions(end, index, "neighbours", "neighbours") for end in ends])
    codes = np.unique(codes[(codes >= 0).all(axis=1) & (codes[:, 0] != codes[:, 1])], axis=0)
    edges, times = np.unique(np.sort(codes, axis=1), axis=0, return_counts=True)
    if (times == 1).any() and (both_ways or (times == 2).any()):
        one_way = [f"{index[one]} and {index[other]}" for one, other in edges[times == 1]]
        raise InputError(
            f"neighbours is not mutual for {counted(one_way, 'pair')}. "
            "List every pair in both directions, or in an edge list every pair once."
        )
    if len(edges) == 0:
        advice = " ".join(notes[-1:]) or "Check it, or leave it out."
        raise InputError(f"No two areas in neighbours touch. {advice}")
    graph = Graph(index, edges)
    graph.nodes(areas)
    return replace(graph, notes=(*notes, *_stray_notes(graph, areas)))


def neighbours_of(
    boundaries: pd.DataFrame, *, area: str, tolerance: float | None = None
) -> dict[Label, list[Label]]:
    """Each area's neighbours, from polygons that may not quite touch.

    Parameters
    ----------
    boundaries
        A GeoDataFrame with a row for each area.
    area
        Its column of areas.
    tolerance
        The widest gap between neighbours, in the units of the coordinates. By default it is a
        millionth of a typical area's width, as when ``neighbours`` is the GeoDataFrame itself.

    Returns
    -------
    dict
        To be passed as ``neighbours``. An island has an empty list.

    Examples
    --------
    >>> import geopandas, shapely
    >>> squares = [shapely.box(0, 0, 1, 1), shapely.box(1.01, 0, 2, 1)]
    >>> shapes = geopandas.GeoDataFrame({"area": ["A", "B"]}, geometry=squares)
    >>> import saeme_pymc as sae
    >>> sae.neighbours_of(shapes, area="area", tolerance=0.02)
    {'A': ['B'], 'B': ['A']}
    """
    if not isinstance(boundaries, pd.DataFrame) or not hasattr(boundaries, "sindex"):
        raise InputError(f"boundaries must be a GeoDataFrame, not {type(boundaries).__name__}.")
    labels = table_of(boundaries, "neighbours", area).area_index().tolist()
    gap = _ROUNDING * _width(boundaries) if tolerance is None else checked_tolerance(tolerance)
    found: dict[Label, list[Label]] = {label: [] for label in labels}
    for one, other in _within(boundaries, gap):
        found[labels[one]] += [labels[other]] if one != other else []
    return found


def checked_tolerance(tolerance: object) -> float:
    """A distance."""
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real):
        raise InputError(f"tolerance must be a distance, not {tolerance!r}.")
    if not 0 <= float(tolerance) < np.inf:
        raise InputError(f"tolerance must be a distance of at least 0, not {tolerance}.")
    return float(tolerance)


def _width(shapes: pd.DataFrame) -> float:
    edges = shapes.geometry.bounds
    return float(np.nan_to_num((edges["maxx"] - edges["minx"]).median()))


def _within(shapes: pd.DataFrame, gap: float) -> list[list[int]]:
    return sorted(shapes.sindex.query(shapes.geometry, "dwithin", distance=gap).T.tolist())


def _shape_notes(shapes: pd.DataFrame, lists: dict[Label, list[Label]]) -> list[Notice]:
    """Boundaries that were simplified one by one lose links, and nothing else would show it."""
    near = _NEAR * _width(shapes)
    missed = (sum(a != b for a, b in _within(shapes, near)) - sum(map(len, lists.values()))) // 2
    islands, notes = [area for area, others in lists.items() if not others], []
    if islands:
        notes.append(
            Notice(
                "islands",
                f"The boundaries give no neighbour to {counted(islands)}. Those are islands.",
            )
        )
    if missed:
        notes.append(
            Notice(
                "near_neighbours",
                f"{plural(missed, 'pair')} of areas come within {near:.2g} of each other without "
                "touching, and are not neighbours. If they should be, pass sae.neighbours_of("
                f"boundaries, area=..., tolerance={2 * near:.2g}), or in a spec that tolerance.",
            )
        )
    return notes


def _stray_notes(graph: Graph, areas: pd.Index) -> list[Notice]:
    """An unknown word for "no neighbour" would join all the islands."""
    links = adjacency(graph.edges, len(graph.index))
    degree = links.sum(axis=1)
    hubs = (degree > 1) & (links @ (degree == 1) == degree) & ~graph.index.isin(areas)
    return [
        Notice(
            "unknown_neighbour",
            f"neighbours joins {degree[at]:.0f} areas only to {graph.index[at]!r}, which is not in "
            "the data. If that means no neighbour, leave it empty.",
        )
        for at in np.flatnonzero(hubs)[:3]
    ]
