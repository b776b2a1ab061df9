"""Units that were sampled in several periods. Each area in a period is then a cell to estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted
from saeme_pymc.inputs.groupings import Coded, crossed
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.periods import Periods, read_periods
from saeme_pymc.inputs.samples import CELLS, Sample
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.units import Units


def with_periods(
    sample: Sample, table: Table, time: str, population: pd.DataFrame | None
) -> Sample:
    """The sample on the grid of its areas and all the periods, which include the population's."""
    periods, units = read_periods(table, time)[0], sample.units
    if CELLS in units.groups:
        raise InputError(f"The name {CELLS}_effect is taken. Rename the grouping column {CELLS}.")
    if population is not None:
        listed = table_of(population, "population", table.area)
        require_periods(listed, periods)
        periods = periods.including(pd.Index(listed.labels(time).drop_duplicates()))
    period = Coded(
        periods.labels, positions(table.labels(time), periods.labels, "sample", "sample")
    )
    grid = pd.MultiIndex.from_product([units.areas, periods.labels])
    cells = Coded(grid, units.area * len(periods.labels) + period.codes)
    units = in_cells(replace(units, groups=units.groups | {CELLS: cells}), periods)
    if units.denominators.size == len(units.areas):
        raise InputError(
            f"No {units.areas.name} was sampled in more than one {time}, so nothing shows how an "
            "area changes. Leave out time=."
        )
    return replace(sample, units=units, periods=periods, columns=sample.columns | {time: period})


def require_periods(population: Table, periods: Periods) -> None:
    """A population over time says which period each row describes."""
    if not population.has(time := str(periods.labels.name)):
        raise InputError(
            f"{population.name} has no column {time!r}. Over time it needs rows for each period "
            f"that is to be estimated. If one table serves them all, repeat it with each {time}."
        )


def in_cells(units: Units, periods: Periods) -> Units:
    """With the cells that occur as its parts, by area and then in the order of time."""
    cells = units.groups[CELLS]
    labels = periods.including(cells.levels.unique(level=1)).labels
    period = positions(cells.levels.get_level_values(1), labels, "the rows", "the periods")
    return replace(
        units, parts=crossed([units.grouped("area"), Coded(labels, period[cells.codes])])
    )


def refuse_short_cells(population: Units, sample: Sample, name: str) -> None:
    """Each of the population's cells holds the units that were sampled in it."""
    own, cells = sample.units.domains, population.domains.levels
    place = positions(own.levels, cells, "the sample", name)[own.codes]
    sampled = np.bincount(place + 1, sample.units.size, len(cells) + 1)[1:]
    if (short := population.denominators < sampled * (1 - 1e-9) - 1e-6).any():
        raise InputError(
            f"{name} is smaller than its sample in {counted(cells[short], 'area-period')}. It "
            "includes each period's sampled units."
        )
