"""The nested-error EBLUP of Battese, Harter and Fuller."""

from collections.abc import Sequence
from dataclasses import replace
from typing import (
    Protocol,
    Unpack,
)

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from saeme_pymc.arrays import Floats
from saeme_pymc.baselines.area_results import ZERO_VARIANCE_NOTE
from saeme_pymc.baselines.criteria import criteria_table
from saeme_pymc.baselines.pseudo_eblup import PseudoEblup, fit_pseudo_eblup, slope_through_variances
from saeme_pymc.baselines.responses import response_of_units
from saeme_pymc.baselines.sample_means import direct_columns
from saeme_pymc.baselines.stepwise import Criterion, chosen
from saeme_pymc.errors import InputError, check_level, held_warnings
from saeme_pymc.files.population import (
    Population,
    as_table,
    one_population,
    unused_population_notes,
)
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.populations import population_notes, read_population
from saeme_pymc.inputs.samples import (
    POPULATION_KEYWORDS,
    PopulationOptions,
    Sample,
    read_weighted_sample,
)
from saeme_pymc.inputs.sampling_design import Design, one_design, unused_notes
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.records import record
from saeme_pymc.results.basis import of_units
from saeme_pymc.results.context import Context
from saeme_pymc.results.redraw import for_population
from saeme_pymc.results.response import Pull, Response
from saeme_pymc.results.result import Result, new_result
from saeme_pymc.results.summary import baseline_parameters, from_mse


def nested_error(
    formula: str,
    sample: pd.DataFrame,
    *,
    area: str,
    population: pd.DataFrame | Population | None = None,
    count: str | int | None = None,
    weight: str | None = None,
    select: Criterion | None = None,
    keep: Sequence[str] = (),
    level: float = 0.95,
    design: Design | None = None,
) -> Result:
    """The unit-level empirical best linear unbiased predictor (EBLUP) of finite-population means.

    It takes every covariate as exact. The variances are restricted maximum likelihood (REML)
    estimates, and the mean squared error is Prasad and Rao's.

    Parameters
    ----------
    formula, sample, area, population, count
        As in ``unit_level``.
    weight
        The column of survey weights, for You and Rao's pseudo-EBLUP. The coefficients and area
        effects are weighted, and the two variances are not. Rows of weight zero count as
        unsampled. Clusters are not allowed for; ``unit_level`` takes ``cluster=``.
    select, keep
        A stepwise search among the formula's terms, as in ``fay_herriot``. It takes no weights.
    level
        The probability of the intervals.
    design
        A ``sae.Design``, in place of the keywords that name its columns.

    Returns
    -------
    Result
        ``tables["area_effects"]`` has each sampled area's ``effect``, and the ``shrinkage``,
        which is the weight on its own mean residual. Without weights, ``tables["criteria"]`` has
        the log-likelihood, AIC, BIC and the units' R².

    References
    ----------
    Battese, Harter and Fuller (1988). An error-components model for prediction of county crop areas
    using survey and satellite data. Journal of the American Statistical Association 83, 28–36.

    Prasad and Rao (1990). The estimation of the mean squared error of small-area estimators.
    Journal of the American Statistical Association 85, 163–171.

    You and Rao (2002). A pseudo-empirical best linear unbiased prediction approach to small area
    estimation using survey weights. Canadian Journal of Statistics 30, 431–439.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> segments, counties = sae.datasets.load("corn_segments"), sae.datasets.load("corn_counties")
    >>> fit = sae.baselines.nested_error(
    ...     "corn ~ corn_pixels + soy_pixels", segments, area="county",
    ...     population=counties, count="segments",
    ... )
    >>> fit.estimates.loc["CerroGordo", ["estimate", "se"]].round(1).to_dict()
    {'estimate': 122.6, 'se': 9.3}
    """
    check_level(level)
    design, listed = one_design(design, Design(weight=weight)), one_population(population, count)
    weight, frame = design.weight, as_table(listed, sample)
    unused = unused_notes(design, "nested_error", ["weight"])
    unused += unused_population_notes(listed, "nested_error")
    if weight is not None and select is not None:
        raise InputError(
            "A weighted fit has no likelihood, and so no AIC or BIC. Choose the covariates "
            "without weight=, and then fit them with it."
        )

    def fitted(text: str) -> Result:
        data, table, notes = read_weighted_sample(text, sample, area, listed.count, weight)
        return _result(data, table, notes + unused, frame, weight, level)

    return chosen(fitted, formula, select, keep)


def _result(
    data: Sample,
    table: Table,
    notes: list[Notice],
    population: pd.DataFrame | None,
    weight: str | None,
    level: float,
) -> Result:
    with held_warnings() as on_reading:
        target = None if population is None else read_population(population, data)
    weights = None if data.survey is None else data.survey.weight
    fit = fit_with_weights(data.units, data.outcome, weights)
    notes += on_reading + population_notes(target, data)
    if fit.variances[0] == 0:
        notes.append(ZERO_VARIANCE_NOTE)
    if isinstance(fit, PseudoEblup):
        notes += fit.notes()
    variances = dict(
        zip(
            ("sigma_area", "sigma_unit"),
            zip(fit.variances, fit.variances_cov.diagonal(), strict=True),
            strict=True,
        )
    )
    predictor = NestedErrorPredictor(data, fit)
    estimates, response = predictor.estimates(target, level)
    return new_result(
        method="Nested error (REML)" if weight is None else "Nested error (pseudo-EBLUP)",
        outcome=data.design.formula.outcome,
        estimates=estimates,
        parameters=baseline_parameters(
            data.design.names, fit.beta, fit.beta_cov.diagonal(), variances, level
        ),
        level=level,
        warnings=notes,
        tables=residual_tables(data.units, data.outcome, fit, table.frame.index)
        | ({} if isinstance(fit, PseudoEblup) else {"criteria": _criteria(data, fit)}),
        provenance={"formula": data.design.text, "data_hash": data.digest()}
        | ({} if weight is None else {"options": {"weight": weight}}),
        _context=Context(
            *of_units(data, data.units.areas),
            predictor=predictor,
            response=response,
            sampling_variance="unit_means",
            allows_for_errors=False,
            own_composition=target is None,
            unit_sd=float(np.sqrt(fit.variances[1])),
        ),
    )


class UnitFit(Protocol):
    """The estimated parameters of a unit-level baseline."""

    def estimate(
        self, seen: np.ndarray, means: np.ndarray, sizes: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and MSE of areas with these covariate means and population sizes."""

    def pulls(self, sample: Sample, means: Floats, fraction: Floats) -> list[Pull]:
        """Those of the units, given each sampled area's covariate means and sampled fraction."""


@record("nested_error")
class NestedError:
    """The estimated parameters, with each sampled area's size and means."""

    beta: np.ndarray
    beta_cov: np.ndarray
    variances: np.ndarray  # of the area effect, then of the unit's error
    variances_cov: np.ndarray
    sizes: np.ndarray
    covariate_means: np.ndarray
    outcome_means: np.ndarray

    @property
    def effective_sizes(self) -> Floats:
        """Without weights, the sample sizes."""
        return self.sizes

    def shrinkage(self) -> Floats:
        """The weight on each sampled area's own mean residual."""
        area_var, unit_var = self.variances
        return area_var / (area_var + unit_var / self.sizes)

    def mean_residuals(self) -> Floats:
        """Each sampled area's mean, less the regression's."""
        return self.outcome_means - self.covariate_means @ self.beta

    def estimate(
        self, seen: np.ndarray, means: np.ndarray, sizes: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and MSE of areas with these covariate means and population sizes."""
        (area_var, unit_var), n = self.variances, np.where(seen >= 0, self.sizes[seen], 0)
        x, y, total = self.covariate_means[seen], self.outcome_means[seen], unit_var + n * area_var
        shrinkage, fraction = n * area_var / total, 0.0 if sizes is None else n / sizes
        weight = fraction + (1 - fraction) * shrinkage  # on the sample's mean
        lever = means - weight[:, None] * x
        g1 = area_var * (1 - shrinkage)
        g2 = ((lever @ self.beta_cov) * lever).sum(axis=1)
        slope = np.array([unit_var, -area_var])
        g3 = n / total**3 * (slope @ self.variances_cov @ slope)
        mse = (1 - fraction) ** 2 * (g1 + 2 * g3) + g2
        if sizes is None:
            return weight * y + lever @ self.beta, mse
        census = fraction > 1 - 1e-9
        mse = np.where(census, 0, mse + (1 - fraction) * unit_var / sizes)
        return np.where(census, y, weight * y + lever @ self.beta), mse

    def pulls(self, sample: Sample, means: Floats, fraction: Floats) -> list[Pull]:
        """The units pull alike: on their area's effect, on β, and on the variances."""
        (area_var, unit_var), n, x = self.variances, self.sizes, self.covariate_means
        weight = fraction + (1 - fraction) * self.shrinkage()
        on_beta = x @ self.beta_cov / (area_var + unit_var / n)[:, None]
        slope = weight + ((means - weight[:, None] * x) * on_beta).sum(axis=1)
        slope += (1 - fraction) * slope_through_variances(self.variances, self.variances_cov, n)
        units = sample.units
        residuals = sample.outcome - units.matrix @ self.beta
        return [Pull((slope / n)[units.area], residuals, units.size)]


@record("nested_error_predictor")
class NestedErrorPredictor:
    """A fit with the sample that new populations are read against."""

    sample: Sample
    fit: UnitFit

    keywords = POPULATION_KEYWORDS

    def estimates(self, target: Units | None, level: float) -> tuple[pd.DataFrame, Response]:
        """For a population, or for the sample's own composition."""
        sample, own = self.sample, self.sample.units
        units, sizes = (own, None) if target is None else (target, target.sizes)
        seen = positions(units.areas, own.areas, "the population", "the sample")
        means, groups = units.means(units.matrix), sample.among(units.areas)
        estimate, mse = self.fit.estimate(seen, means, sizes)
        columns = direct_columns(sample, groups, sizes)

        place = positions(own.areas, units.areas, "the sample", "the population")
        fraction = np.zeros(len(place)) if sizes is None else own.sizes / sizes[place]
        pulls = self.fit.pulls(sample, means[place], fraction)
        if target is None:  # the covariates' means are the sample's too
            fitted = sample.outcome - pulls[0].residual
            pulls.append(Pull(1 / own.sizes[own.area], fitted, own.size))
        response = response_of_units(sample, groups, columns, sizes, pulls)
        return from_mse(estimate, mse, units.areas, level).assign(**columns), response

    def without_sample(self) -> None:
        """It predicts from its sample, so nothing is left."""

    def predict(
        self,
        result: Result,
        new_areas: pd.DataFrame,
        _rng: np.random.Generator,
        **options: Unpack[PopulationOptions],
    ) -> Result:
        """The means of another population."""
        sample = self.sample.read_as(options)
        if self.sample.labels not in (None, sample.labels):
            raise InputError(
                f"The fit is for {self.sample.labels} labels. Fit again with the new ones."
            )
        target = read_population(new_areas, sample, whole=False, name="new_areas")
        estimates, response = self.estimates(target, result.level)
        fit, notes = for_population(result), population_notes(target, sample)
        context = replace(fit._context, response=response)
        return fit._derive(notes, estimates=estimates, tables={}, _context=context)


def fit_nested_error(units: Units, y: np.ndarray) -> NestedError:
    """REML, by a search over the share of the variance that lies between areas."""
    basis, triangle = np.linalg.qr(units.matrix)
    offset = basis.T @ y
    columns, n = np.column_stack([basis, y - basis @ offset]), units.sizes
    means, freedom = units.means(columns), len(y) - len(offset)
    centred = columns - means[units.area]
    within = centred.T @ centred

    def factor(share: Floats | np.float64) -> np.ndarray:
        weights = n / (1 + np.multiply.outer(share / (1 - share), n))
        return np.linalg.cholesky(within + (means.T * weights[..., None, :]) @ means)

    def deviance(share: Floats | np.float64) -> Floats:
        logs = 2 * np.log(factor(share).diagonal(axis1=-2, axis2=-1))
        volume = np.log1p(np.multiply.outer(share / (1 - share), n)).sum(axis=-1)
        return freedom * logs[..., -1] + logs[..., :-1].sum(axis=-1) + volume

    grid = np.append(0, 1 / (1 + np.geomspace(1e4, 1e-7, 24)))
    best = int(np.argmin(deviance(grid)))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-10})
    share = found.x if found.fun < deviance(np.float64(0)) - 1e-9 else np.float64(0)

    lower = factor(share)
    unit_var = lower[-1, -1] ** 2 / freedom
    area_var, back = unit_var * share / (1 - share), np.linalg.inv(triangle)
    root = back @ np.linalg.inv(lower[:-1, :-1]).T
    loadings = np.stack([n, np.ones(len(n))]) / (unit_var + n * area_var)
    information = (loadings @ loadings.T + np.diag([0, (n - 1).sum() / unit_var**2])) / 2
    return NestedError(
        back @ offset + root @ lower[-1, :-1],
        unit_var * root @ root.T,
        np.array([area_var, unit_var]),
        np.linalg.inv(information),
        n,
        units.means(units.matrix),
        units.means(y),
    )


def fit_with_weights(units: Units, y: Floats, weights: Floats | None) -> NestedError | PseudoEblup:
    """The EBLUP, or with positive weights the pseudo-EBLUP."""
    fit = fit_nested_error(units, y)
    if weights is None:
        return fit
    return fit_pseudo_eblup(units, y, weights, fit.variances, fit.variances_cov)


def residual_tables(
    units: Units, outcome: Floats, fit: NestedError | PseudoEblup, rows: pd.Index
) -> dict[str, pd.DataFrame]:
    """The standardised residuals of areas and units, and the effects."""
    area_var, unit_var = fit.variances
    distance, shrinkage = fit.mean_residuals(), fit.shrinkage()
    synthetic = fit.covariate_means @ fit.beta
    standard = distance / np.sqrt(area_var + unit_var / fit.effective_sizes)
    fitted = units.matrix @ fit.beta + (shrinkage * distance)[units.area]
    return {
        "residuals": pd.DataFrame({"fitted": synthetic, "residual": standard}, units.areas),
        "unit_residuals": pd.DataFrame(
            {"fitted": fitted, "residual": (outcome - fitted) / np.sqrt(unit_var)}, rows
        ),
        "area_effects": pd.DataFrame(
            {"effect": shrinkage * distance, "shrinkage": shrinkage}, units.areas
        ),
    }


def _criteria(sample: Sample, fit: NestedError) -> pd.DataFrame:
    (area_var, unit_var), units, n = fit.variances, sample.units, fit.sizes
    fitted, between = units.matrix @ fit.beta, fit.mean_residuals()
    within = sample.outcome - fitted - between[units.area]
    deviance = within @ within / unit_var + (n - 1).sum() * np.log(2 * np.pi * unit_var)
    of_means = densities.normal(between * np.sqrt(n), unit_var + n * area_var, np).sum()
    explained, parameters = np.var(fitted, ddof=1), len(fit.beta) + 2
    return criteria_table(
        of_means - deviance / 2, parameters, len(within), explained, area_var + unit_var
    )
