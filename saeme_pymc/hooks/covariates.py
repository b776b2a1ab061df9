"""Estimates of a noisy covariate's true values."""

from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Floats, Ints
from saeme_pymc.errors import InputError, check_choice
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.notices import Notice
from saeme_pymc.results.disclosure import sole_respondents
from saeme_pymc.results.estimand import unstated
from saeme_pymc.results.redraw import flat_draws, sampling_tables, with_draws
from saeme_pymc.results.result import Result, check_result


class TrueCovariate(NamedTuple):
    """Draws × areas, with the columns that go beside them."""

    draws: Floats
    index: pd.Index
    extras: dict[str, Floats | Ints]
    units: pd.DataFrame | None = None  # the sampled units' own, in their order


@runtime_checkable
class UnitModel(Protocol):
    """A fitted model of units."""

    def true_covariate(self, name: str, draws: Draws, rng: np.random.Generator) -> TrueCovariate:
        """The true values of one of its ``me`` terms."""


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
        An ``area_level``, ``masked_area_level`` or ``unit_level`` fit, fresh or saved.
    name
        The column of one of its ``me`` terms.

    Returns
    -------
    Result
        The covariate's true value in each area, given all the data. Each draw goes with the same
        row of ``fit.draws()``. ``direct`` and ``direct_se`` are the covariate as it was observed.
        From a unit-level fit it is the area's mean, over the population if the fit had one, and
        ``tables["true_value"]`` has each sampled unit's.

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
    model, own = fit._context.predictor, fit._context
    is_fit = isinstance(model, NoisyModel | UnitModel) and "residuals" in fit.tables
    if fit._tree is None or not is_fit:
        raise InputError(
            f"{fit.method} has no model of its areas' true covariates. Use an area_level or "
            "unit_level fit, as it was before any prediction, benchmarking or aggregation."
        )
    draws = flat_draws(fit._tree["posterior"])
    rng, notes = np.random.default_rng([fit.provenance["seed"], 1]), list[Notice]()
    tables = sampling_tables(fit)
    if isinstance(model, UnitModel):
        found = model.true_covariate(name, draws, rng)
    else:
        assert isinstance(model, NoisyModel)
        found, notes = _of_areas(fit, model, name, draws, rng), _bias_notes(fit, model, name)
    # Its direct estimates are the same respondents', if both came from one survey.
    estimand = replace(unstated(name), respondents=own.estimand.respondents)
    if found.units is not None:
        tables["true_value"] = found.units.set_axis(fit.tables["unit_residuals"].index)
        estimand = replace(estimand, sole_respondents=sole_respondents(fit))
    context = own.for_other_rows(estimand, own.rows)
    return with_draws(
        replace(fit, outcome=name),
        found.draws,
        found.index,
        found.extras,
        notes,
        tables=tables,
        _context=replace(context, graph=own.graph, corrects_reports=False),
    )


def _of_areas(
    fit: Result, model: NoisyModel, name: str, draws: Draws, rng: np.random.Generator
) -> TrueCovariate:
    areas = model.noisy_areas
    if not areas.noisy:
        raise InputError(f"{fit.method} has no noisy covariate. Write one as an me term.")
    check_choice("name", name, areas.noisy_names)
    j, observed = areas.noisy_names.index(name), {}
    if name not in areas.readings:  # any other error has no one stated variance
        observed = {
            "direct": areas.matrix[:, areas.noisy[j]],
            "direct_se": areas.error_cov[:, j, j] ** 0.5,
        }
    gap = False if areas.gaps is None else areas.gaps[:, j]
    extras = {column: np.where(gap, np.nan, values) for column, values in observed.items()}
    return TrueCovariate(model.covariate_draws(j, draws, rng), areas.index, extras)


def _bias_notes(fit: Result, model: NoisyModel, name: str) -> list[Notice]:
    if model.noisy_areas.bias_scale is None:
        return []
    text = (
        f"The fit allows for a common bias in the survey's estimates of {fit.outcome}, but not in "
        f"those of {name}. To allow for one, fit {name} as the outcome."
    )
    return [Notice("covariate_bias", text)]
