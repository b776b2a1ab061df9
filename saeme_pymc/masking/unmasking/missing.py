"""What missing values and unreleased units add to the error of an area's covariates.

The records that have a value are taken as a simple random sample of their area.
"""

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.errors import counted
from saeme_pymc.masking.unmasking.records import RecordMeans, Unmasking
from saeme_pymc.notices import Notice


def sampling_cov(means: RecordMeans, units: Floats, within: Floats) -> Floats:
    """S_jk (n_jk / (n_j n_k) − 1/N), where n_jk of an area's N units have both covariates."""
    each, seen = np.maximum(means.given, 1), means.given > 0
    overlap = means.pairs / (each[:, :, None] * each[:, None])
    return (overlap - 1 / units[:, None, None]) * seen[:, :, None] * seen[:, None] * within


def gaps_of(unmasking: Unmasking, means: RecordMeans) -> Bools:
    """Areas × covariates: no record has a value, and no common shares stand in for them."""
    return (means.given == 0) & ~unmasking.is_common


def missing_notes(unmasking: Unmasking, means: RecordMeans) -> list[Notice]:
    """A warning for each column that has missing values."""
    notes, gaps, records = [], gaps_of(unmasking, means), int(means.size.sum())
    for column, j in {column: j for j, column in enumerate(unmasking.columns)}.items():
        if not (lacking := records - int(means.given[:, j].sum())):
            continue
        note = (
            f"{column} is missing in {lacking:,} of {records:,} records. Those are taken to be "
            "like the others of their area, and the covariate's error allows for not knowing them."
        )
        if column not in unmasking.numeric:
            note += " If they differ, make the missing values a category that PRAM leaves alone."
        if gaps[:, j].any():
            note += (
                f" No record has it in {counted(means.index[gaps[:, j]])}, where it is predicted "
                "from the other covariates."
            )
        notes.append(Notice("masked_values_missing", note))
    return notes
