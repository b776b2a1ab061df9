"""Maps of estimates and their precision."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, PercentFormatter

from saeme_pymc.errors import InputError, label_text, listing
from saeme_pymc.hooks.categories import by_category
from saeme_pymc.inputs.table import Table
from saeme_pymc.plots.style import FAINT, MANY, axes, plain
from saeme_pymc.results.boundaries import Boundaries, Shapes, check_mappable, read_boundaries
from saeme_pymc.results.lineup import numbers_by_area
from saeme_pymc.results.result import Result, check_result
from saeme_pymc.results.rows import rows_by

_SHADES = 24
# The colour bar's pointed ends, by whether some values lie below it and above it.
_ARROWS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def area_map(
    result: Result | pd.Series,
    boundaries: Boundaries,
    column: str = "estimate",
    *,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of one column of the estimates. Areas with no figure are grey.

    Parameters
    ----------
    result
        A result, or any Series by area, such as the probabilities of exceeding a threshold.
    boundaries
        A GeoDataFrame or a boundary file, with a column named like the estimates' index.
    column
        Such as ``"estimate"`` or ``"cv"``. For shares by category, the category to map.
    limits
        The ends of the colour scale, to share it between maps.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The map, with its colour scale. It needs the ``maps`` extra.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> survey, states = sae.datasets.load("us_survey"), sae.datasets.load("us_states")
    >>> direct = sae.baselines.direct("low_pay", survey, area="state", weight="weight")
    >>> ax = sae.plots.area_map(direct, sae.datasets.boundaries("us_states"))
    >>> ax.figure.savefig("low_pay.png")
    """
    shades = "viridis"
    if isinstance(result, pd.Series):
        values, label = result, "" if result.name is None else result.name
        check_mappable(rows_by(result.index.names))
    else:
        check_result(result, "result")
        if result._context.rows.categories is not None:
            result, column = _category(result, column), "estimate"
        check_mappable(result._context.rows)
        values = Table(result.estimates, "the estimates").column(column)
        label = {"estimate": result._title, "cv": "Coefficient of variation"}.get(column, column)
        if result._context.estimand.change is not None and column in (
            "estimate",
            "rise_probability",
        ):
            most, shades = float(values.abs().max()), "PuOr_r"
            limits = limits or ((-most, most) if column == "estimate" else (0, 1))
            label = "Change" if column == "estimate" else "Probability of a rise"
    shapes = read_boundaries(boundaries, values.index)
    shown = np.full(len(shapes), np.nan)
    if values.notna().any():
        shown = numbers_by_area(values, shapes.index, "the figures").to_numpy()
    is_cv, ax = values.name == "cv", axes(ax, map_size(shapes, 6))
    patches = PathCollection(
        _outlines(shapes.geometry.to_numpy()),
        array=shown,
        cmap=colormaps["YlOrBr" if is_cv else shades].resampled(_SHADES).with_extremes(bad=FAINT),
        clim=limits,
        edgecolors="face" if len(shapes) > MANY else "white",
        linewidths=0.2 if len(shapes) > MANY else 0.4,
        rasterized=True,  # boundaries can run to millions of points
    )
    ax.add_collection(patches)
    west, south, east, north = shapes.total_bounds
    ax.set(xlim=(west, east), ylim=(south, north), aspect=_stretch(shapes))
    ax.set_axis_off()
    low, high = limits or (-np.inf, np.inf)
    extend = _ARROWS[bool(np.any(shown < low)), bool(np.any(shown > high))]
    bar = ax.figure.colorbar(
        patches, ax=ax, location="bottom", pad=0.03, shrink=0.7, aspect=30, extend=extend
    )
    bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10])
    bar.set_label(plain(label, 40))
    bar.outline.set_visible(False)  # type: ignore[operator]
    if is_cv:
        bar.formatter = PercentFormatter(1)
    return ax


def _category(result: Result, label: object) -> Result:
    each = by_category(result)
    if label_text(label) not in each:
        raise InputError(
            f"A map shows one category of {result.outcome}. Name it in column=: {listing(each)}. "
            "For its CV, map sae.derive(fit, category)."
        )
    return each[label_text(label)]


def map_size(shapes: Shapes, width: float) -> tuple[float, float]:
    """Inches for a map of that width with its colour bar."""
    west, south, east, north = shapes.total_bounds
    return width, 0.75 + width * min(_stretch(shapes) * (north - south) / (east - west), 1)


def _stretch(shapes: Shapes) -> float:
    """A degree of latitude is longer than one of longitude."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    return float(1 / np.cos(np.radians(shapes.total_bounds[1::2].mean())))


def _outlines(shapes: np.ndarray) -> list[Path]:
    """Made here, since GeoPandas draws through pyplot."""
    import shapely

    # In normal form a hole winds against its shell, which is what leaves it unfilled.
    parts, owner = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1), Path.MOVETO, Path.LINETO)
    cuts = np.searchsorted(owner[part[ring]], np.arange(1, len(shapes)))
    return list(map(Path, np.split(points, cuts), np.split(codes, cuts)))
