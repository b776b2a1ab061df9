"""Every posterior draw raked to published margins (Gunn and Dunson 2005; Greco)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.hooks.categories import are_shares, sizes_of_rows
from saeme_pymc.hooks.coherent_shares import area_margin, as_counts
from saeme_pymc.hooks.sizes import own_sizes, refuse_quotient, refuse_unpooled
from saeme_pymc.inputs.cells import Columns, columns_of, match_rows, row_number_notes, tables_of
from saeme_pymc.inputs.kinds import Regions
from saeme_pymc.inputs.margins import (
    Margin,
    blending_notes,
    margins_table,
    meet,
    overlap,
    read_margin,
    reconcile,
    without_counts,
)
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.total_rows import without_totals
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.ipf import Constraint, rake_draws
from saeme_pymc.results.disclosure import sole_respondents
from saeme_pymc.results.redraw import extras_of, with_draws
from saeme_pymc.results.result import Result, check_result


def rake(
    fit: Result,
    margins: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    count: str = "count",
    regions: Regions | None = None,
) -> Result:
    """A new result in which every draw adds up to every margin.

    Each draw is scaled to one margin after another until it meets them all, which is iterative
    proportional fitting.

    Parameters
    ----------
    fit
        A Bayesian result whose draws are not negative. Margins that it met before still hold,
        unless the new ones contradict them. Shares by category are raked as counts of their
        population, and still sum to one.
    margins
        One frame or a list. Each has ``count`` and the columns that it is broken down by:
        levels of the result's index, or regions. A row that is absent means zero. Where two
        frames differ by rounding, the earlier one wins.
    count
        The column of sums.
    regions
        Larger geographies: a named Series by area, or a DataFrame with the area and a column
        for each. It is not needed if one of the frames has both the area and the region.

    Returns
    -------
    Result
        The raked estimates, with standard errors and intervals from the raked draws.

    References
    ----------
    Deming and Stephan (1940). On a least squares adjustment of a sampled frequency table when the
    expected marginal totals are known. Annals of Mathematical Statistics 11, 427–444.

    Gunn and Dunson (2005). A transformation approach for incorporating monotone or unimodal
    constraints. Biostatistics 6, 434–449.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools").query("county in ['Fresno', 'Kern', 'Orange']")
    >>> census = schools.groupby(["county", "level"]).size().reset_index(name="count")
    >>> totals = schools.groupby(["level", "award"]).size().reset_index(name="count")
    >>> columns = {"outcome": "award", "by": "level", "area": "county"}
    >>> model = sae.table(schools[::4], **columns, margins=census, totals=totals, rake=False)
    >>> raked = sae.rake(model.fit(seed=1), [census, totals])
    >>> raked.estimates["estimate"].groupby("award").sum().round().to_dict()
    {'No': 247.0, 'Yes': 537.0}
    >>> totals.groupby("award")["count"].sum().to_dict()
    {'No': 247, 'Yes': 537}
    """
    check_result(fit)
    refuse_unpooled(fit)
    refuse_quotient(fit)
    tables, context = tables_of(margins, "margins"), fit._context
    if are_shares(fit) or (context.rows.categories is not None and context.estimand.has_sizes):
        return _rake_categories(fit, tables, count, regions)
    if own_sizes(fit) is not None:
        raise InputError(
            "Raking needs counts, but poststratified estimates are means. Use benchmark."
        )
    return _raked(fit, tables, count, regions)


def _raked(fit: Result, margins: Sequence[Table], count: str, regions: Regions | None) -> Result:
    draws, index = fit.draws(), fit.estimates.index
    if (negative := ~(draws.min(axis=0) >= 0)).any():
        raise InputError(
            f"Raking needs counts, but draws are negative for {counted(index[negative], 'row')}. "
            "Use benchmark, or fit with transform='log'."
        )
    known = {name: column.levels for name, column in columns_of(index, regions).items()}
    cleared = [without_totals(table, count, known) for table in margins]
    tables = [table for table, _ in cleared]
    columns = columns_of(index, regions, without_counts(tables, count))
    given = [read_margin(table, columns, count) for table in tables]
    floor = fit._context.least_counts(len(index))
    means = draws.mean(axis=0)
    given, notes = reconcile(given, columns, floor)
    notes += [note for _, some in cleared for note in some] + row_number_notes(regions=regions)
    for table, margin in zip(tables, given, strict=True):
        notes += _absence_notes(table, margin, columns, means)
    kept, dropped = _earlier_margins(fit, given, columns)
    met, rounding = reconcile([*given, *kept], columns, floor)
    met = [*met[len(given) :], *met[: len(given)]]

    expected = fit._context.expected
    if expected is None:
        expected = np.maximum(means - floor, 0)
    raked, blended, _ = meet(draws, met, index, *_with_known(fit, met, expected, floor))
    _check_upper_bound(fit, raked)
    tables_kept = {
        name: table
        for name, table in fit.tables.items()
        if name not in ("benchmark", "adjustments")
    }
    context, response = fit._context.after_raking(met, sole_respondents(fit)), None
    if fit._context.response is not None:  # a posterior mean's slope goes with its variance
        before = draws.var(axis=0)
        ratio = raked.var(axis=0) / np.where(before > 0, before, np.inf)
        response = fit._context.response.scaled(pd.Series(ratio, index))
    return with_draws(
        fit,
        raked,
        index,
        dict(extras_of(fit).items()),
        [*notes, *dropped, *rounding, *blending_notes(blended)],
        method=fit.method.removesuffix(", in whole numbers").removesuffix(", raked") + ", raked",
        tables=tables_kept | {"margins": margins_table(met, raked)},
        _context=replace(context, response=response),
    )


def _with_known(
    fit: Result, margins: Sequence[Margin], expected: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row that has no error stays as it is, if the others can meet the margins without it."""
    known = fit.draws()[0]
    is_known = np.ptp(fit.draws(), axis=0) == 0
    if fit._context.floor is not None or not (is_known & (known > 0)).any():
        return expected, floor
    held = np.where(is_known, 0, expected), np.where(is_known, known, floor)
    constraints = [Constraint(margin.codes, margin.target) for margin in margins]
    return held if rake_draws(known[None], constraints, *held).met.all() else (expected, floor)


def _rake_categories(
    fit: Result, margins: Sequence[Table], count: str, regions: Regions | None
) -> Result:
    """As counts, with the areas' own sizes as the first margin."""
    sizes = sizes_of_rows(fit, None) if are_shares(fit) else np.ones(len(fit.estimates))
    own = Table(area_margin(fit, count), "the population's sizes")
    raked = _raked(as_counts(fit, sizes), [own, *margins], count, regions)
    context = fit._context.after_benchmarking(sole_respondents(fit))
    return with_draws(
        raked,
        raked.draws() / sizes,
        fit.estimates.index,
        dict(extras_of(fit).items()),
        [],
        _context=replace(context, response=raked._context.response),
    )


def _earlier_margins(
    fit: Result, given: Sequence[Margin], columns: Columns
) -> tuple[list[Margin], list[Notice]]:
    """The fit's own margins that still bind, and a warning for each that gives way."""
    kept, notes = [], []
    for old in fit._context.margins:
        overlaps = [overlap(old, new, columns) for new in given]
        if clashes := [both for both in overlaps if (both.gap > both.rounding).any()]:
            notes.append(
                Notice(
                    "adjustment_replaced",
                    f"The new margins replace the earlier ones by {old.title}, which no longer "
                    "hold: the sums differ for "
                    f"{clashes[0].describe(clashes[0].gap > clashes[0].rounding)}.",
                )
            )
        elif not any(len(both.first) == len(old.target) for both in overlaps):  # not implied
            kept.append(replace(old, name=f"the earlier margins by {old.title}"))
    loosened = [margin.title for margin in fit._context.estimated_totals]
    loosened += [margin.name for margin in fit._context.shared_margins]
    if fit._context.benchmarked:
        loosened.append("benchmark")
    if loosened:
        notes.append(
            Notice(
                "adjustment_replaced",
                f"Raking moves the estimates off their earlier figures ({listing(loosened)}), "
                "which were not published margins. To keep them, add them to margins.",
            )
        )
    return kept, notes


def _absence_notes(
    table: Table, margin: Margin, columns: Columns, means: np.ndarray
) -> list[Notice]:
    """An absent row means zero, which is a surprise to one who meant to leave it free."""
    rows = match_rows(table, columns, margin.columns, False)
    absent = ~np.isin(np.arange(len(margin.target)), rows) & (margin.sums(means) > 0)
    if not absent.any():
        return []
    return [
        Notice(
            "absent_rows_are_zero",
            f"A row that is absent counts as zero, so {margin.name} emptied "
            f"{counted(margin.labels[absent], 'slice')}. If they are not empty, add their rows.",
        )
    ]


def _check_upper_bound(fit: Result, raked: np.ndarray) -> None:
    _, upper = fit._context.estimand.limits
    if (over := raked.max(axis=0) > upper).any():
        raise InputError(
            f"Raking takes draws above {upper:g} for {counted(fit.estimates.index[over])}. "
            "For rates use benchmark, which respects their range."
        )
