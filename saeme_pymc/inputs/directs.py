"""The direct estimates of a table of areas, with their precision in any of its forms."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.area_survey import AreaSurvey
from saeme_pymc.inputs.areas import Direct
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.variances import CENSUS_SIZE, EXTREME, is_code, margin_variances, settled
from saeme_pymc.notices import Notice


class OutcomeRange(Protocol):
    """What reading needs to know of a transform."""

    @property
    def is_rate(self) -> bool:
        """Whether the estimates are proportions, whose precision is a sample size."""

    def check(self, table: Table, column: str, direct: Floats) -> None:
        """Refuse estimates that lie outside the range."""

    def link_slope(self, direct: Direct) -> Floats:
        """What turns a sampling error into one on the link scale."""


@dataclass(frozen=True, eq=False)
class DirectReader:
    """Where the direct estimates and their precision are."""

    design: DesignMatrix
    area: str
    sampling_var: str | float | None
    sampling_se: str | float | None
    sampling_moe: str | float | None = None
    moe_level: float = 0.9
    survey: AreaSurvey | None = None
    transform: OutcomeRange | None = None
    effective_size: str | None = None
    rate_fallback: tuple[float, float] | None = None  # the fitted mean rate and least size
    median_variance: float | None = None  # of the fitted areas; extremes are judged against it

    @property
    def is_rate(self) -> bool:
        """Whether the direct estimates are read as proportions."""
        return self.transform is not None and self.transform.is_rate

    def directs(self, table: Table) -> tuple[Direct, list[Notice]]:
        """The estimates, their variances and, for rates, their effective sizes; and warnings."""
        outcome, missing = self.design.formula.outcome, np.full(len(table.frame), np.nan)
        if self.survey is not None:
            found = self.survey.for_table(table)
            direct = Direct(found.estimate[:, -1], found.cov[:, -1, -1], found.effective_size)
            self._check_range(table, direct.value)
            return direct, []
        value = table.numbers(outcome, needed=False) if table.has(outcome) else missing
        if np.isnan(value).all():
            return Direct(value, missing, missing), []
        value, variance, notes = self._usable(table, value)
        self._check_range(table, value)
        if not self.is_rate or np.isnan(value).all():
            return Direct(value, variance, missing), notes
        size, more = self._sizes(table, value, variance)
        variance = np.where(np.isnan(variance), value * (1 - value) / size, variance)
        return Direct(value, variance, np.where(np.isnan(value), np.nan, size)), notes + more

    def _check_range(self, table: Table, value: Floats) -> None:
        if self.transform is not None and not np.isnan(value).all():
            self.transform.check(table, self.design.formula.outcome, value)

    def _usable(self, table: Table, value: Floats) -> tuple[Floats, Floats, list[Notice]]:
        """The estimates and variances, less those that say nothing of their areas."""
        coded = is_code(value)
        sampled = ~np.isnan(value) & ~coded
        given = self._variances(table, sampled)
        faults = {f"{self.design.formula.outcome} is a Census Bureau code for no estimate": coded}
        variance = np.full(len(value), np.nan)
        if given is not None:
            variance = settled(np.where(sampled, given, np.nan), self.median_variance)
            unknown, huge = sampled & np.isnan(given), sampled & np.isnan(variance) & (given > 0)
            faults[f"{self.sampling_moe} is a Census Bureau code for no margin of error"] = unknown
            faults[f"The sampling variance is over {EXTREME:.0e} times the median"] = huge
            sampled = ~np.isnan(variance)
        notes = [
            Notice(
                "taken_as_unsampled",
                f"{fault} for {table.where(rows)}. They are taken as unsampled, and are predicted "
                "from the covariates.",
            )
            for fault, rows in faults.items()
            if rows.any()
        ]
        return np.where(sampled, value, np.nan), variance, notes

    def _variances(self, table: Table, sampled: Bools) -> Floats | None:
        if self.sampling_var is not None:
            meaning = (
                "It must be the variance of the direct estimate; for standard errors, pass "
                "sampling_se, and for margins of error, sampling_moe."
            )
            return table.amounts(self.sampling_var, meaning, needed=sampled)
        if self.sampling_se is not None:
            meaning = (
                "It must be the standard error of the direct estimate; for margins of error, pass "
                "sampling_moe."
            )
            return table.amounts(self.sampling_se, meaning, needed=sampled) ** 2
        if self.sampling_moe is not None:
            return margin_variances(table, self.sampling_moe, self.moe_level, sampled)
        return None

    def _sizes(self, table: Table, rate: Floats, variance: Floats) -> tuple[Floats, list[Notice]]:
        """The effective sample sizes of rates."""
        sampled, column, notes = ~np.isnan(rate), self.effective_size, []
        smoothed = f"{self.design.formula.outcome}_effective_size"
        if column is None and table.has(smoothed):
            column = smoothed
            notes.append(
                Notice(
                    "sample_sizes_inferred",
                    f"The sample sizes are taken from {column}, since a smoothed variance does not "
                    f"give that of a rate. Pass effective_size={column!r} to confirm it.",
                )
            )
        if column is not None:
            size = table.positive(column, "It is a sample size.", needed=sampled)
            if np.nanmax(size) < 1:
                raise InputError(f"{column} is below 1 everywhere, so it is no sample size.")
            return size, notes
        remedy = "No proportion varies that much. Is it on the scale of percentages?"
        table.refuse(variance > 0.5, "The sampling variance is above 0.5", remedy)
        size = _implied_sizes(rate, variance, self.rate_fallback)
        zero = variance == 0
        if table.has(self.sampling_moe):
            controlled = zero & is_code(table.numbers(self.sampling_moe, needed=False))
            size, zero = np.where(controlled, CENSUS_SIZE, size), zero & ~controlled
        if zero.any():
            notes.append(
                Notice(
                    "zero_sampling_variance",
                    f"The sampling variance is zero for {table.where(zero)}, so no sample size "
                    "follows from it. They were given the smallest of the others, "
                    f"{size[zero].min():.3g}. Pass effective_size= to use their own.",
                )
            )
        if (ends := ((rate == 0) | (rate == 1)) & (variance > 0)).any():
            notes.append(
                Notice(
                    "sample_sizes_inferred",
                    f"The rate is 0 or 1 for {table.where(ends)}, so their sample sizes, of up to "
                    f"{size[ends].max():.3g}, were worked out at the mean rate. If the variances "
                    "were smoothed, those are far too large. Pass effective_size= to use their "
                    "own.",
                )
            )
        return size, notes


def _implied_sizes(rate: Floats, variance: Floats, fallback: tuple[float, float] | None) -> Floats:
    """p(1 − p) / variance. A rate of 0 or 1 borrows the mean rate, or else the least size."""
    inside = np.where(
        (rate == 0) | (rate == 1), fallback[0] if fallback else np.nanmean(rate), rate
    )
    size = inside * (1 - inside) / np.where(variance > 0, variance, np.nan)
    if not (fallback or (size > 0).any()):
        raise InputError("No sample size follows from these variances. Pass effective_size=.")
    return np.where(size > 0, size, fallback[1] if fallback else np.nanmin(size))
