"""Area-level data: direct estimates with their variances, and covariates with theirs."""

from dataclasses import field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Floats, Ints
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.panel import Panel
from saeme_pymc.inputs.readings import Readings
from saeme_pymc.inputs.table import digest
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.readings import steadied
from saeme_pymc.records import record


class Direct(NamedTuple):
    """Direct estimates on the outcome's own scale."""

    value: Floats
    variance: Floats
    size: Floats  # the effective sample size, for rates only


@record("areas")
class Areas:
    """Checked arrays, with the areas on the first axis."""

    index: pd.Index
    names: tuple[str, ...]
    noisy: tuple[int, ...]  # the columns of matrix that have a known error
    direct: Floats  # missing for an area to predict
    sampling_var: Floats
    effective_size: Floats  # for rates only
    scale: Floats  # the known multiplier of the area effect
    matrix: Floats
    error_cov: Floats
    # Under common shares, the true make-up of masked records varies around the columns
    # ``masked`` of matrix: by one of a list of offsets, or by a normal with this covariance.
    masked: tuple[int, ...] = ()
    makeup_cov: Floats | None = None
    makeup_offsets: Floats | None = None
    makeup_log_weights: Floats | None = None
    groups: dict[str, Coded] = field(default_factory=dict)  # of each (1 | g); fitted levels first
    # Areas × noisy covariates, or None if all would be zero.
    outcome_cov: Floats | None = None  # of their errors with the direct estimate's link value
    gaps: Bools | None = None  # the covariate is missing, and matrix holds a stand-in
    bias_scale: Floats | None = None  # each direct estimate's multiple of a common bias
    notes: tuple[Notice, ...] = ()  # the warnings from reading them
    panel: Panel | None = None  # if a row is an area in one period; they are then sorted
    readings: Readings = field(default_factory=dict)
    berkson_var: Floats | None = None  # areas × terms

    @property
    def sampled(self) -> Bools:
        """Which areas have a direct estimate."""
        return ~np.isnan(self.direct)

    @property
    def have_errors(self) -> bool:
        """Whether any covariate is taken to have an error."""
        return bool(self.noisy or self.masked) or self.berkson_var is not None

    @property
    def noisy_names(self) -> list[str]:
        """The covariates that have a known error."""
        return [self.names[j] for j in self.noisy]

    @property
    def estimates(self) -> Direct:
        """The direct estimates with their precision."""
        return Direct(self.direct, self.sampling_var, self.effective_size)

    def distinct(self) -> tuple[pd.Index, pd.Index]:
        """The areas, and those of them that have a direct estimate in any period."""
        if self.panel is None:
            return self.index, self.index[self.sampled]
        return self.panel.areas, self.panel.areas[np.unique(self.panel.area[self.sampled])]

    def grouped(self, name: str) -> Coded:
        """The areas' levels of an effect. One that the formula does not name goes by area."""
        return self.groups.get(name) or Coded(self.index, np.arange(len(self.index)))

    def arrays(self) -> dict[str, Floats]:
        """The fields that have a row for each area."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    @property
    def steady_matrix(self) -> Floats:
        """For scaling priors: with any very imprecise readings drawn in."""
        return steadied(self.matrix, self.noisy, self.error_cov, self.gaps)

    def take(self, rows: slice | Bools | Ints) -> Self:
        """Some of the areas."""
        some: dict[str, Any] = {name: array[rows] for name, array in self.arrays().items()}
        groups = {name: group.take(rows) for name, group in self.groups.items()}
        panel = self.panel and self.panel.take(rows)
        some["readings"] = {name: each[rows] for name, each in self.readings.items()}
        return replace(self, index=self.index[rows], groups=groups, panel=panel, **some)

    def extras(self) -> dict[str, Floats]:
        """The columns that go beside the estimates."""
        return {"direct": self.direct, "direct_se": np.sqrt(self.sampling_var)}

    def digest(self) -> str:
        """A hash of the data."""
        codes = [group.codes for group in self.groups.values()]
        correlation = None if self.panel is None else self.panel.correlation
        arrays = (*self.arrays().values(), *self.readings.values())
        return digest(self.index, *arrays, *codes, correlation)

    def with_errors_times(self, factor: float) -> Self:
        """With the covariates' known error variances multiplied, and their correlations kept."""
        return replace(
            self,
            error_cov=factor * self.error_cov,
            outcome_cov=None if self.outcome_cov is None else factor**0.5 * self.outcome_cov,
            berkson_var=None if self.berkson_var is None else factor * self.berkson_var,
        )
