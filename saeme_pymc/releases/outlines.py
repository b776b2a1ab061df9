"""Boundaries as SVG paths, no finer than a screen can show."""

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.results.boundaries import Shapes

_SIDE, _TOLERANCE = 10_000, 4  # the longer side of the picture, and the detail that is dropped


def outlines_of(shapes: Shapes, areas: pd.Index) -> tuple[list[str], Floats, list[int]]:
    """Each area's path and its surface, and the picture's width and height."""
    import shapely

    outlines = shapes.geometry.loc[areas].to_numpy()
    west, south, east, north = shapely.total_bounds(outlines)
    is_in_degrees = shapes.crs is not None and shapes.crs.is_geographic
    narrowing = np.cos(np.radians((south + north) / 2)) if is_in_degrees else 1.0
    sides = np.array([(east - west) * narrowing, north - south])
    scale = np.array([narrowing, -1]) * _SIDE / sides.max()
    drawn = shapely.transform(outlines, lambda points: (points - [west, north]) * scale)
    paths = []
    for outline in shapely.simplify(drawn, _TOLERANCE):
        rings = shapely.get_rings(shapely.get_parts(outline))
        paths.append("".join(_path(shapely.get_coordinates(ring)) for ring in rings))
    return paths, shapely.area(outlines), np.ceil(sides * _SIDE / sides.max()).astype(int).tolist()


def _path(ring: Floats) -> str:
    points = ring[:-1].round().astype(int)
    steps = " ".join(map(str, np.diff(points, axis=0).ravel())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z"
