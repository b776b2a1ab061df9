"""Area-level estimates with covariates measured with error."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial

import pandas as pd

from saeme_pymc.baselines.area_survey import area_survey
from saeme_pymc.building.priors import GivenPriors, Kind, Prior, Priors
from saeme_pymc.components.covariates.exact import Exact
from saeme_pymc.components.covariates.noisy_areas import ErrorsName, errors_named
from saeme_pymc.components.effects.named import area_effect
from saeme_pymc.components.effects.temporal import DynamicsName, dynamics_named
from saeme_pymc.components.errors.named import scaled_models
from saeme_pymc.components.outcomes.named import TransformName, transform_named
from saeme_pymc.errors import read_flag
from saeme_pymc.factories.area.blueprint import area_blueprint
from saeme_pymc.factories.area.data import AreaData, check_formula, effects_of
from saeme_pymc.factories.area.errors import error_checks, read_models
from saeme_pymc.factories.area.hierarchy import hierarchy
from saeme_pymc.factories.area.panel.factory import panel_model
from saeme_pymc.factories.area.predict import AreaHook
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.inputs.area_checks import check_areas
from saeme_pymc.inputs.area_reader import area_reader
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import Neighbours
from saeme_pymc.inputs.panel import SamplingCorrelation
from saeme_pymc.inputs.table import table_of
from saeme_pymc.inputs.validation import Validation
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result

_PAPER: Mapping[Kind, Prior] = {
    "coefficient": {"dist": "Flat"},
    "scale": {"dist": "HalfFlat", "on": "variance"},
}


def area_level(
    formula: str,
    data: pd.DataFrame,
    *,
    area: str,
    sampling_var: str | float | None = None,
    sampling_se: str | float | None = None,
    sampling_moe: str | float | None = None,
    moe_level: float = 0.9,
    direct: Result | None = None,
    errors: ErrorsName = "structural",
    transform: TransformName | None = None,
    neighbours: Neighbours | None = None,
    priors: GivenPriors = None,
    heavy_tails: bool = False,
    effective_size: str | None = None,
    area_scale: str | None = None,
    marginalise: bool = True,
    time: str | None = None,
    dynamics: DynamicsName = "ar1",
    sampling_correlation: SamplingCorrelation | None = None,
    validation: Validation | None = None,
) -> Model:
    """The Fay–Herriot model, with covariates that may be measured with error.

    Each area's direct estimate is its true value plus a sampling error of known variance, and the
    true values follow a regression with a random effect for each area. This is the Bayesian form of
    R's ``sae::eblupFH`` and ``emdi::fh``, so its intervals also allow for the uncertainty of the
    variance between areas.

    Parameters
    ----------
    formula
        Such as ``"y ~ x + me(w, var=w_var)"``. Correlated errors are given once for each pair:
        ``me(w, var=w_var, cov={v: wv_cov})``. It may name the outcome too. ``(1 | g)`` and ``(1 |
        g:h)`` add a normal effect for groups of areas, whose standard deviation is ``sigma_g``.
        An error that is not classical takes ``df=``, ``cv=``, ``repeats=`` or ``berkson=True``.
    data
        One row for each area, or with ``time`` for each area and period. A row with no direct
        estimate is predicted.
    area
        The column of area labels.
    sampling_var, sampling_se
        The column of the direct estimates' variances (ψ) or of their standard errors.
    sampling_moe, moe_level
        Or the column of their margins of error, and the level of those and of any
        ``me(w, moe=w_moe)``. The Census Bureau's codes are understood.
    direct
        In place of all those, the result of ``baselines.direct``. The outcome and each bare
        ``me(w)`` then come from the survey, with their smoothed variances and covariances, and
        ``data`` has a row for every area with the other covariates.
    errors
        ``"structural"`` models the true covariates as normal around a regression on the exact
        ones, and predicts any that are missing. ``"functional"``, the paper's form, gives them a
        flat prior, which leaves the coefficients attenuated.
    transform
        ``"log"``, ``"logit"`` or ``"arcsine"``. Data and estimates stay on their own scale.
    neighbours
        Adds a BYM2 spatial effect: an edge list, a mapping from each area to its neighbours,
        a labelled matrix or a GeoDataFrame.
    priors
        Priors by parameter name, ``"horseshoe"`` to shrink the coefficients of many candidates, or
        ``"paper"`` for flat ones on β and σ².
    heavy_tails
        Student t area effects with 4 degrees of freedom.
    effective_size
        For rates, the column of effective sample sizes. By default they are p(1 − p) / ψ.
    area_scale
        The column of known multipliers of the area effect (z).
    marginalise
        If false, the model keeps ``link_mean``, the sampled areas' true means on the link
        scale, so that an extension can attach other data to them.
    time
        The column of periods, for Rao and Yu's model: years, dates, pandas periods, text such as
        ``2019Q3``, or an ordered category. The estimates are then sorted by area and period.
    dynamics
        How each area drifts around its lasting effect: ``"ar1"`` or ``"random_walk"``.
    sampling_correlation
        Of an area's sampling errors over time: a number r, which is r to the power k at k steps
        apart; a list for lags 1, 2, …; or a matrix by period. By default it is the survey's under
        ``direct``, and otherwise zero.
    validation
        By the column of a bare ``me(w)``, its true values: a column of ``data`` that is empty where
        they are not known, or a table of other areas with the columns ``true`` and ``observed``.
        The reading's intercept, slope and variance are then learnt.

    Returns
    -------
    Model
        Not yet sampled. Call its ``fit``.

    References
    ----------
    Fay and Herriot (1979). Estimates of income for small places: an application of James–Stein
    procedures to census data. Journal of the American Statistical Association 74, 269–277.

    Arima, Datta and Liseo (2015). Bayesian estimators for small area models when auxiliary
    information is measured with error. Scandinavian Journal of Statistics 42, 518–529.

    Rao and Yu (1994). Small-area estimation by combining time-series and cross-sectional data.
    Canadian Journal of Statistics 22, 511–528.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> model = sae.area_level("spending ~ C(region)", milk, **columns)
    >>> fit = model.fit(seed=1)
    >>> fit.estimates.loc[1, ["direct", "estimate"]].round(1).to_dict()
    {'direct': 1.1, 'estimate': 1.0}
    >>> print((fit.estimates["se"] < fit.estimates["direct_se"]).mean() > 0.9)
    True
    """
    covariates, link = errors_named(errors), transform_named(transform)
    check_formula(parse(formula))
    drift = dynamics_named(dynamics, time)
    models = read_models(parse(formula), data, area, validation, moe_level, time)
    reader = area_reader(
        formula,
        data,
        takes_effects=True,
        area=area,
        sampling_var=sampling_var,
        sampling_se=sampling_se,
        sampling_moe=sampling_moe,
        moe_level=moe_level,
        survey=area_survey(direct, formula, link, models),
        error_models=models,
        predicts_gaps=covariates.predicts_gaps,
        area_scale=area_scale,
        transform=link,
        effective_size=effective_size,
        time=time,
        sampling_correlation=sampling_correlation,
    )
    areas, chosen = reader.read(data, "data"), Priors(priors, _PAPER)
    notes = check_areas(areas, reader, chosen.candidates(areas.names))
    method = f"Area-level model with {errors} errors"
    models = {name: one.prepared(areas, reader.design.exact) for name, one in models.items()}
    covariates = covariates.with_models(models)
    if not areas.noisy:
        covariates, method = Exact(), "Bayesian Fay–Herriot model"
    effect = area_effect(*areas.distinct(), neighbours, heavy_tails)
    keeps_means = not (read_flag("marginalise", marginalise) and link.is_normal)
    read = AreaData(reader, areas, link, covariates, effects_of(reader, areas, effect), keeps_means)
    tables, doubts = error_checks(read, models, table_of(data, "data", area))
    make = partial(area_model, method, priors=chosen, notes=notes + doubts, tables=tables)
    if time is not None:
        make = partial(panel_model, dynamics=drift, priors=chosen, notes=notes + doubts)
    if not areas.have_errors:
        return make(read)
    return replace(make(read), _rescaled=partial(_with_errors_times, make, read, chosen))


def _with_errors_times(
    make: Callable[..., Model],
    data: AreaData,
    priors: Priors,
    factor: float,
) -> Model:
    covariates = data.covariates.with_models(scaled_models(data.covariates.error_models, factor))
    scaled = replace(data, areas=data.areas.with_errors_times(factor), covariates=covariates)
    return make(scaled, priors=deepcopy(priors))


def area_model(
    method: str,
    data: AreaData,
    priors: Priors,
    notes: list[Notice],
    tables: Mapping[str, pd.DataFrame] | None = None,
) -> Model:
    """The model for areas that have been read, whatever its components."""
    hook = AreaHook(data.without_others())
    blueprint = replace(area_blueprint(method, hook, priors, notes), tables=tables or {})
    build = hierarchy(data, priors)
    return finished(build.model, blueprint, build.shortcuts)
