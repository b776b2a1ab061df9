"""A picture of a fit against the assumed size of its errors."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from saeme_pymc.plots.style import GREY, INK, MANY, axes, colour, plain


def draw_sensitivity(
    coefficients: Mapping[str, pd.DataFrame], moves: pd.DataFrame, converged: pd.Series
) -> Figure:
    """All are indexed by the factor."""
    figure = Figure(figsize=(0.4 + 3.3 * (len(coefficients) + 1), 3.3), layout="constrained")
    *panels, last = map(axes, figure.subplots(1, len(coefficients) + 1, sharex=True))
    factors, shade = moves.index, colour(0)
    for ax, (name, rows) in zip(panels, coefficients.items(), strict=True):
        ax.fill_between(factors, rows["lower"], rows["upper"], color=shade, alpha=0.15, lw=0)
        ax.plot(factors, rows["estimate"], color=shade)
        faces = [shade if settled else "white" for settled in converged]
        ax.scatter(factors, rows["estimate"], c=faces, edgecolors=shade, zorder=3)
        ax.set_title(f"Coefficient of {plain(name, 22)}", fontsize=10)
    is_many = moves.shape[1] > MANY
    last.plot(factors, moves, color=GREY, lw=0.6, alpha=0.1 if is_many else 0.5, rasterized=is_many)
    last.set_title("Each estimate's move, in standard errors", fontsize=10)
    reach = max(1.0, *map(abs, last.get_ylim()))
    last.set_ylim(-reach, reach)
    for ax in (*panels, last):
        ax.axvline(1, color=INK, linestyle="--", linewidth=0.8)
    figure.supxlabel("The errors, as a multiple of those that the model assumes", fontsize=10)
    return figure
