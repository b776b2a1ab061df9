"""The population that a sample of units came from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Ints
from saeme_pymc.errors import InputError, announce, check_choice, counted, listing
from saeme_pymc.inputs.category_shares import shares_as_cells
from saeme_pymc.inputs.groupings import beside_fitted, crossed, read_grouping
from saeme_pymc.inputs.labels import levels_of, locate, positions
from saeme_pymc.inputs.population_labels import level_notes, without_total_rows
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice

_OWN_COMPOSITION_NOTE = Notice(
    "no_population",
    "There is no population, so each estimate is the model's mean for the sample's own "
    "composition in that area. Pass population= for the area's real mean.",
)
COUNT_NAMES = {"count", "counts", "n", "freq", "frequency", "size", "total", "population", "units"}


def read_population(
    frame: pd.DataFrame,
    sample: Sample,
    *,
    whole: bool = True,
    name: str = "population",
    optional: tuple[str, ...] = (),
    by: Sequence[str] = (),
) -> Units:
    """A register, a cross-table, or area means and shares. It may lack the ``optional`` columns.

    With ``by``, its parts are the combinations of the area and those columns.
    """
    design, sampled = sample.design, sample.units
    table = without_total_rows(table_of(frame, name, str(sampled.areas.name)), sample)
    if sample.count is None:
        refuse_plain_counts(table, sample)
    table = sample.calibrated(table)
    count = table.amounts(1 if sample.count is None else sample.count, "It counts units.")
    table, count = shares_as_cells(table, count, sample)
    stand_ins = {
        column: sampled.matrix[:, design.names.index(column)].mean()
        for column in optional
        if not table.has(column)
    }
    areas = levels_of(table.labels(table.area))
    table = replace(table, frame=table.frame.assign(**stand_ins)[count > 0])
    empty = areas.difference(levels_of(table.labels(table.area)), sort=False)
    if len(empty):
        raise InputError(f"{sample.count} sums to zero for {counted(empty)}. Remove those areas.")
    groups = {
        term: beside_fitted(table, group.levels)
        for term, group in sampled.groups.items()
        if not sample.is_cluster(term) or all(map(table.has, group.levels.names))
    }
    units = replace(sample.units_in(table, count[count > 0]), groups=groups)
    announce(level_notes(sample, units.areas, groups, name))
    if sample.trials is not None:
        units = with_trials(units, table, sample)
        if len(empty := units.areas[units.denominators == 0]):
            source = sample.trials.source
            raise InputError(f"{source} sums to zero for {counted(empty)}. Remove those areas.")
    smoothed = [column for term in design.formula.smooths for column in term.columns]
    refuse_means(units, sample, np.array([_is_curved(x) or x in smoothed for x in design.names]))
    if whole:
        remedy = (
            "The population includes the sampled units, so add those areas. To estimate only "
            "some areas, fit without population=, and pass them to the result's predict."
        )
        locate(sampled.areas, units.areas, "sample", "population", "area", remedy)
    inside = sampled.within(units.areas)[1]
    short = units.areas[units.amounts < inside.amounts * (1 - 1e-9) - 1e-6]
    if len(short) and sample.periods is None:  # over time each period is checked by itself
        raise InputError(
            f"{table.name} is smaller than its sample in {counted(short)}. It includes the "
            "sampled units. If a row stands for several units, name the column that says how "
            "many in count=."
        )
    if not by:
        return units
    return replace(units, parts=read_grouping(table, list(dict.fromkeys([table.area, *by]))))


def domains_of_sample(sample: Sample, domains: pd.Index) -> Ints:
    """Each sampled unit's place among a population's areas, or among their parts, or else −1.

    The sample knows its areas and the formula's few-valued columns. If those do not settle the
    part, no unit is placed.
    """
    units, formula = sample.units, sample.design.formula
    known = {units.areas.name: units.grouped("area"), **sample.columns}
    if sample.labels == "true":
        for name in (*formula.misclassified, *(term.column for term in formula.noisy)):
            known.pop(name, None)
    unknown = [name for name in domains.names if name not in known]
    keys = domains.droplevel(unknown) if unknown else domains
    if keys.has_duplicates:
        return np.full(len(units.area), -1)
    own = crossed([known[name] for name in keys.names])
    return positions(own.levels, keys, "the sample", "the population")[own.codes]


def population_notes(units: Units | None, sample: Sample) -> list[Notice]:
    """Warn if there is no population, or if it does not look like the one that was sampled."""
    if units is None:  # an area's only row of counts is the area itself
        is_whole = sample.trials is not None and sample.units.sizes.max() == 1
        return [] if is_whole else [_OWN_COMPOSITION_NOTE]
    design, sampled = sample.design, sample.units.within(units.areas)[1]
    means = units.means(units.matrix)
    notes = design.range_notes(design.names, means, units.areas)
    if len(sampled.area) >= 30 and not notes:
        gap = np.abs((means[sampled.area] - sampled.matrix).mean(axis=0))
        spread = sample.units.matrix.std(axis=0)
        if (apart := (gap > spread) & (spread > 0)).any():
            notes.append(
                Notice(
                    "population_unlike_sample",
                    f"The population's mean of {listing(np.array(design.names)[apart])} is over a "
                    "standard deviation from the sample's. Check that both use the same units.",
                )
            )
    if np.allclose(units.amounts, sampled.amounts) and not sample.is_misreported:
        notes.append(
            Notice(
                "population_is_sample",
                "The population is no larger than the sample, so the estimates are the sample's "
                "own means, with no error. It should hold every unit, sampled or not.",
            )
        )
    return notes


def refuse_means(units: Units, sample: Sample, curved: Bools) -> None:
    """A table of means cannot give the mean of anything that is not linear in them."""
    sampled = sample.units
    coded = np.isin(sampled.matrix, (0, 1)).all(axis=0) & np.isin(units.matrix, (0, 1)).all(axis=0)
    curved = curved & ~coded & (np.ptp(units.matrix, axis=0) > 0)  # stand-ins are constant
    if not curved.any() or units.count.max() <= 1:
        return

    def varies_in_cells(rows: Units) -> bool:
        fine, coarse = (rows.merged(rows.matrix[:, keys]) for keys in (coded | curved, coded))
        return len(fine.area) > len(coarse.area)

    if varies_in_cells(sampled) and not varies_in_cells(units):
        raise InputError(
            "The population holds means, but the model is not linear in "
            f"{listing(np.array(sample.design.names)[curved])}. Give a register or a cross-table. "
            "For a function or a product in a Gaussian model, you may instead make it a column "
            "of the sample, and give that column's own mean."
        )


def _is_curved(name: str) -> bool:
    """Whether a column of the matrix is a function of numbers, or a product of two."""
    numeric = [part for part in name.split(":") if "(" in part.split("[")[0] or "[" not in part]
    linear = ("center(", "scale(", "standardize(")
    functions = [part for part in numeric if part.count("(") > part.startswith(linear)]
    return len(numeric) > 1 or bool(functions)


def require_labels(sample: Sample) -> None:
    """A population with ``mc`` columns must say what they hold."""
    check_choice("population_labels", sample.labels, (None, "true", "observed"))
    if sample.design.formula.misclassified and sample.labels is None:
        raise InputError(
            f"Say whether {listing(sample.design.formula.misclassified)} in the population holds "
            "the 'true' categories or 'observed' ones, as in the sample: pass population_labels=."
        )


def with_trials(units: Units, table: Table, sample: Sample) -> Units:
    """A population that counts its trials one by one has them in units like the sample's."""
    trials, sizes = sample.trials, sample.units.size
    assert trials is not None
    if trials.are_counted_in(table):
        whole = sizes
        if sample.survey is not None and sample.survey.cluster_size is not None:
            whole = sample.survey.cluster_size
        typical = sizes @ whole / sizes.sum()
        return replace(units, count=units.count / typical, trials=np.full(len(units.area), typical))
    return replace(units, trials=trials.read(table))


def refuse_plain_counts(table: Table, sample: Sample) -> None:
    """A table of cells must not be taken for a register."""
    design, grouped = sample.design, sample.grouped_by
    if sample.trials is not None and table.has(sample.trials.source):
        return
    columns = dict.fromkeys([table.area, *sample.covariates, *grouped])
    used = [name for name in columns if table.has(name)]
    spare = table.frame.drop(columns=used).select_dtypes("number").columns
    named = [name for name in spare if str(name).casefold() in COUNT_NAMES]
    few = len(table.frame) // 4  # a cross-table repeats each value of its columns many times
    repeated = (
        name in (*design.levels, *grouped) or table.column(name).nunique() <= few
        for name in used[1:]
    )
    crossed = all(repeated) and len(spare) > 0 and _expected_twins(table, used) >= 1
    suspect = named or crossed or table.frame[table.area].is_unique
    if suspect and not table.frame.duplicated(used).any():
        example = next(iter(named or spare), "count")
        raise InputError(
            f"{table.name} looks like a table of counts, with one row for each {listing(used)}. "
            f"Name its column of counts, as in count={example!r}. If each row is one unit, pass "
            "count=1."
        )


def _expected_twins(table: Table, columns: Sequence[str | None]) -> float:
    """The pairs of equal rows in a register with these columns, if they were independent."""
    chances = [(table.column(name).value_counts(normalize=True) ** 2).sum() for name in columns]
    return float(len(table.frame) ** 2 / 2 * np.prod(chances))
