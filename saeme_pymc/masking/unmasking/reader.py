"""A table of areas and their masked records, joined into the arrays of an area-level model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Floats, Ints
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.area_reader import AreaColumns, AreaReader, area_reader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.design import read_design
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.labels import levels_of, locate, positions
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.masking.masks import given_labels
from saeme_pymc.masking.unmasking.missing import gaps_of, missing_notes, sampling_cov
from saeme_pymc.masking.unmasking.options import Masking
from saeme_pymc.masking.unmasking.records import RecordMeans, Unmasking
from saeme_pymc.masking.unmasking.terms import read_unmasking
from saeme_pymc.notices import Notice
from saeme_pymc.records import record

_LONGEST_SUM = 128
_MOST_TERMS = 50_000  # areas × make-ups: every area pays for the longest sum
_SIMILAR_SIZES = 0.25  # the largest coefficient of variation
_COUNT_NAMES = ("count", "counts", "freq", "frequency", "n")


@record("masked_reader")
class MaskedReader:
    """Reads new areas as the fitted ones were read. It holds no record, only area summaries."""

    columns: AreaReader
    names: tuple[str, ...]
    unmasking: Unmasking
    fitted: RecordMeans
    counts: bool
    population_size: str | float | None
    within_cov: Floats | None  # an early release kept it only when the records are a sample

    def read(
        self, data: pd.DataFrame, name: str = "new_areas", *, records: pd.DataFrame | None = None
    ) -> Areas:
        """The areas of a table. Without ``records``, each must be one that was fitted."""
        table = table_of(data, name, self.columns.area)
        index = table.area_index()
        if records is None:
            remedy = "Pass records=, with the masked records of every area to predict."
            rows = locate(index, self.fitted.index, name, "The fit", "area", remedy)
            return self._join(table, self.fitted.take(rows))
        released = _records_table(records, self.columns.area)
        area = _record_areas(released, index, name)
        wanted = replace(released, frame=released.frame[area >= 0])
        return self._join(table, self.unmasking.means(wanted, area[area >= 0], index))

    def unequal_size_notes(self, table: Table) -> list[Notice]:
        """A warning if one normal must describe the true counts of large and of small areas."""
        units = self._with_sampling(table, self.fitted)[0]
        modelled = (self._uncertain & self._is_count & ~self.unmasking.is_common).any()
        if not modelled or units.std() < _SIMILAR_SIZES * units.mean():
            return []
        return [
            Notice(
                "counts_of_unequal_areas",
                f"The covariates are counts in areas of {units.min():,.0f} to {units.max():,.0f} "
                "units, but their model has one spread for all areas, so coefficients and "
                "intervals are approximate. Estimate a mean with covariate='shares', and multiply "
                "by the sizes.",
            )
        ]

    @property
    def _uncertain(self) -> Bools:
        """A covariate that nothing can have changed is exact, and needs no model of its own."""
        is_partial = self.fitted.incomplete.any(axis=0) | (self.population_size is not None)
        return self.unmasking.is_masked | is_partial

    @property
    def _is_count(self) -> Bools:
        return self.counts & ~np.isin(self.unmasking.names, self.unmasking.numeric)

    def _join(self, table: Table, means: RecordMeans) -> Areas:
        unmasking = self.unmasking
        plain = self.columns.read(_with_means(table, unmasking, means), table.name)
        ours = np.array([self.names.index(name) for name in unmasking.names])
        theirs = np.array([self.names.index(name) for name in plain.names], dtype=int)
        units, cov = self._with_sampling(table, means)
        factor = np.where(self._is_count, units[:, None], 1.0)

        matrix = np.empty((len(units), len(self.names)))
        matrix[:, theirs], matrix[:, ours] = plain.matrix, means.mean * factor
        full = np.zeros((len(units), len(self.names), len(self.names)))
        declared = theirs[list(plain.noisy)]
        full[:, declared[:, None], declared] = plain.error_cov
        full[:, ours[:, None], ours] = cov * factor[:, :, None] * factor[:, None]

        common = self._uncertain & unmasking.is_common
        noisy = np.union1d(np.setdiff1d(declared, ours), ours[self._uncertain & ~common])

        def among_noisy(values: np.ndarray | None) -> np.ndarray | None:
            if values is None:
                return None
            widened = np.zeros(matrix.shape, values.dtype)
            widened[:, declared] = values
            return widened[:, noisy]

        gaps = np.zeros(matrix.shape, dtype=bool)
        gaps[:, declared] = False if plain.gaps is None else plain.gaps
        gaps[:, ours] = gaps_of(unmasking, means)
        areas = replace(
            plain,
            names=self.names,
            noisy=tuple(noisy.tolist()),
            matrix=matrix,
            error_cov=full[:, noisy[:, None], noisy],
            outcome_cov=among_noisy(plain.outcome_cov),
            gaps=gaps[:, noisy] if gaps.any() else None,
            notes=(*plain.notes, *missing_notes(unmasking, means)),
        )
        if not common.any():
            return areas
        masked, exact = ours[common], means.summed.any()
        return replace(
            areas,
            masked=tuple(masked.tolist()),
            makeup_cov=full[:, masked[:, None], masked] * ~means.summed[:, None, None],
            makeup_offsets=(means.offsets * factor[:, None])[:, :, common] if exact else None,
            makeup_log_weights=means.log_weights if exact else None,
        )

    def _with_sampling(self, table: Table, means: RecordMeans) -> tuple[Floats, Floats]:
        """The number of units that the covariates describe, and the error of their means."""
        units, incomplete = means.size.astype(float), means.incomplete.any(axis=0)
        if self.population_size is None and not incomplete.any():
            return units, means.cov
        columns = pd.Index(self.unmasking.columns)
        if self.within_cov is None or (incomplete & ~self._uncertain).any():
            raise InputError(
                f"records has missing values of {listing(columns[incomplete].unique())}, and the "
                "fit, which had none, has no model of them. Fit again with these areas in the data."
            )
        unknown = np.isnan(self.within_cov.diagonal())
        if self.population_size is not None:
            if unknown.any():
                raise InputError("population_size needs some areas with at least 2 records.")
            meaning = "It must count all the units of the area, released or not."
            units = table.positive(self.population_size, meaning)
            table.refuse(
                units < means.size, "population_size is below the number of records", meaning
            )
        if (unknown := unknown & (means.incomplete & (means.given > 0)).any(axis=0)).any():
            raise InputError(
                f"No area has two records with {listing(columns[unknown].unique())}, so nothing "
                "shows how far the missing values may differ from the others. Leave it out."
            )
        return units, means.cov + sampling_cov(means, units, np.nan_to_num(self.within_cov))


def masked_reader(
    formula: str,
    data: pd.DataFrame,
    records: pd.DataFrame,
    masking: Masking,
    columns: AreaColumns,
    takes_effects: bool = True,
) -> tuple[MaskedReader, list[Notice]]:
    """Check the areas against their records, and return the reader with its warnings."""
    parsed, table = parse(formula), table_of(data, "data", columns["area"])
    index, released = table.area_index(), _records_table(records, columns["area"])
    area = _record_areas(released, index, "data")
    if (area < 0).any():
        raise InputError(
            f"data lacks, from records, {counted(released.labels(table.area)[area < 0].unique())}. "
            "Give each a row, with no direct estimate if it has none, or remove their records."
        )
    if masking.max_makeups is None:
        masking = masking._replace(max_makeups=min(_LONGEST_SUM, _MOST_TERMS // len(index)))
    unmasking, notes = read_unmasking(parsed, released, area, masking)
    means = unmasking.means(released, area, index)

    completed = _with_means(table, unmasking, means)
    bare = [term.column for term in parsed.noisy if term.is_bare]
    for column in parsed.columns:
        if column not in (*completed, *parsed.misclassified, *bare) and released.has(column):
            raise InputError(
                f"{column} is in records, not in data. Write me({column}, alpha=...) for a number "
                f"or mc({column}) for a category; alpha=0 means that it was not masked."
            )
    plain = area_reader(
        formula, completed, without=parsed.misclassified, takes_effects=takes_effects, **columns
    )
    if parsed.misclassified and "Intercept" not in plain.design.names:
        raise InputError(
            f"The formula needs its intercept, since the coefficients of "
            f"{listing(parsed.misclassified)} are contrasts with the first category."
        )
    # Evaluated with any one level for each mc term, the formula gives the coefficients' order.
    levels = {column: levels_of(given_labels(released, column)) for column in parsed.misclassified}
    stand_in = completed.assign(**{column: labels[0] for column, labels in levels.items()})
    whole = plain.completed(replace(table, frame=stand_in))
    names = read_design(formula, whole, levels=levels, takes_effects=True, takes_bare=True)[0].names
    counts, population_size = masking.covariate == "counts", masking.population_size
    within = unmasking.within_cov(released, area, means)
    reader = MaskedReader(plain, names, unmasking, means, counts, population_size, within)
    return reader, notes + reader.unequal_size_notes(table)


def _records_table(records: pd.DataFrame, area: str) -> Table:
    table = table_of(records, "records", area)
    for column in table.frame.columns:
        if str(column).casefold() not in _COUNT_NAMES:
            continue
        values, rest = table.column(column), table.frame.drop(columns=column)
        labelled = all(rest[other].nunique() <= len(rest) / 2 for other in rest)
        if (
            values.dtype.kind in "iuf"
            and values.max() > 1
            and labelled
            and not rest.duplicated().any()
        ):
            raise InputError(
                f"records looks like a table of counts, with {column}, but must have a row for "
                f"each record. Use records.loc[records.index.repeat(records[{column!r}])], "
                f"or drop {column} if it means something else."
            )
    return table


def _record_areas(released: Table, index: pd.Index, name: str) -> Ints:
    """Each record's place among the areas, or −1. Every area must have a record."""
    area = positions(released.labels(released.area), index, "records", name)
    empty = np.bincount(area[area >= 0], minlength=len(index)) == 0
    if empty.any():
        raise InputError(
            f"records lacks, from {name}, {counted(index[empty])}. An area's masked covariates "
            "come from its records, so add them, or remove the area."
        )
    return area


def _with_means(table: Table, unmasking: Unmasking, means: RecordMeans) -> pd.DataFrame:
    """The table with the area means of the numeric columns of the records."""
    by_name = dict(zip(unmasking.names, means.mean.T, strict=True))
    return table.frame.assign(**{column: by_name[column] for column in unmasking.numeric})
