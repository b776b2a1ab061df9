"""Unit-level estimates with covariates that are misclassified or measured with error."""

from collections.abc import Mapping

import pandas as pd

from saeme_pymc.baselines.scales import Constants, ScaleName
from saeme_pymc.building.priors import GivenPriors, Kind, Prior, Priors
from saeme_pymc.components.covariates.shares import SharesName
from saeme_pymc.components.effects.temporal import DynamicsName, dynamics_named
from saeme_pymc.components.outcomes.categories import Categories
from saeme_pymc.components.outcomes.named import FamilyName, trials_of
from saeme_pymc.errors import check_choice
from saeme_pymc.factories.model import Model
from saeme_pymc.factories.unit.build.model import build
from saeme_pymc.factories.unit.categories.build import build_categories
from saeme_pymc.factories.unit.categories.choose import choose_categories
from saeme_pymc.factories.unit.choose.choices import choose
from saeme_pymc.factories.unit.choose.outcome import OutcomeOptions, ResidualsName, asked_family
from saeme_pymc.factories.unit.read import DESIGN_PARTS, read
from saeme_pymc.files.population import (
    Population,
    as_table,
    one_population,
    unused_population_notes,
)
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import Neighbours, Transitions
from saeme_pymc.inputs.samples import PopulationLabels
from saeme_pymc.inputs.sampling_design import Design, one_design, unused_notes
from saeme_pymc.inputs.validation import Validation

_PAPER: Mapping[Kind, Prior] = {
    "coefficient": {"dist": "Flat"},
    "scale": {"dist": "InverseGamma", "alpha": 0.001, "beta": 0.001, "on": "variance"},
}


def unit_level(
    formula: str,
    sample: pd.DataFrame,
    *,
    area: str,
    population: pd.DataFrame | Population | None = None,
    count: str | int | None = None,
    population_labels: PopulationLabels | None = None,
    transition: Transitions | None = None,
    family: FamilyName = "gaussian",
    priors: GivenPriors = None,
    shares: SharesName = "by_area",
    robust: bool | None = None,
    neighbours: Neighbours | None = None,
    heavy_tails: bool = False,
    trials: str | int | None = None,
    exposure: str | float | None = None,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    cluster_size: str | float | None = None,
    transform: ScaleName | None = None,
    residuals: ResidualsName | None = None,
    shift: float | None = None,
    power: float | None = None,
    validation: Validation | None = None,
    design: Design | None = None,
    spread: str | None = None,
    time: str | None = None,
    dynamics: DynamicsName = "ar1",
) -> Model:
    """The nested-error model, with categories that may be wrong and numbers that may be noisy.

    It is the Bayesian form of Battese, Harter and Fuller's model: a regression of each unit's
    outcome on its covariates, with a random intercept for its area, as ``y ~ x + (1 | area)`` is in
    lme4. Each area's mean is then predicted over its population. In the formula, ``mc`` marks a
    misclassified category and ``me`` a number measured with error.

    Parameters
    ----------
    formula
        Such as ``"y ~ x + mc(z) + me(w, var=w_var)"``. ``me(w, true_var=4)`` gives the variance
        of the true values instead of the error's. ``me(w, per="area")`` is one true value for
        each area, which every unit measures with error. ``(1 | g)`` and ``(1 | g:h)`` add a
        normal effect for each group, beside the area's own, and ``(1 + x | g)`` a slope too.
        ``s(x)`` and ``s(lon, lat)`` are smooths. ``area_means()`` adds the population's area means
        of the covariates. An error that is not classical takes ``df=``, ``cv=``, ``repeats=``,
        ``berkson=True`` or ``validation``, and ``differential=True`` lets a validated one follow
        the outcome. ``me(w, ...) * g`` interacts with exact columns, and ``w`` may have gaps.
        ``mc(y)`` or ``me(y)`` on the left is a misreported outcome, whose true mean is estimated.
    sample
        One row for each sampled unit.
    area
        The column of area labels, in ``sample`` and ``population``.
    population
        A register, a cross-table or, for the Gaussian family, area means. It includes the
        sampled units, and may lack the ``me`` columns.
    count
        The column that says how many units a row of ``population`` stands for.
    population_labels
        Whether its ``mc`` and ``me`` columns are ``"true"`` or ``"observed"``.
    transition
        Known matrices (P) by column, with the true category in the rows. Others are estimated.
        That of ``mc(y)`` is ``[[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]``.
    family
        ``"gaussian"`` or ``"bernoulli"``; ``"binomial"`` or ``"beta_binomial"`` with ``trials``;
        ``"poisson"`` or ``"negative_binomial"``, with or without ``exposure``. With
        ``"categorical"``, or ``"ordinal"`` for an ordered ``Categorical`` or numbers, the estimates
        are each category's share, indexed by the area and the outcome.
    priors
        Priors by parameter name, ``"horseshoe"`` or ``"paper"``. A matrix's is ``transition[z]``:
        ``{"dist": "Dirichlet", "a": counts, "band": 1, "order": levels}``, whose zeros are fixed.
    shares
        The true categories' shares (π): ``"by_area"``, from the population or estimated, or
        the paper's ``"uniform"``.
    robust
        Regress on the expected true category, which needs a known matrix but no normality.
        Left out, it is used where a quick fit finds that the outcome is not normal in its
        classes, or that its shape cannot show an unknown matrix. ``print(model)`` says which form
        was chosen. ``False`` gives the normal mixture.
    neighbours, heavy_tails
        As in ``area_level``.
    trials
        The column that says how many trials each count of successes is out of. The estimates are
        successes over trials. If ``population`` lacks the column, each of its units is one trial.
    exposure
        The column of each unit's person-years, expected cases or the like, in ``sample`` and
        ``population``. The estimates are events over exposure, or without it events per unit.
    weight
        The column of survey weights. Each unit's density is raised to its weight, scaled to its
        area's effective sample size, so the weights' units do not matter.
    strata, cluster
        The design's columns, as in ``baselines.direct``. Clusters get a normal effect, with the
        parameter ``sigma_cluster``. Name them in ``population`` too, if you can.
    cluster_size
        If ``population`` does not name the clusters, their size there: a number, or a column of
        ``sample``. By default they are taken to be as large as in the sample.
    transform
        Model a continuous outcome on another scale: ``"log"``, ``"log_shift"``, ``"box_cox"`` or
        ``"normal_scores"``. The estimates are still means on the outcome's own scale, and
        ``indicators`` gives poverty rates, quantiles and inequality.
    residuals
        ``"normal"``, or ``"flexible"`` for a mixture of three normals. Under a transform they are
        flexible by default, and then also have a partly pooled size in each area.
    shift, power
        What is added before the transform, and the Box–Cox power. By default they are estimated
        by restricted maximum likelihood before the fit, and held there.
    validation
        By ``mc`` or bare ``me`` column, on either side, units whose truth is known: a column of
        ``sample`` that is empty for the others, or a table of other units with the columns ``true``
        and ``observed``.
    design
        A ``sae.Design``, in place of the keywords that name its columns.
    spread
        Terms such as ``"age + rural"``, for a log-linear model of a continuous outcome's error.
        Each area has a partly pooled effect on it too, and ``"1"`` gives only those.
    time, dynamics
        The column of periods, in ``sample`` and ``population``, and how an area drifts between
        them: ``"ar1"`` or ``"random_walk"``. The estimates are then by area and period, and a
        period that only ``population`` has is forecast.

    Returns
    -------
    Model
        Not yet sampled. ``print`` shows its equations and priors, and its ``fit`` gives the
        estimates.

    References
    ----------
    Battese, Harter and Fuller (1988). An error-components model for prediction of county crop areas
    using survey and satellite data. Journal of the American Statistical Association 83, 28–36.

    Arima and Polettini (2019). A unit level small area model with misclassified covariates. Journal
    of the Royal Statistical Society A 182, 1439–1462.

    Examples
    --------
    Hectares of corn in a segment, from 37 sampled segments and each county's mean pixel counts:

    >>> import saeme_pymc as sae
    >>> segments, counties = sae.datasets.load("corn_segments"), sae.datasets.load("corn_counties")
    >>> model = sae.unit_level(
    ...     "corn ~ corn_pixels + soy_pixels", segments, area="county",
    ...     population=counties, count="segments",
    ... )
    >>> fit = model.fit(seed=1)
    >>> len(fit.estimates)
    12
    >>> print(round(fit.parameters.loc["corn_pixels", "estimate"], 1))
    0.4
    """
    check_choice("shares", shares, ("by_area", "uniform"))
    given = Priors(priors, _PAPER)
    if given.is_paper and robust is None:  # the paper's form goes with its priors
        robust = False
    options = OutcomeOptions(family, robust, transform, residuals, Constants(shift, power), spread)
    asked = asked_family(options, parse(formula))
    short = Design(weight=weight, strata=strata, cluster=cluster, cluster_size=cluster_size)
    design, listed = one_design(design, short), one_population(population, count, population_labels)
    inputs = read(
        formula,
        sample,
        as_table(listed, sample),
        area=area,
        count=listed.count,
        labels=listed.labels,
        family=asked,
        trials=trials_of(asked, {"trials": trials, "exposure": exposure}),
        survey=design,
        transition=transition,
        validation=validation,
        neighbours=neighbours,
        heavy_tails=heavy_tails,
        spread=spread,
        time=time,
        dynamics=dynamics_named(dynamics, time),
        priors=given,
    )
    unused = unused_notes(design, "unit_level", DESIGN_PARTS)
    unused += unused_population_notes(listed, "unit_level")
    inputs = inputs._replace(notes=inputs.notes + unused)
    if isinstance(inputs.family, Categories):
        return build_categories(inputs, choose_categories(inputs, inputs.family, shares), given)
    return build(inputs, choose(inputs, options, shares), given)
