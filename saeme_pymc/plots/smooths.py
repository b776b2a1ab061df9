"""A smooth's curve with its band, or its surface."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from saeme_pymc.errors import InputError, listing
from saeme_pymc.plots.style import INK, axes, colour, plain
from saeme_pymc.results.result import Result, check_result


def smooth(fit: Result, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The curve of ``s(x)`` with its 95% band, or the surface of ``s(x, y)``.

    Both are on the model's own scale, around their mean in the sample. A surface is hatched where
    its band holds zero, and is blank where there is no sample nearby.

    Parameters
    ----------
    fit
        A result whose formula has a smooth. The figures are in its ``tables["smooth[x]"]``.
    column
        A column of the smooth, if there are several.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The curve or the surface.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")
    >>> columns = {"area": "county", "sampling_var": "score_var"}
    >>> model = sae.area_level("score ~ s(meals)", counties, **columns)
    >>> sae.plots.smooth(model.fit(seed=1)).figure.savefig("smooth.png")
    """
    check_result(fit)
    tables = {name: table for name, table in fit.tables.items() if name.startswith("smooth[")}
    if not tables:
        raise InputError(
            f"{fit.method} has no smooth. Put s(x) in the formula. A result that was saved without "
            "its microdata keeps none."
        )
    chosen = [
        table
        for name, table in tables.items()
        if column in (None, *table.index.names) or name == f"smooth[{column}]"
    ]
    if len(chosen) != 1:
        names = [repr(name[len("smooth[") : -1]) for name in tables]
        raise InputError(f"column must name one of the fit's smooths: {listing(names)}.")
    (table,), ax = chosen, axes(ax)
    ax.set_xlabel(plain(table.index.names[0]))
    (_curve if table.index.nlevels == 1 else _surface)(table, ax, "Effect on the predictor")
    return ax


def _curve(table: pd.DataFrame, ax: Axes, title: str) -> None:
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour(0), alpha=0.2, lw=0)
    ax.plot(table.index, table["estimate"], color=colour(0))
    ax.set_ylabel(f"{title}, with its 95% band")


def _surface(table: pd.DataFrame, ax: Axes, title: str) -> None:
    inside = ~table["outside"]
    surface = table["estimate"].where(inside).unstack(0)
    unsure = (inside & (table["lower"] < 0) & (table["upper"] > 0)).unstack(0).to_numpy(float)
    x, y = surface.columns, surface.index
    mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(surface), cmap="RdBu_r", norm=CenteredNorm())
    if unsure.any():
        ax.pcolor(
            x, y, np.ma.masked_equal(unsure, 0), hatch="///", facecolor="none", edgecolor=INK,
            lw=0, alpha=0.35,
        )  # fmt: skip
    ax.figure.colorbar(mesh, ax=ax, label=f"{title}; hatched if unclear")
    ax.set_ylabel(plain(table.index.names[1]))
    ax.grid(visible=False)
