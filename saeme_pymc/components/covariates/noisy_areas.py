"""Area-level covariates that are measured with error: x̂ ~ N(x, C), unless it has a model."""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Draws, Floats, Named, Tensor, Value
from saeme_pymc.components.covariates.covariates import AreaCovariates
from saeme_pymc.components.errors.classical import Square, correct
from saeme_pymc.components.errors.error_model import ErrorModel, Reading
from saeme_pymc.components.errors.given import (
    Given,
    Seen,
    Truth,
    draw_readings,
    excess_variance,
    given_readings,
)
from saeme_pymc.errors import check_choice, listing
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.arithmetic import total
from saeme_pymc.numerics.normals import RoughFit
from saeme_pymc.numerics.readings import reliability
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

ErrorsName = Literal["structural", "functional"]


@record("functional_covariates")
class Functional(AreaCovariates):
    """The true covariates have a flat prior."""

    def variables(self, build: "Builder", areas: Areas) -> None:
        """A flat prior has no parameters."""

    def combination(
        self, areas: Areas, named: Named, slopes: Sequence[Value], shared: Floats | None
    ) -> Given:
        """The errors add variance, and shift nothing."""
        found = correct(slopes, areas.error_cov.transpose(1, 2, 0), shared=shared)
        return Given(found.shift, found.variance, 0.0)

    def describe(self, areas: Areas) -> list[str]:
        """The errors, and the flat prior."""
        return _describe(areas, "Flat", {})


@record("structural_covariates")
class Structural(AreaCovariates):
    """x ~ N(a regression on the exact covariates, Σ)."""

    models: Mapping[str, ErrorModel] = field(default_factory=dict)
    predicts: bool = False

    predicts_gaps = True

    @property
    def error_models(self) -> Mapping[str, ErrorModel]:
        """By column."""
        return self.models

    def with_models(self, models: Mapping[str, ErrorModel]) -> Self:
        """With these models of the errors that are not classical."""
        return replace(self, models=models)

    def for_prediction(self) -> Self:
        """A proportional error then has each area's own size."""
        return replace(self, predicts=True) if self.models else self

    def variables(self, build: "Builder", areas: Areas) -> None:
        """The regression's coefficients, and Σ."""
        noisy, (predictors, matrix) = areas.noisy_names, _predictors(areas)
        build.dimensions({"noisy": noisy, "other_noisy": noisy, "predictor": predictors})
        rows, scales, steady = [], [], areas.steady_matrix
        for j, name in enumerate(noisy):
            seen = _seen(areas, j)
            observed = steady[seen, areas.noisy[j]]
            if name in self.models and self.models[name].is_logged:
                observed = np.log(observed)
            spread = float(observed.std())
            rough = RoughFit(
                matrix[seen], observed, areas.error_cov[seen, j, j] + observed.var() / 2, spread
            )
            labels = [f"{name}~{predictor}" for predictor in predictors]
            rows.append(build.coefficients(f"covariate_{j}", labels, rough, in_paper=False))
            sigma, label = f"covariate_{j}_sigma", f"{name}~sigma"
            scales.append(build.scale(sigma, width=2 * spread, start=0.7 * spread, label=label))
        build.derived("covariate_beta", build.xp.stack(rows), "noisy", "predictor")
        build.covariance("covariate_cov", scales, ("noisy", "other_noisy"))
        for model in self.models.values():
            model.variables(build, areas, np.ones(len(areas.index)))

    def combination(
        self, areas: Areas, named: Named, slopes: Sequence[Value], shared: Floats | None
    ) -> Given:
        """The observed covariates are shrunk towards their regression."""
        xp = densities.backend_of(named["covariate_beta"])
        seen = self._readings(areas, areas.matrix[:, list(areas.noisy)], named, xp)
        truth = Truth(*true_covariates(areas, named))
        found = given_readings(slopes, seen, truth, xp, shared)
        excess = excess_variance(slopes, seen, truth) if self.predicts else 0.0
        return found._replace(variance=total([found.variance, excess]))

    def observe(self, build: "Builder", areas: Areas, correction: Given) -> None:
        """x̂ ~ N(the regression, Σ + C), in every area of the data."""
        written, xp = areas.matrix[:, list(areas.noisy)], build.xp

        def log_density(values: Tensor | Floats, named: Named) -> Value:
            seen, truth = self._readings(areas, values, named, xp), true_covariates(areas, named)
            return given_readings([0.0] * len(areas.noisy), seen, Truth(*truth), xp).log_density

        def draw(draws: Draws, rng: np.random.Generator) -> Floats:
            seen, truth = self._readings(areas, written, draws, np), true_covariates(areas, draws)
            return np.stack(draw_readings(seen, Truth(*truth), truth[0][0].shape, rng), axis=-1)

        build.dimensions({"listed_area": areas.index})
        build.observed(
            "observed_covariates",
            written,
            "listed_area",
            "noisy",
            title="MvNormal",
            inputs=build.variables_in(correction.log_density),
            log_density=log_density,
            draw=draw,
            shortcut=correction.log_density.sum(),
            is_outcome=False,
        )

    def describe(self, areas: Areas) -> list[str]:
        """The errors, and the regression."""
        law = "Normal(a regression on the exact covariates, LKJ(2) correlations)"
        return _describe(areas, law, self.models)

    def notes(self, areas: Areas) -> list[Notice]:
        """Warn when a covariate is nearly all error, since its slope is then barely identified."""
        weak = []
        for j, column in enumerate(areas.noisy):
            seen = _seen(areas, j)
            values, errors = areas.matrix[seen, column], areas.error_cov[seen, j, j]
            if np.median(errors) > 0.8 * values.var(ddof=1) or reliability(values, errors) < 0.2:
                weak.append(areas.names[column])
        if not weak:
            return []
        return [
            Notice(
                "covariate_mostly_error",
                f"The error variance of {listing(weak)} is over 80% of its whole variance between "
                "areas, so the coefficient rests on its prior. Check var= against se=, or drop the "
                "covariate.",
            )
        ]

    def _readings(self, areas: Areas, written: Value, named: Named, xp: Backend) -> Seen:
        readings = [
            self.models[name].reading(areas, named, xp) if name in self.models else Reading()
            for name in areas.noisy_names
        ]
        columns = [written[:, j] for j in range(len(readings))]
        return Seen(columns, readings, areas.error_cov.transpose(1, 2, 0), _gaps(areas))


_ERRORS: dict[str, AreaCovariates] = {"structural": Structural(), "functional": Functional()}


def errors_named(name: str) -> AreaCovariates:
    """The component for an area-level model's ``errors=``."""
    check_choice("errors", name, _ERRORS)
    return _ERRORS[name]


def _gaps(areas: Areas) -> Bools | None:
    return None if areas.gaps is None else areas.gaps.T


def _seen(areas: Areas, j: int) -> Bools:
    """The areas that have the j-th noisy covariate."""
    return np.ones(len(areas.index), dtype=bool) if areas.gaps is None else ~areas.gaps[:, j]


def true_covariates(areas: Areas, named: Named) -> tuple[list[Value], Square]:
    """Their means, and their covariance around those."""
    predictors, terms = _predictors(areas)[1], range(len(areas.noisy))
    means = [named["covariate_beta"][..., j, :] @ predictors.T for j in terms]
    lower = [[named["covariate_cov"][..., j, i, None] for i in range(j + 1)] for j in terms]
    return means, [[lower[max(j, i)][min(j, i)] for i in terms] for j in terms]


def _predictors(areas: Areas) -> tuple[tuple[str, ...], Floats]:
    """What the true covariates are regressed on: the exact ones, and always a constant."""
    exact = [j for j in range(len(areas.names)) if j not in (*areas.noisy, *areas.masked)]
    names, matrix = tuple(areas.names[j] for j in exact), areas.matrix[:, exact]
    if "Intercept" in names:
        return names, matrix
    return ("Intercept", *names), np.column_stack([np.ones(len(matrix)), matrix])


def _describe(areas: Areas, law: str, models: Mapping[str, ErrorModel]) -> list[str]:
    names = areas.noisy_names
    classical = "{0} ~ Normal(true {0}, its known error variance)"
    errors = [models[x].describe() if x in models else classical.format(x) for x in names]
    if areas.outcome_cov is not None:
        errors.append("those errors have known covariances with the direct estimate's")
    return [*errors, f"true {listing(names)} ~ {law}"]
