"""The boundaries of areas, from a GeoDataFrame or a file."""

from os import PathLike
from pathlib import Path
from typing import (
    TypeAlias,
)

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted
from saeme_pymc.inputs.labels import locate
from saeme_pymc.inputs.table import table_of
from saeme_pymc.results.rows import Rows

Shapes: TypeAlias = pd.DataFrame  # a GeoDataFrame, whose package is optional
Boundaries: TypeAlias = Shapes | str | PathLike[str]


def check_mappable(rows: Rows) -> None:
    """Refuse figures that are not by area."""
    if rows.periods is not None:
        raise InputError(
            "A map needs one figure for each area, not a series. Map sae.change(fit, start, end), "
            "or one period, as in fit.estimates['estimate'].xs(2024, level=-1)."
        )
    if not rows.are_areas:
        raise InputError(
            "A map needs one figure for each area, not a table of cells. "
            "Combine the cells with sae.aggregate, or pick some with estimates['estimate'].xs."
        )


def read_boundaries(source: Boundaries, areas: pd.Index) -> Shapes:
    """A GeoDataFrame indexed by area, which holds all of ``areas`` and perhaps more."""
    frame = _read_file(source) if isinstance(source, str | PathLike) else source
    if not isinstance(frame, pd.DataFrame) or getattr(frame, "active_geometry_name", None) is None:
        raise InputError(
            f"boundaries must be a GeoDataFrame or a boundary file, not {type(frame).__name__}."
        )
    if areas.name is None:
        raise InputError("The figures' index needs the name of the area column of boundaries.")
    table = table_of(frame, "boundaries", areas.name)
    shapes = table.frame[[areas.name, frame.active_geometry_name]]
    shapes = shapes[shapes.geom_type.isin(["Polygon", "MultiPolygon", None])]
    if len(shapes) < len(frame):
        others = table.frame.loc[~table.frame[areas.name].isin(shapes[areas.name]), areas.name]
        if len(others):
            raise InputError(f"boundaries must hold polygons, unlike {counted(others.unique())}.")
    shapes = shapes[~(shapes.geometry.isna() | shapes.is_empty)]
    if shapes[areas.name].is_unique:
        shapes = shapes.set_index(areas.name)
    else:  # an area's islands often have rows of their own
        shapes = shapes.set_geometry(shapes.make_valid()).dissolve(areas.name)
    remedy = "Add their boundaries, or check that both use the same codes."
    locate(areas, shapes.index, "the estimates", "boundaries", "area", remedy)
    return _in_one_piece(shapes)


def _in_one_piece(shapes: Shapes) -> Shapes:
    """Areas on both sides of longitude 180 are drawn together, with the west counted past it."""
    import shapely

    if shapes.crs is None or not shapes.crs.is_geographic:
        return shapes
    outlines = shapes.geometry.to_numpy()
    longitudes = shapely.get_coordinates(outlines)[:, 0]
    west, _, east, _ = shapely.bounds(shapely.get_parts(outlines)).T
    if ((west < 0) & (east >= 0)).any() or np.ptp(longitudes % 360) >= np.ptp(longitudes) - 1:
        return shapes
    moved = shapely.transform(outlines, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    return shapes.assign(**{shapes.active_geometry_name: moved}).set_crs(shapes.crs)


def _read_file(path: str | PathLike[str]) -> Shapes:
    try:
        import geopandas
    except ImportError:
        raise InputError("Maps need GeoPandas: pip install 'saeme-pymc[maps]'.") from None
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"The boundary file {path} does not exist.")
    parquet = file.suffix.lower() in (".parquet", ".geoparquet")
    try:
        return (geopandas.read_parquet if parquet else geopandas.read_file)(file.resolve())
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as boundaries. Use a shapefile, GeoPackage, GeoJSON or "
            f"GeoParquet file. The reader said: {error}"
        ) from None
