"""What an area-level estimator takes from a survey, so that its table need not repeat it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.labels import row_positions
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice
from saeme_pymc.records import record


@record("common_bias")
class CommonBias:
    """What is known of the bias of a typical area's direct estimate, on the link scale."""

    mean: float
    variance: float


@record("area_survey")
class AreaSurvey:
    """Direct estimates with their smoothed covariances. The outcome is the last variable."""

    index: pd.Index
    names: tuple[str, ...]
    estimate: Floats  # areas × variables
    cov: Floats
    effective_size: Floats  # of an outcome that is a rate
    bias_scale: Floats  # each area's multiple of the common bias
    bias: CommonBias | None
    notes: tuple[Notice, ...]
    others: tuple[str, ...] = ()  # the survey's variables that the formula does not take
    correlation: pd.DataFrame | None = None  # of an area's sampling errors, between periods
    respondents: pd.Series | None = None
    statistic: str | None = None  # these three are the outcome's, as its estimand has them
    detail: str | None = None
    bounds: tuple[float, float] | None = None

    def check_against(self, table: Table, columns: Collection[str]) -> None:
        """Refuse a table that lacks a surveyed area, or one of the formula's ``columns``."""
        index = table.area_index()
        if index.nlevels != self.index.nlevels:
            raise InputError(
                f"The survey's estimates are by {listing(self.index.names)}, and the model's by "
                f"{listing(index.names)}. Pass time= to both, or to neither."
            )
        lacking = self.index[row_positions(self.index, index, "the survey", table.name) < 0]
        if len(lacking):
            raise InputError(
                f"{table.name} lacks, from the survey, {counted(lacking)}. Give each a row with "
                "its covariates. If some must stay out, drop their units."
            )
        for column in set(columns) & set(self.others):
            if not table.has(column):
                raise InputError(
                    f"{table.name} has no column {column!r}. To use the survey's estimates of it, "
                    f"which have errors, write me({column})."
                )

    def for_table(self, table: Table) -> Self:
        """With the table's rows. An area that the survey lacks has missing values."""
        index = table.area_index()
        rows = row_positions(index, self.index, table.name, "the survey")

        def aligned(values: Floats) -> Floats:
            return np.concatenate([values, np.full_like(values[:1], np.nan)])[rows]

        arrays = map(aligned, (self.estimate, self.cov, self.effective_size, self.bias_scale))
        estimate, cov, size, scale = arrays
        return replace(
            self, index=index, estimate=estimate, cov=cov, effective_size=size, bias_scale=scale
        )
