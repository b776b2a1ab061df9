"""Area-level covariates whose errors have a known covariance: x̂ ~ N(x, C)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Draws, Floats, Named, Tensor, Value
from saeme_pymc.components.covariates.covariates import AreaCovariates
from saeme_pymc.components.covariates.measurement_error import (
    Correction,
    Square,
    correct,
    draw_residuals,
    innovations,
)
from saeme_pymc.errors import check_choice, listing
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import RoughFit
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
    ) -> Correction:
        """The errors add variance, and shift nothing."""
        return correct(slopes, areas.error_cov.transpose(1, 2, 0), shared=shared)

    def describe(self, areas: Areas) -> list[str]:
        """The errors, and the flat prior."""
        return _describe(areas, "Flat")


@record("structural_covariates")
class Structural(AreaCovariates):
    """x ~ N(a regression on the exact covariates, Σ)."""

    predicts_gaps = True

    def variables(self, build: "Builder", areas: Areas) -> None:
        """The regression's coefficients, and Σ."""
        noisy, (predictors, matrix) = areas.noisy_names, _predictors(areas)
        build.dimensions({"noisy": noisy, "other_noisy": noisy, "predictor": predictors})
        rows, scales = [], []
        for j, name in enumerate(noisy):
            seen = _seen(areas, j)
            observed = areas.matrix[seen, areas.noisy[j]]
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

    def combination(
        self, areas: Areas, named: Named, slopes: Sequence[Value], shared: Floats | None
    ) -> Correction:
        """The observed covariates are shrunk towards their regression."""
        means, true_cov = true_covariates(areas, named)
        residuals = [-mean + areas.matrix[:, j] for mean, j in zip(means, areas.noisy, strict=True)]
        error_cov = areas.error_cov.transpose(1, 2, 0)
        return correct(slopes, error_cov, residuals, true_cov, shared=shared, gaps=_gaps(areas))

    def observe(self, build: "Builder", areas: Areas, correction: Correction) -> None:
        """x̂ ~ N(the regression, Σ + C), in every area of the data."""
        error_cov, xp = areas.error_cov.transpose(1, 2, 0), build.xp

        def log_density(values: Tensor, named: Named) -> Value:
            means, true_cov = true_covariates(areas, named)
            residuals = [values[:, j] - mean for j, mean in enumerate(means)]
            parts = innovations(error_cov, residuals, true_cov, _gaps(areas))
            return sum(_densities(areas, parts, xp))

        def draw(draws: Draws, rng: np.random.Generator) -> Floats:
            means, true_cov = true_covariates(areas, draws)
            residuals = draw_residuals(error_cov, true_cov, means[0].shape, rng)
            return np.stack(means, axis=-1) + np.stack(residuals, axis=-1)

        build.dimensions({"listed_area": areas.index})
        build.observed(
            "observed_covariates",
            areas.matrix[:, list(areas.noisy)],
            "listed_area",
            "noisy",
            title="MvNormal",
            inputs={name: build.named[name] for name in ("covariate_beta", "covariate_cov")},
            log_density=log_density,
            draw=draw,
            shortcut=sum(each.sum() for each in _densities(areas, correction.innovations, xp)),
            is_outcome=False,
        )

    def describe(self, areas: Areas) -> list[str]:
        """The errors, and the regression."""
        return _describe(areas, "Normal(a regression on the exact covariates, LKJ(2) correlations)")

    def notes(self, areas: Areas) -> list[Notice]:
        """Warn when a covariate is nearly all error, since its slope is then barely identified."""
        weak = []
        for j, column in enumerate(areas.noisy):
            seen = _seen(areas, j)
            if np.median(areas.error_cov[seen, j, j]) > 0.8 * areas.matrix[seen, column].var(
                ddof=1
            ):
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


def _densities(areas: Areas, parts: Sequence[tuple[Value, Value]], xp: Backend) -> list[Value]:
    """Each covariate's log-density given those before it. A stand-in in a gap has none."""
    terms = [densities.normal(*part, xp) for part in parts]
    if areas.gaps is None:
        return terms
    return [term * _seen(areas, j).astype(float) for j, term in enumerate(terms)]


def true_covariates(areas: Areas, named: Named) -> tuple[list[Value], Square]:
    """Their means, and their covariance around those."""
    predictors, terms = _predictors(areas)[1], range(len(areas.noisy))
    means = [named["covariate_beta"][..., j, :] @ predictors.T for j in terms]
    return means, [[named["covariate_cov"][..., j, i, None] for i in terms] for j in terms]


def _predictors(areas: Areas) -> tuple[tuple[str, ...], Floats]:
    """What the true covariates are regressed on: the exact ones, and always a constant."""
    exact = [j for j in range(len(areas.names)) if j not in (*areas.noisy, *areas.masked)]
    names, matrix = tuple(areas.names[j] for j in exact), areas.matrix[:, exact]
    if "Intercept" in names:
        return names, matrix
    return ("Intercept", *names), np.column_stack([np.ones(len(matrix)), matrix])


def _describe(areas: Areas, law: str) -> list[str]:
    names = areas.noisy_names
    errors = [f"{name} ~ Normal(true {name}, its known error variance)" for name in names]
    if areas.outcome_cov is not None:
        errors.append("those errors have known covariances with the direct estimate's")
    return [*errors, f"true {listing(names)} ~ {law}"]
