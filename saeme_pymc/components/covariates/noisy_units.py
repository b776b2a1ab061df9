"""Unit-level covariates that are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Draws, Floats, Ints, Named, Tensor, Value
from saeme_pymc.components.covariates.covariates import UnitCovariates
from saeme_pymc.components.effects.effect import fitted_or_new
from saeme_pymc.components.errors.berkson import describe_berkson
from saeme_pymc.components.errors.classical import Square
from saeme_pymc.components.errors.error_model import ErrorModel, Reading
from saeme_pymc.components.errors.given import Seen
from saeme_pymc.components.errors.named import scaled_models
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.inputs.readings import OUTCOME_SCORES
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics.arithmetic import times, total
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit
from saeme_pymc.numerics.readings import steadied
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_SPREAD_WIDTH = 0.3  # of the prior on a log sd's slope in a standardised modifier


class _Term(NamedTuple):
    """The variables of one ``me`` term."""

    beta: Tensor
    by_area: Tensor
    area_sd: Tensor
    unit_sd: Tensor
    error_var: Tensor


class InPopulation(NamedTuple):
    """How a population's ``me`` columns are taken, by term."""

    lacking: Bools
    as_written: Bools  # their errors are not allowed for, though any bias is
    are_true: bool


@record("noisy_unit_covariates")
class NoisyUnits(UnitCovariates):
    """Each true value is normal around a regression on the other terms, with area effects."""

    design: DesignMatrix
    error_cov: Floats  # the known part, as units × terms × terms
    models: Mapping[str, ErrorModel] = field(default_factory=dict)  # where it is not classical
    gaps: Bools | None = None  # units × terms: the matrix holds a stand-in
    berkson_var: Floats | None = None  # units × Berkson terms
    modifier_moments: Floats | None = None  # their means and sds in the sample
    population: InPopulation | None = None  # then the arrays have one row for all

    @property
    def is_exact(self) -> bool:
        """Whether there is no ``me`` term of any kind."""
        return not self.design.noisy and self.berkson_var is None

    @property
    def is_logged(self) -> bool:
        """Whether the true values' regression is of their logarithm."""
        return any(model.is_logged for model in self.models.values())

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of the errors' models."""
        return tuple(name for model in self.models.values() for name in model.parameters)

    @property
    def by_unit(self) -> list[Floats]:
        """The columns in which units must agree, to be merged."""
        arrays = [
            each for each in (self.error_cov, self.gaps, self.berkson_var) if each is not None
        ]
        return [column for each in arrays for column in (1.0 * each).reshape(len(each), -1).T]

    def take(self, rows: slice | Ints) -> Self:
        """For some of the units."""
        gaps = None if self.gaps is None else self.gaps[rows]
        scatter = None if self.berkson_var is None else self.berkson_var[rows]
        return replace(self, error_cov=self.error_cov[rows], gaps=gaps, berkson_var=scatter)

    def scaled(self, factor: float) -> Self:
        """With so many times the errors' variances."""
        return replace(
            self,
            error_cov=factor * self.error_cov,
            models=scaled_models(self.models, factor),
            berkson_var=None if self.berkson_var is None else factor * self.berkson_var,
        )

    def for_population(self, taken: InPopulation) -> Self:
        """Each of its values is one reading, with the sample's mean error."""
        noisy, scatter = ~(taken.lacking | taken.as_written), None
        if self.berkson_var is not None and not taken.are_true:
            scatter = self.berkson_var.mean(axis=0, keepdims=True)
        error_cov = np.where(np.outer(noisy, noisy), self._mean_cov(), 0)[None]
        gaps = taken.lacking[None] if taken.lacking.any() else None
        return replace(self, error_cov=error_cov, gaps=gaps, berkson_var=scatter, population=taken)

    def slopes(self, units: Units, named: Named) -> list[Value]:
        """Each term's, with its interactions, and with axes for the class and the unit."""
        beta = named["beta"][..., None, None, :]
        return [
            total([beta[..., j], *(beta[..., k] * units.matrix[:, by] for k, by in products)])
            for j, products in zip(self.design.noisy, self.design.products, strict=True)
        ]

    def seen(self, units: Units, written: Sequence[Value], named: Named, xp: Backend) -> Seen:
        """The terms' values as readings. One that follows the outcome needs that beside it."""
        terms, readings = self.design.formula.noisy, []
        gaps = np.zeros((len(terms), 1), dtype=bool) if self.gaps is None else self.gaps.T
        for j, term in enumerate(terms):
            reading = self._reading(j, units, named, xp)
            if self.population is not None and self.population.as_written[j]:
                reading = (
                    Reading()
                    if self.population.are_true
                    else reading._replace(variance=0.0, law=None)
                )
            if term.differential and term.column in units.readings:
                unread = np.isnan(units.readings[term.column][:, 0])
                is_term = np.arange(len(terms))[:, None] == j
                gaps = gaps | (is_term & unread & (OUTCOME_SCORES not in units.readings))
            readings.append(reading.in_classes())
        known = self.error_cov.transpose(1, 2, 0)
        return Seen(written, readings, known, gaps if gaps.any() else None)

    def true_cov(self, units: Units, named: Named) -> Square:
        """Σ. Where a slope follows a column, so does the spread, which sets its reliability."""
        terms, scales = range(len(self.design.noisy)), [1.0] * len(self.design.noisy)
        if self.modifier_moments is not None:
            centre, sd = self.modifier_moments
            scores = (units.matrix[:, self.design.modifiers] - centre) / sd
            logs = named["covariate_spread"] @ scores.clip(-4, 4).T
            scales = [np.e ** logs[..., j, None, :] for j in terms]
        cov = named["covariate_cov"] if terms else np.zeros(0)
        return [
            [times(times(scales[j], scales[i]), cov[..., j, i, None, None]) for i in terms]
            for j in terms
        ]

    def written_cov(self, units: Units, draws: Draws) -> Floats:
        """Draws × terms × terms: how far a sampled value is from the truth."""
        values, plain = units.matrix[:, list(self.design.noisy)], replace(units, readings={})
        cov, terms = self._mean_cov(), range(values.shape[1])
        known = cov.diagonal()
        if self.gaps is not None:
            known = known + self.gaps.mean(axis=0) * values.var(axis=0)
        found = np.tile(cov, (len(draws["beta"]), 1, 1))
        for j in terms:
            learnt = self._reading(j, plain.take(slice(1)), draws, np).variance
            found[:, j, j] = known[j] + np.ravel(learnt)
        return found

    def variables(self, build: "Builder", units: Units, power: Floats) -> None:
        """The regressions, their variances, and what is not known of the errors."""
        noisy, stack = [term.column for term in self.design.formula.noisy], build.xp.stack
        if not noisy:
            return
        predictors = [*self.design.names, "constant"]
        build.dimensions({"noisy": noisy, "other_noisy": noisy, "predictor": predictors})
        terms = [self._one_term(build, units, j) for j in range(len(noisy))]
        build.derived("covariate_beta", stack([term.beta for term in terms]), "noisy", "predictor")
        by_area = stack([term.by_area for term in terms])
        build.derived("covariate_area", by_area, "noisy", "sampled_area")
        build.derived("covariate_area_sd", stack([term.area_sd for term in terms]), "noisy")
        build.derived("error_var", stack([term.error_var for term in terms]), "noisy")
        unit_sd = [term.unit_sd for term in terms]
        build.covariance("covariate_cov", unit_sd, ("noisy", "other_noisy"))
        if self.modifier_moments is not None:
            build.dimensions({"modifier": [self.design.names[j] for j in self.design.modifiers]})
            prior = {"dist": "Normal", "mu": 0.0, "sigma": _SPREAD_WIDTH}
            start = np.zeros((len(noisy), len(self.design.modifiers)))
            build.random("covariate_spread", prior, "noisy", "modifier", start=start)
        for model in self.models.values():
            model.variables(build, units, power)

    def for_areas(
        self, draws: Draws, units: Units, seen: Ints, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """The area effects on the true values."""
        if not self.design.noisy:
            return {}
        prior = Normal(0.0, draws["covariate_area_sd"][..., None] ** 2)
        return {"covariate_area": fitted_or_new(draws["covariate_area"], seen, prior, rng)}

    def describe(self) -> list[str]:
        """A line for each term."""
        lines = []
        for term in self.design.formula.noisy:
            name, law = term.column, "Normal(a regression on the other terms)"
            if term.per == "area":
                law = "one value an area"
            error = f"{name} ~ Normal(true {name}, its error)"
            error = self.models[name].describe() if name in self.models else error
            lines.append(f"{error}; true {name} ~ {law}")
        return lines + describe_berkson(self.design)

    def _mean_cov(self) -> Floats:
        """Among the units that have each term."""
        present = np.ones(self.error_cov.shape[:2]) if self.gaps is None else 1.0 - self.gaps
        return self.error_cov.sum(axis=0) / np.maximum(present.T @ present, 1)

    def _reading(self, j: int, units: Units, named: Named, xp: Backend) -> Reading:
        term = self.design.formula.noisy[j]
        if term.column in self.models:
            return self.models[term.column].reading(units, named, xp)
        is_stated = term.var is not None or term.se is not None
        return Reading(variance=0.0 if is_stated else named["error_var"][..., j, None])

    def steady_matrix(self, units: Units) -> Floats:
        """The sample's, with any very imprecise readings drawn in."""
        if len(self.error_cov) != len(units.matrix):
            return units.matrix
        return steadied(units.matrix, tuple(self.design.noisy), self.error_cov, self.gaps)

    def _one_term(self, build: "Builder", units: Units, j: int) -> _Term:
        design, prefix, xp = self.design, f"covariate_{j}", build.xp
        term, measured = design.formula.noisy[j], self.steady_matrix(units)[:, design.noisy[j]]
        measured = np.log(measured) if self.is_logged else measured
        seen = np.ones(len(measured), dtype=bool) if self.gaps is None else ~self.gaps[:, j]
        spread = float(measured[seen].std())

        def scale(kind: str, start: float) -> Tensor:
            name, label = f"{prefix}_{kind}", f"{term.column}~{kind}"
            return build.scale(name, width=2 * spread, start=start * spread, label=label)

        # Its predictors are the other columns and a constant; for an area's value, only the area's.
        matrix = np.column_stack([units.matrix, np.ones(len(measured))])
        usable = np.array([*(name != "Intercept" for name in design.names), True])
        usable[design.measured] = False
        if term.per == "area":
            usable &= np.isclose(matrix, units.means(matrix)[units.area]).all(axis=0)
        names = np.array([*design.names, "Intercept"])[usable]
        labels, matrix = [f"{term.column}~{name}" for name in names], matrix[:, usable]
        rough = RoughFit(matrix, measured, spread**2 / seen.mean(), spread)
        beta = build.coefficients(prefix, labels, rough, in_paper=False)

        area_sd = scale("sigma_area", 0.1)
        error_var = unit_sd = xp.as_tensor(np.float64(0))
        if term.var is None and term.se is None and term.column not in self.models:
            error_var = scale("sigma_error", 0.5) ** 2
        if term.per != "area" and not term.true_var:
            unit_sd = scale("sigma", 0.7)
        within = float(np.mean((measured - units.means(measured)[units.area])[seen] ** 2))
        within = max(within + 0.01 * spread**2, float(np.median(self.error_cov[seen, j, j])))
        hint = Hint(
            -(beta @ units.means(matrix).T) + units.means(measured),
            np.bincount(units.area, units.count * seen) / within,
        )
        by_area = build.normal(f"{prefix}_area", Normal(0.0, area_sd**2), hint, "sampled_area")
        if term.true_var:  # what the regression and the areas leave of the known whole
            explained = beta @ matrix.T + by_area[units.area]
            unit_sd = xp.sqrt(term.true_var - ((explained - explained.mean()) ** 2).mean())
        return _Term(beta @ np.eye(len(usable))[usable], by_area, area_sd, unit_sd, error_var)
