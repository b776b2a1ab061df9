"""The true values behind a unit-level model's ``me`` terms."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.errors import InputError, check_choice
from saeme_pymc.factories.parts.priors import Priors
from saeme_pymc.factories.parts.variables import coefficients, covariance, guided_normal, scale
from saeme_pymc.inputs.error_cov import read_error_cov
from saeme_pymc.inputs.formula import Noisy
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.units import Sample, Units


def read_errors(sample: Sample, table: Table) -> np.ndarray:
    """The known error covariance of each unit, once every ``me`` term has been checked."""
    terms = sample.design.formula.noisy
    for term in terms:
        term.allow_only(("var", "se", "cov", "true_var", "per"), "unit_level")
        check_choice(f"per in me({term.column})", term.per, (None, "unit", "area"))
    error_cov = read_error_cov(terms, table)
    for j, term in enumerate(terms):
        observed = sample.units.matrix[:, sample.design.noisy[j]].var(ddof=1)
        if term.true_var is not None:
            if term.per == "area" or not (
                isinstance(term.true_var, float) and 0 < term.true_var < observed
            ):
                raise InputError(
                    f"true_var in me({term.column}) must be a number between 0 and the variance of "
                    f"{term.column} in the sample, {observed:.4g}, and does not go with per='area'."
                )
        elif term.per == "area" and _error_is_known(term):
            remedy = "Units that measure one value of their area need some error; or leave it out."
            table.refuse(
                error_cov[:, j, j] == 0, f"The error variance of {term.column} is zero", remedy
            )
        elif np.median(error_cov[:, j, j]) >= observed:
            raise InputError(
                f"The error variance of {term.column} is above its whole variance in the sample, "
                f"{observed:.4g}. Check var= against se=, or drop the covariate."
            )
    return error_cov


def per_area_notes(sample: Sample, population: Any) -> list[str]:
    """Warn if an area's value is given after all, or if its supposed error predicts the outcome."""
    units, design, notes = sample.units, sample.design, []
    columns = np.column_stack([units.matrix, sample.outcome])
    within, freedom = columns - units.means(columns)[units.area], len(columns) - len(units.areas)
    for term, j in zip(design.formula.noisy, design.noisy, strict=True):
        if term.per == "area" and population is not None and term.column in population:
            notes.append(
                f"{term.column} in the population is not used, since per='area' estimates it from "
                "the sample. If you know each area's value, make it a plain covariate in both "
                "tables."
            )
        if term.per == "area":
            others, pair = np.delete(within, [j, -1], axis=1), within[:, [j, -1]]
            x, y = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
            if (x @ y) ** 2 * freedom > 12 * (x @ x) * (y @ y):  # chi-squared, p < 0.001
                notes.append(
                    f"{term.column} predicts {design.formula.outcome} within areas too, so it is "
                    "not one value an area with error, and the intervals may be too narrow. "
                    "Leave out per='area'."
                )
    return notes


def true_covariates(sample: Sample, error_cov: np.ndarray, priors: Priors) -> None:
    """Each is normal around a regression on the other terms, with area effects of its own."""
    design, units = sample.design, sample.units
    noisy = [term.column for term in design.formula.noisy]
    coords = {"noisy": noisy, "other_noisy": noisy, "predictor": [*design.names, "constant"]}
    pm.modelcontext(None).add_coords(coords)
    parts = [
        _one_covariate(j, sample, units, error_cov[:, j, j], priors) for j in range(len(noisy))
    ]
    rows, by_area, area_sd, unit_sd, error_var = (list(part) for part in zip(*parts, strict=True))
    pm.Deterministic("covariate_beta", pt.stack(rows), dims=("noisy", "predictor"))
    pm.Deterministic("covariate_area", pt.stack(by_area), dims=("noisy", "sampled_area"))
    pm.Deterministic("covariate_area_sd", pt.stack(area_sd), dims="noisy")
    pm.Deterministic("error_var", pt.stack(error_var), dims="noisy")
    covariance("covariate_cov", unit_sd, ("noisy", "other_noisy"))


def _error_is_known(term: Noisy) -> bool:
    return term.var is not None or term.se is not None


def _one_covariate(
    j: int, sample: Sample, units: Units, known_error: np.ndarray, priors: Priors
) -> tuple[Any, ...]:
    design, prefix = sample.design, f"covariate_{j}"
    term, measured = design.formula.noisy[j], units.matrix[:, design.noisy[j]]
    spread = float(measured.std())

    def sd(kind: str, start: float) -> Any:
        options: dict[str, Any] = {"label": f"{term.column}~sigma{kind}", "in_paper": False}
        return scale(
            f"{prefix}_sigma{kind}", priors, width=2 * spread, start=start * spread, **options
        )

    # Its predictors are the other columns and a constant; for an area's value, only the area's.
    matrix = np.column_stack([units.matrix, np.ones(len(measured))])
    usable = np.array([*(name != "Intercept" for name in design.names), True])
    usable[list(design.noisy)] = False
    if term.per == "area":
        usable &= np.isclose(matrix, units.means(matrix)[units.area]).all(axis=0)
    names = np.array([*design.names, "Intercept"])[usable]
    labels, matrix = [f"{term.column}~{name}" for name in names], matrix[:, usable]
    beta = coefficients(
        prefix, labels, matrix, measured, spread**2, priors, spread=spread, in_paper=False
    )

    area_sd, nothing = sd("_area", 0.1), pt.as_tensor(np.float64(0))
    error_var = nothing if _error_is_known(term) else sd("_error", 0.5) ** 2
    unit_sd = nothing if term.per == "area" or term.true_var else sd("", 0.7)
    hint = -(beta @ units.means(matrix).T) + units.means(measured)
    within = np.mean((measured - units.means(measured)[units.area]) ** 2) + 0.01 * spread**2
    precision = units.sizes / max(within, float(np.median(known_error)))
    by_area = guided_normal(f"{prefix}_area", 0.0, area_sd**2, hint, precision, "sampled_area")
    if term.true_var:  # what the regression and the areas leave of the known whole
        explained = beta @ matrix.T + by_area[units.area]
        unit_sd = pt.sqrt(term.true_var - ((explained - explained.mean()) ** 2).mean())
    return beta @ np.eye(len(usable))[usable], by_area, area_sd, unit_sd, error_var
