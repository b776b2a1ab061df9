"""Pictures of methods side by side.

``results`` is one result, a mapping of them by name, or a comparison.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator, PercentFormatter

from saeme_pymc.checks.precision import BANDS, cell_sizes, checked_bands
from saeme_pymc.errors import InputError, check_choice, plural
from saeme_pymc.plots.style import GREY, INK, MANY, axes, colour, dots, legend, plain
from saeme_pymc.results.lineup import ByArea, Lineup, Results, line_up

MOST_NAMED = 60  # areas whose names fit along an axis


def estimates(results: Results, truth: ByArea | None = None, *, ax: Axes | None = None) -> Axes:
    """Each area's estimates with their intervals, from the lowest area to the highest.

    Parameters
    ----------
    results
        One result, a list or a mapping of them by name, or a ``Comparison``.
    truth
        The true values, if you know them, as a Series indexed like the estimates.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A point and an interval for each area and method.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")
    >>> columns = {"area": "county", "sampling_var": "score_var"}
    >>> fit = sae.baselines.fay_herriot("score ~ meals", counties, **columns)
    >>> truth = counties.set_index("county")["true_score"]
    >>> sae.plots.estimates(fit, truth).figure.savefig("estimates.png")
    """
    lineup = line_up(results, truth)
    order = np.argsort(lineup.column("estimate").mean(axis=1).to_numpy(), kind="stable")
    named, many, methods = len(order) <= MOST_NAMED, len(order) > MANY, len(lineup.frames)
    ax, place = axes(ax, (10, 4.5)), np.arange(1, len(order) + 1)
    size = 3.0
    if many:
        size = 2
    elif named and methods < 3:
        size = 4.5
    for number, (name, frame) in enumerate(lineup.frames.items()):
        x = place + 0.72 * (number - (methods - 1) / 2) / methods
        rows, shade = frame.iloc[order], colour(number)
        # Many faint lines would add up to a solid one, so they are pale instead.
        pale = np.interp(to_rgb(shade), (0, 1), (0.25 if named else 0.7, 1))
        ax.vlines(x, rows["lower"], rows["upper"], color=tuple(pale), lw=1.1, rasterized=many)
        label = plain(name, 32)
        dots(ax, x, rows["estimate"], shade, markersize=size, alpha=1, zorder=3, label=label)
    if lineup.truth is not None and named:
        true = lineup.truth.iloc[order]
        ax.hlines(true, place - 0.45, place + 0.45, color=INK, linewidth=1.3, label="Truth")
    elif lineup.truth is not None:
        dots(ax, place, lineup.truth.iloc[order], INK, markersize=1.5, label="Truth")
    if named:
        labels = [plain(label, 26) for label in lineup.index[order]]
        ax.set_xticks(place, labels, rotation=55, ha="right", rotation_mode="anchor", fontsize=8)
        ax.set_xlim(0.3, len(order) + 0.7)
    else:
        ax.set_xlabel(f"{plural(len(order), lineup.noun)}, in order of their estimates")
    if lineup.is_table:
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.set_ylim(bottom=min(0, lineup.column("estimate").min(axis=None)))
    ax.set_ylabel(plain(lineup.outcome, 40))
    ax.grid(False, axis="x")
    if methods > 1 or lineup.truth is not None:
        legend(ax, 7 if sum(map(len, lineup.frames)) <= 90 else 3)
    return ax


def cv(results: Results, bands: Sequence[float] = BANDS, *, ax: Axes | None = None) -> Axes:
    """Each method's coefficients of variation with their median, beside the direct ones.

    Parameters
    ----------
    results
        One result, a list or a mapping of them by name, or a ``Comparison``.
    bands
        The two coefficients of variation (standard error over estimate) above which an estimate
        needs caution, and is unreliable.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A strip of points for each method, with the bands dashed.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> sae.plots.cv({"Fay–Herriot": fit}, bands=(0.1, 0.2)).figure.savefig("cv.png")
    """
    lineup, limits = line_up(results), checked_bands(bands)
    values, shades = _with_direct(lineup, "cv")
    ax = _strips(values.clip(upper=1), shades, ax)
    largest = values.max(axis=None)
    for band in limits:
        if band < 1.5 * largest:
            ax.axvline(band, color=GREY, linestyle="--", linewidth=1)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    cut = ", cut off at 100%" if largest > 1 else ""
    ax.set_xlabel(f"Coefficient of variation{cut}")
    ax.set_xlim(left=0)
    return ax


def errors(results: Results, truth: ByArea | None = None, *, ax: Axes | None = None) -> Axes:
    """Each method's errors with their median, beside the direct estimates' errors.

    Parameters
    ----------
    results
        One result, a list or a mapping of them by name, or a ``Comparison``.
    truth
        The true values, as a Series indexed like the estimates. Only a comparison that has them
        already can do without.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A strip of points for each method: each area's estimate less its true value.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")
    >>> columns = {"area": "county", "sampling_var": "score_var"}
    >>> fit = sae.baselines.fay_herriot("score ~ meals", counties, **columns)
    >>> truth = counties.set_index("county")["true_score"]
    >>> sae.plots.errors(fit, truth).figure.savefig("errors.png")
    """
    lineup = line_up(results, truth)
    if lineup.truth is None:
        raise InputError("Errors need the truth. Pass truth=, a Series by area.")
    values, shades = _with_direct(lineup, "estimate")
    ax = _strips(values - lineup.truth.to_numpy()[lineup.common, None], shades, ax)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_xlabel("Estimate less the truth")
    return ax


def parameter(results: Results, name: str, *, ax: Axes | None = None) -> Axes:
    """One parameter with its interval, under each method that has it.

    Parameters
    ----------
    results
        One result, a list or a mapping of them by name, or a ``Comparison``.
    name
        The parameter, as in the index of a result's ``parameters``.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A row for each method.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> pooled = sae.baselines.fay_herriot("spending ~ 1", milk, **columns)
    >>> ax = sae.plots.parameter({"by region": fit, "pooled": pooled}, "sigma_area")
    >>> ax.figure.savefig("sigma_area.png")
    """
    tables = {method: result.parameters for method, result in line_up(results).results.items()}
    check_choice("name", name, dict.fromkeys(p for table in tables.values() for p in table.index))
    ax, labels = axes(ax, (5, 1 + 0.35 * len(tables))), list[str]()
    for number, (method, table) in enumerate(tables.items()):
        if name in table.index:
            row, y = table.loc[name], len(labels)
            ax.plot([row["lower"], row["upper"]], [y, y], color=colour(number), linewidth=1.8)
            ax.plot(row["estimate"], y, "o", color=colour(number), markersize=5)
            labels.append(plain(method, 20))
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=1)
    _rows(ax, labels)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.set_xlabel(plain(name, 28))
    return ax


def cell_size(results: Results, bands: Sequence[float] = BANDS, *, ax: Axes | None = None) -> Axes:
    """A table's coefficients of variation by the size of the cell: medians and quartiles.

    Parameters
    ----------
    results
        One result of ``table`` or ``baselines.generalised_raking``, a list or a mapping of them by
        name, or a ``Comparison``.
    bands
        The two coefficients of variation (standard error over estimate) above which an estimate
        needs caution, and is unreliable.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A line for each method, with the bands dashed.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools").query("county in ['Fresno', 'Kern', 'Orange']")
    >>> census = schools.groupby(["county", "level"]).size().reset_index(name="count")
    >>> totals = schools.groupby(["level", "award"]).size().reset_index(name="count")
    >>> columns = {"outcome": "award", "by": "level", "area": "county"}
    >>> fit = sae.baselines.generalised_raking(
    ...     schools[::4], **columns, margins=census, totals=totals
    ... )
    >>> sae.plots.cell_size(fit).figure.savefig("cells.png")
    """
    lineup, limits = line_up(results), checked_bands(bands)
    size, ax = cell_sizes(lineup), axes(ax)
    place = np.arange(len(size.cat.categories))
    for number, (name, values) in enumerate(lineup.column("cv").items()):
        groups = values.groupby(size, observed=False)
        low, middle, high = (groups.quantile(share) for share in (0.25, 0.5, 0.75))
        x = place + 0.08 * (number - (len(lineup.frames) - 1) / 2)
        ax.vlines(x, low, high, color=colour(number), linewidth=1.1)
        ax.plot(x, middle, "o-", color=colour(number), markersize=5, label=plain(name, 32))
    for band in limits:
        ax.axhline(band, color=GREY, linestyle="--", linewidth=1)
    ax.set_xticks(place, list(size.cat.categories))
    ax.set(xlabel="Size of the cell", ylabel="Coefficient of variation", ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend(ax)
    return ax


def _with_direct(lineup: Lineup, column: str) -> tuple[pd.DataFrame, list[str]]:
    """A column on the shared areas, led by the direct estimates unless a method is those."""
    values = lineup.column(column)
    shades = [colour(number) for number in range(values.shape[1])]
    if lineup.direct is not None and not lineup.has_direct_method:
        values.insert(0, "Direct", lineup.direct[column].to_numpy(), allow_duplicates=True)
        shades.insert(0, GREY)
    return values[lineup.common], shades


def _strips(values: pd.DataFrame, shades: list[str], ax: Axes | None) -> Axes:
    ax = axes(ax, (6.4, 1 + 0.45 * len(shades)))
    jitter = (np.arange(len(values)) * 0.618034 % 1 - 0.5) / 2  # even, and the same every time
    for row, (_, column) in enumerate(values.items()):
        dots(ax, column, row + jitter, shades[row])
        if column.notna().any():
            ax.vlines(column.median(), row - 0.36, row + 0.36, color=INK, linewidth=1.8, zorder=3)
    _rows(ax, [plain(name, 28) for name in values.columns])
    return ax


def _rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")
