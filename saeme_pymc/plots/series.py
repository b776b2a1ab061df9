"""An area's estimates over time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.inputs.kinds import Label
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.periods import Periods
from saeme_pymc.plots.style import GREY, INK, axes, colour, dots, legend, plain
from saeme_pymc.results.lineup import ByArea, Lineup, Results, line_up

_TICK_WIDTH = 0.085  # inches for a character of a period's label


def series(
    results: Results, area: Label, truth: ByArea | None = None, *, ax: Axes | None = None
) -> Axes:
    """One area's estimates by period, with their intervals and the direct estimates.

    Parameters
    ----------
    results
        One result that was estimated with ``time=``, a mapping of them, or a comparison.
    area
        The area's label.
    truth
        A Series by area and period.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The periods are spaced as they are in time.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> colleges = sae.datasets.load("college_earnings")[::5]
    >>> direct = sae.baselines.direct("earnings", colleges, area="state", time="year")
    >>> sae.plots.series(direct, "OH").figure.savefig("ohio.png")
    """
    lineup = line_up(results, truth)
    periods_of(lineup)
    areas = lineup.index.get_level_values(0)
    if not (rows := positions(areas, pd.Index([area]), "the estimates", "area") == 0).any():
        raise InputError(
            f"There is no area {area!r} among {listing(areas.unique())}.{suggestion(area, areas)}"
        )
    ax = draw_series(lineup, np.flatnonzero(rows), ax=axes(ax))
    ax.set_title(plain(area, 40), loc="left")
    ax.set(xlabel=plain(lineup.index.names[-1]), ylabel=plain(lineup.outcome, 40))
    legend(ax)
    return ax


def periods_of(lineup: Lineup) -> Periods:
    """Those of all the results together."""
    periods = lineup.rows.periods
    if periods is None or lineup.index.nlevels != 2:
        raise InputError("A series needs estimates by area and period. Estimate them with time=.")
    return periods.including(lineup.index.unique(-1))


def draw_series(lineup: Lineup, rows: np.ndarray, *, ax: Axes) -> Axes:
    """Some rows of one area, with no words."""
    periods, ax = periods_of(lineup), axes(ax)
    place = positions(lineup.index.get_level_values(-1)[rows], periods.labels, "rows", "periods")
    rows, when = rows[np.argsort(place)], periods.times[np.sort(place)]
    for number, (name, frame) in enumerate(lineup.frames.items()):
        if not lineup.results[name]._context.is_direct:
            some, shade = frame.iloc[rows], colour(number)
            ax.fill_between(when, some["lower"], some["upper"], color=shade, alpha=0.16, lw=0)
            ax.plot(when, some["estimate"], ".-", color=shade, ms=3, lw=1.4, label=plain(name, 32))
    if lineup.direct is not None:
        dots(ax, when, lineup.direct["estimate"].iloc[rows], GREY, label="Direct")
    if lineup.truth is not None:
        ax.plot(when, lineup.truth.iloc[rows], color=INK, lw=1, ls="--", label="Truth")
    _label_periods(ax, periods)
    return ax


def _label_periods(ax: Axes, periods: Periods) -> None:
    """As many labels as fit, back from the latest."""
    span, inches = (
        np.ptp(periods.times),
        0.8 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi,
    )
    room = span * _TICK_WIDTH * (len(periods.text(0)) + 2) / inches
    kept = [len(periods.times) - 1]
    for place in reversed(range(kept[0])):
        if periods.times[kept[-1]] - periods.times[place] >= room:
            kept.append(place)
    ax.set_xticks(periods.times[kept], [plain(periods.text(place), 20) for place in kept])
    ax.set_xlim(periods.times[0] - 0.04 * span, periods.times[-1] + 0.04 * span)
