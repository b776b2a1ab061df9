"""``me(x)`` with ``validation=``: a biased reading, beside the truth in some rows.

    x̂ ~ N(a + b x + t'δ, σ²)

The bias may follow the exact covariates t, and under ``differential=True`` the outcome. That of an
outcome has an effect for each area too. A validated row's value is its true one, and its reading is
further data. Other values are held as (x̂ − â) / b̂, from least squares, so that all have one scale.

A normal model would read b from how much more the readings vary than the validated true values do.
Under heavy tails that is mostly luck. So the two parts have standard deviations of their own. Their
log-ratio has the prior variance ¼ κ (1/n₁ + 1/n₂), which is what an excess kurtosis κ adds.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Backend, Bools, Draws, Floats, Named, Tensor, Value
from saeme_pymc.components.errors.error_model import ErrorModel, NoisyRows, Reading
from saeme_pymc.components.errors.stated_checks import residuals_of
from saeme_pymc.components.errors.validation_checks import (
    few_validated_notes,
    unlike_notes,
    unlike_outside_notes,
)
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.readings import OUTCOME_SCORES, Recorded
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.variances import is_code
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit
from saeme_pymc.numerics.principal import PrincipalScores
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_FEWEST = 8
_LEAST_T = 3.0  # of the slope b, by which every other reading is divided
_LEAST_SLOPE = 1e-3  # of b̂; below it the division loses too many digits


@record("validated_reading")
class Validated(ErrorModel):
    """A row's readings are its true value and its reading as it was given."""

    source: str | Floats  # the column of true values, or other units' true values and readings
    intercept: float  # â, b̂ and the residuals' sd
    slope: float
    sd: float
    is_differential: bool = False
    by_area: bool = False
    covariates: PrincipalScores | None = None
    luck: float = 0.0  # the prior sd of the log-ratio of those standard deviations
    share: float = 0.0  # of the rows that are validated

    own_parameters = ("error_intercept", "error_slope", "error_sd")

    @property
    def parameters(self) -> tuple[str, ...]:
        """Its rows of ``Result.parameters``."""
        more = ["error_on_outcome"] * self.is_differential + ["error_area_sd"] * self.by_area
        return tuple(map(self.named, (*self.own_parameters, *more)))

    def read(self, term: Noisy, table: Table) -> Recorded:
        """New rows may lack the column of true values."""
        given, true = table.numbers(self.column, needed=False), np.full(len(table.frame), np.nan)
        if isinstance(self.source, str) and table.has(self.source):
            true = table.numbers(self.source, needed=False)
        true, given = (np.where(is_code(each), np.nan, each) for each in (true, given))
        value = np.where(np.isnan(true), (given - self.intercept) / self.slope, true)
        return Recorded(value, np.zeros(len(value)), np.column_stack([true, given]))

    def pairs(self, rows: NoisyRows) -> tuple[Bools, Floats]:
        """Which rows are validated; and the true values and readings of those, or of others."""
        readings = rows.readings[self.column]
        both = ~np.isnan(readings).any(axis=1)
        return both, readings[both] if isinstance(self.source, str) else self.source

    def prepared(self, rows: NoisyRows, exact: Bools) -> Self:
        """Only validated rows of the sample itself can show what else the bias follows."""
        if not isinstance(self.source, str):
            return self
        true, given = rows.readings[self.column].T
        value = np.where(np.isnan(true), (given - self.intercept) / self.slope, true)
        seen, luck = ~np.isnan(value), 0.0
        share = float(np.mean(~np.isnan(true[seen])))
        if share < 1:
            others = np.column_stack([np.ones(len(value)), rows.matrix[:, exact]])
            excess = max(float(stats.kurtosis(residuals_of(value[seen], others[seen]))), 0.0)
            luck = 0.5 * (excess / (seen.sum() * share * (1 - share))) ** 0.5
        scores = PrincipalScores.fitted_to(rows.matrix, exact)
        return replace(self, covariates=scores, luck=float(luck), share=share)

    def without_others(self) -> Self:
        """Less the outside table's rows."""
        return (
            self if isinstance(self.source, str) else replace(self, source=self.source[:0].copy())
        )

    def variables(self, build: "Builder", rows: NoisyRows, power: Floats) -> None:
        """The regression of the readings on the true values, with the validated ones as data."""
        (both, pairs), xp = self.pairs(rows), build.xp
        (true, given), inside = pairs.T, isinstance(self.source, str)
        intercept, slope, sd = self.parameters[:3]
        power = power[both] if inside else np.ones(len(true))
        matrix = np.column_stack([np.ones(len(true)), true])
        rough = RoughFit(matrix, given, self.sd**2 / power, float(given.std()))
        labels = [f"{self.column}_error~Intercept", slope]
        line = build.coefficients(self.named("error_line"), labels, rough, in_paper=False)
        build.derived(intercept, line[0])
        build.derived(slope, line[1])
        build.scale(sd, width=2 * self.sd, start=self.sd, label=sd)
        self._add_biases(build, rows, both, power)
        if self.luck:
            build.estimated(self.named("validated_spread"), Normal(0.0, self.luck**2))

        def mean(named: Named) -> Value:
            line = named[intercept][..., None] + named[slope][..., None] * true
            others = self._other_bias(rows, named, np.flatnonzero(both)) if inside else 0.0
            return line + others

        def log_density(values: Tensor, named: Named) -> Value:
            return densities.normal(mean(named) - values, named[sd] ** 2, xp) * power

        def draw(draws: Draws, rng: np.random.Generator) -> Floats:
            return rng.normal(mean(draws), draws[sd][:, None])

        build.dimensions({(dim := self.named("validated_row")): range(len(true))})
        build.observed(
            self.named("validated"),
            given,
            dim,
            title="Normal",
            inputs=build.variables_in(mean(build.named) + build.named[sd]),
            log_density=log_density,
            draw=draw,
            is_outcome=False,
        )

    def reading(self, rows: NoisyRows, named: Named, xp: Backend) -> Reading:
        """From the scale of least squares to that of these parameters."""
        intercept, slope, sd = (named[name][..., None] for name in self.parameters[:3])
        bias = (
            intercept + self._other_bias(rows, named, slice(None)) - self.intercept
        ) / self.slope
        if self.is_differential:  # given the outcome, the slope may well pass through zero
            least = _LEAST_SLOPE * abs(self.slope)
            slope = xp.where(xp.abs(slope) < least, least, slope)
        gain, variance = self.slope / slope, self.factor * (sd / slope) ** 2
        log_gain = 0.5 * xp.log(gain**2)
        if self.column not in rows.readings or not isinstance(self.source, str):
            return Reading(bias, gain, log_gain, variance)
        read = np.isnan(rows.readings[self.column][:, 0]).astype(float)
        spread: Value = 1.0
        if self.luck:
            ratio = named[self.named("validated_spread")][..., None]
            inside, outside = xp.exp(ratio * (1 - self.share)), xp.exp(-ratio * self.share)
            spread = inside + (outside - inside) * read
        return Reading(bias * read, 1 + (gain - 1) * read, log_gain * read, variance * read, spread)

    def describe(self) -> str:
        """The error."""
        intercept, slope, sd = self.parameters[:3]
        terms = [intercept, f"{slope} × true {self.column}"]
        terms += ["the exact covariates' effects"] * (self.covariates is not None)
        terms += ["the outcome's effect"] * self.is_differential + ["area effect"] * self.by_area
        return f"{self.column} ~ Normal({' + '.join(terms)}, {sd}), learnt from validated rows"

    def notes(self, rows: NoisyRows, others: Mapping[str, Floats]) -> list[Notice]:
        """Warn of too few validated rows, or if they differ in the reading or in ``others``."""
        (both, pairs), given = self.pairs(rows), rows.readings[self.column][:, 1]
        notes = few_validated_notes(self.column, len(pairs))
        if isinstance(self.source, str):
            return notes + unlike_notes(self.column, both, {self.column: given, **others})
        return notes + unlike_outside_notes(self.column, pairs[:, 1], given)

    def _add_biases(self, build: "Builder", rows: NoisyRows, both: Bools, power: Floats) -> None:
        """Each part of the bias is a priori about as large as the error itself, or less."""
        information = power.sum() / self.sd**2
        if self.covariates is not None:
            count = self.covariates.count
            build.dimensions({(dim := self.named("error_predictor")): range(count)})
            hint = Hint(0.0, information / count)
            build.normal(self.named("error_beta"), Normal(0.0, self.sd**2), hint, dim)
        if self.is_differential:
            default = {"dist": "Normal", "mu": 0.0, "sigma": 2 * self.sd}
            name = self.named("error_on_outcome")
            prior = build.priors.choose(name, "coefficient", default, in_paper=False)
            build.derived(name, build.scaled(f"{name}_raw", prior, information**-0.5))
        if self.by_area:
            name, areas = self.named("error_area_sd"), rows.grouped("area")
            spread = build.scale(name, width=self.sd / 2, start=self.sd / 10, label=name)
            counts = np.bincount(areas.codes[both], power, len(areas.levels))
            hint = Hint(0.0, counts / self.sd**2)
            build.normal(self.named("error_area"), Normal(0.0, spread**2), hint, "sampled_area")

    def _other_bias(self, rows: NoisyRows, named: Named, some: slice | np.ndarray) -> Value:
        bias: Value = 0.0
        if self.covariates is not None:
            scores = self.covariates.of(rows.matrix[some])
            bias = named[self.named("error_beta")] @ scores.T
        if self.is_differential and OUTCOME_SCORES in rows.readings:
            scores = rows.readings[OUTCOME_SCORES][some, 0]
            bias = bias + named[self.named("error_on_outcome")][..., None] * scores
        if self.by_area:
            bias = bias + named[self.named("error_area")][..., rows.grouped("area").codes[some]]
        return bias


def validated(term: Noisy, table: Table, source: str | pd.DataFrame) -> Validated:
    """The model, if the validated rows can teach it."""
    name = term.column
    if isinstance(source, str):
        pairs = np.column_stack([table.numbers(x, needed=False) for x in (source, name)])
        pairs = pairs[(np.isfinite(pairs) & ~is_code(pairs.ravel()).reshape(-1, 2)).all(axis=1)]
    else:
        outside = table_of(source, f"the validation table of {name}")
        pairs = np.column_stack([outside.numbers(column) for column in ("true", "observed")])
    if len(pairs) < _FEWEST or np.ptp(pairs, axis=0).min() == 0:
        raise InputError(
            f"{name} has {len(pairs)} validated rows, and learning its error needs {_FEWEST} whose "
            f"values differ. Validate more, or state the error, as in me({name}, var=...)."
        )
    true, given = (pairs - pairs.mean(axis=0)).T
    slope = float(true @ given / (true @ true))
    sd = float(np.sum((given - slope * true) ** 2) / (len(pairs) - 2)) ** 0.5
    if sd <= 1e-6 * given.std():
        raise InputError(
            f"{name} has no error in its {len(pairs):,} validated rows: it follows the true value "
            "exactly. Check the validation's columns, or take it as exact."
        )
    if abs(slope) * np.linalg.norm(true) < _LEAST_T * sd:
        raise InputError(
            f"In its {len(pairs):,} validated rows {name} hardly follows the true value (the "
            f"correlation is {np.corrcoef(true, given)[0, 1]:.2f}), so it cannot stand for it. "
            "Check the validation's columns, validate more rows, or leave it out."
        )
    intercept = float(pairs[:, 1].mean() - slope * pairs[:, 0].mean())
    kept = source if isinstance(source, str) else pairs
    return Validated(name, kept, intercept, slope, sd, bool(term.differential))
