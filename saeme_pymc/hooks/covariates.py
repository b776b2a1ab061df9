"""Estimates of a noisy covariate's true values, from an area-level fit."""

from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.errors import InputError, check_choice
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.notices import Notice
from saeme_pymc.results.estimand import unstated
from saeme_pymc.results.redraw import flat_draws, with_draws
from saeme_pymc.results.result import Result, check_result


@runtime_checkable
class NoisyModel(Protocol):
    """A fitted model of areas whose covariates may have errors."""

    @property
    def noisy_areas(self) -> Areas:
        """The fitted areas, with their noisy covariates."""

    def covariate_draws(self, j: int, draws: Draws, rng: np.random.Generator) -> Floats:
        """Draws × areas of the j-th one's true values."""


def true_covariate(fit: Result, name: str) -> Result:
    """A result for a noisy covariate: the second half of the bivariate Fay–Herriot model.

    Parameters
    ----------
    fit
        An ``area_level`` or ``masked_area_level`` fit, fresh or saved.
    name
        The column of one of its ``me`` terms.

    Returns
    -------
    Result
        The covariate's true value in each area, given all the data. Each draw goes with the same
        row of ``fit.draws()``. ``direct`` and ``direct_se`` are the covariate as it was observed.

    References
    ----------
    Benavent and Morales (2016). Multivariate Fay–Herriot models for small area estimation.
    Computational Statistics and Data Analysis 94, 372–390.

    Examples
    --------
    The model brings each county's share of pupils on subsidised meals nearer to the truth.

    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")
    >>> formula = "score ~ me(meals, var=meals_var)"
    >>> model = sae.area_level(formula, counties, area="county", sampling_var="score_var")
    >>> meals = sae.true_covariate(model.fit(seed=1), "meals")
    >>> truth = sae.datasets.load("schools").groupby("county")["meals"].mean()
    >>> errors = meals.estimates[["estimate", "direct"]].sub(truth, axis=0).abs().mean()
    >>> print(errors["estimate"] < errors["direct"])
    True
    """
    check_result(fit)
    model = fit._context.predictor
    if fit._tree is None or not isinstance(model, NoisyModel) or "residuals" not in fit.tables:
        raise InputError(
            f"{fit.method} has no model of its areas' true covariates. Use an area_level fit, as "
            "it was before any prediction, benchmarking or aggregation."
        )
    areas = model.noisy_areas
    if not areas.noisy:
        raise InputError(f"{fit.method} has no noisy covariate. Write one as an me term.")
    check_choice("name", name, areas.noisy_names)
    j, rng = areas.noisy_names.index(name), np.random.default_rng([fit.provenance["seed"], 1])
    draws = model.covariate_draws(j, flat_draws(fit._tree["posterior"]), rng)
    gap = False if areas.gaps is None else areas.gaps[:, j]
    observed = {
        "direct": areas.matrix[:, areas.noisy[j]],
        "direct_se": areas.error_cov[:, j, j] ** 0.5,
    }
    extras = {column: np.where(gap, np.nan, values) for column, values in observed.items()}
    notes = []
    if areas.bias_scale is not None:
        notes.append(
            Notice(
                "covariate_bias",
                f"The fit allows for a common bias in the survey's estimates of {fit.outcome}, but "
                f"not in those of {name}. To allow for one, fit {name} as the outcome.",
            )
        )
    own = fit._context
    # Its direct estimates are the same respondents', if both came from one survey.
    estimand = replace(unstated(name), respondents=own.estimand.respondents)
    return with_draws(
        replace(fit, outcome=name),
        draws,
        areas.index,
        extras,
        notes,
        tables={"convergence": fit.tables["convergence"]},
        _context=replace(own.for_other_rows(estimand, own.rows), graph=own.graph),
    )
