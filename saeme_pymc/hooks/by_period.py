"""Sizes and targets for estimates over time, which are pooled period by period."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.cells import numbers_by_area, unused_notes
from saeme_pymc.inputs.frames import as_series
from saeme_pymc.inputs.groupings import Coded, crossed
from saeme_pymc.inputs.kinds import ByLabel
from saeme_pymc.inputs.labels import positions, row_positions
from saeme_pymc.inputs.periods import Periods
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result


def sizes_by_row(fit: Result, sizes: ByLabel | None) -> tuple[ByLabel | None, list[Notice]]:
    """Sizes by area serve every period. Also warn of areas that come and go."""
    index, periods = fit.estimates.index, fit._context.rows.periods
    if periods is None or index.nlevels == 1:
        return sizes, []
    notes, counts = [], index.droplevel(-1).value_counts(sort=False)
    if len(partial := counts.index[(counts > 0) & (counts < len(index.unique(-1)))]):
        notes.append(
            Notice(
                "period_missing",
                f"Some periods have no row for {counted(partial)}, so each period's figure covers "
                "other areas. Give them a row with no direct estimate, and they will be predicted.",
            )
        )
    sizes = as_series(as_series(sizes, list(index.names)), list(index.names[:1]))
    if not isinstance(sizes, pd.Series | Mapping):
        return sizes, notes
    given = pd.Series(sizes)
    if given.index.nlevels == 1:
        values = numbers_by_area(given, index.get_level_values(0), "sizes")
        return pd.Series(values, index), notes + unused_notes(given, index.unique(0), "sizes")
    return given.set_axis(_relabelled(given.index, periods, "sizes")), notes


def with_periods(fit: Result, regions: pd.Index | None, codes: Ints) -> tuple[pd.Index, Ints]:
    """Each period, or each region in each period, with every row's place among them."""
    periods = fit._context.rows.periods
    assert periods is not None
    used = periods.labels[np.unique(_places(fit.estimates.index, periods))]
    period = Coded(used, positions(fit.estimates.index.get_level_values(-1), used, "fit", "fit"))
    both = period if regions is None else crossed([Coded(regions, codes), period])
    return both.levels, both.codes


def by_period(fit: Result, value: object, groups: pd.Index, name: str) -> Floats:
    """A figure for each group. Only a period with no direct estimates may lack one."""
    periods = fit._context.rows.periods
    assert periods is not None
    value = as_series(value, list(groups.names))
    given = pd.Series(value) if isinstance(value, pd.Series | Mapping) else None
    if given is None or given.index.nlevels != groups.nlevels:
        raise InputError(
            f"Estimates over time are benchmarked period by period, so {name} must be a Series or "
            f"a mapping by {' and '.join(map(str, groups.names))}."
        )
    given = given.set_axis(_relabelled(given.index, periods, name)).dropna()
    surveyed = fit.estimates.index
    if "direct" in fit.estimates:
        surveyed = surveyed[fit.estimates["direct"].notna()]
    needed = np.isin(_places(groups, periods), _places(surveyed, periods))
    needed |= row_positions(groups, given.index, "the result", name) >= 0
    found = np.full(len(groups), np.nan)
    found[needed] = numbers_by_area(given, groups[needed], name)
    return found


def diluted_correlation(fit: Result, se: Floats) -> Floats | None:
    """A baseline's correlations between periods, once independent errors have raised its ``se``."""
    correlation, periods = fit._context.period_correlation, fit._context.rows.periods
    if correlation is None or periods is None:
        return correlation
    index = fit.estimates.index
    area, period = index.droplevel(-1).factorize()[0], _places(index, periods)
    kept = np.ones((area.max() + 1, len(periods.labels)))
    kept[area, period] = fit.estimates["se"].to_numpy() / np.where(se > 0, se, np.inf)
    diluted = correlation * kept[area, period, None] * kept[area]
    diluted[np.arange(len(index)), period] = 1
    return diluted


def unadjusted_notes(groups: pd.Index) -> list[Notice]:
    """Warn of forecasts that had no target."""
    if len(groups) == 0:
        return []
    return [
        Notice(
            "forecasts_not_benchmarked",
            f"There is no target for {listing(groups)}, so those forecasts were not adjusted. A "
            "change from a benchmarked period to one of them includes the adjustment.",
        )
    ]


def _places(index: pd.Index, periods: Periods) -> Ints:
    return positions(index.get_level_values(-1), periods.labels, "the result", "its periods")


def _relabelled(index: pd.Index, periods: Periods, name: str) -> pd.Index:
    """With the period last, and written as the result writes it."""
    if index.nlevels == 2 and index.names[0] == periods.labels.name:
        index = index.swaplevel()
    codes, labels = index.get_level_values(-1).factorize()
    places = np.array([periods.place(label, f"Each label of {name}") for label in labels], int)
    own = periods.labels[places[codes]]
    return (
        own if index.nlevels == 1 else pd.MultiIndex.from_arrays([index.get_level_values(0), own])
    )
