"""A fit's residuals, and whether its classes and its errors are what the model supposes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.components.covariates.misclassified import Misclassified, transition_name
from saeme_pymc.components.effects.area_means import usable_means
from saeme_pymc.components.outcomes.gaussian import error_variance
from saeme_pymc.components.outcomes.likelihood import Residuals
from saeme_pymc.components.outcomes.links import Link
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.choose.normality import Normals, mixture_p_values
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import mixture_of
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.unit_survey import CLUSTER
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import distinct_rows
from saeme_pymc.numerics.normals import Normal

_FEWEST_FOR_SHAPE = 30
_FEWEST_FOR_MEANS, _SURE_OF_MEANS, _LEFT_BY_MEANS = 10, 0.001, 0.8
_ALARM = 0.015  # for each of two tests


def residual_tables(
    data: UnitData, residuals: Residuals, draws: Draws, rows: pd.Index
) -> dict[str, pd.DataFrame]:
    """Standardised residuals of the units and of the area effects, with what was fitted."""
    outcome, units = data.sample.outcome, replace(data.sample.units, count=data.sample.power)
    fitted, standardised, slope, information = residuals
    # An area's residual is its mean's distance from the regression, without its own effect.
    field, variance = _spatial_part(data, draws)
    effect, slope = (draws["area_effect"] - field).mean(axis=0), units.means(slope)
    precision, slope = units.sizes * units.means(information), np.where(slope > 0, slope, np.nan)
    precision = np.maximum(precision, 1e-300)
    distance = effect + units.means(outcome - fitted) / slope
    spread = np.sqrt(np.mean(variance, axis=0) + 1 / precision)
    size = np.fmax(units.means(units.size), 1e-300)
    synthetic = _without(data.family.link, units.means(fitted) / size, slope * effect / size)
    by_area = {"fitted": synthetic, "residual": distance / spread}
    if data.sample.trials is not None:
        by_area["expected_cases"] = slope * units.sizes
    return {
        "residuals": pd.DataFrame(by_area, units.areas),
        "unit_residuals": pd.DataFrame({"fitted": fitted, "residual": standardised}, rows),
    }


def _spatial_part(data: UnitData, draws: Draws) -> Normal:
    """A field that the model fits is no residual: neighbours are meant to share it."""
    own = data.effects[0]
    if own.neighbours() is None:
        return Normal(0.0, draws["sigma_area"][:, None] ** 2)
    return own.given(draws, own.locate(data.sample.units.areas), None)


def on_own_scale(data: UnitData, residuals: Residuals, mixture: Mixture, draws: Draws) -> Residuals:
    """The fitted values and their variances, taken back from a transform."""
    if not data.is_transformed:
        return residuals
    in_class = data.outcome().moments(mixture, draws)
    mean, between = mixture.over_classes(in_class.mean, np)
    variance = (between + mixture.over_classes(in_class.variance, np).mean).mean(axis=(0, 1))
    slope = np.sqrt(variance * residuals.information)  # the way back's, on average
    return residuals._replace(fitted=mean.mean(axis=(0, 1)), slope=slope + 1e-150)


def _without(link: Link, mean: Floats, part: Floats) -> Floats:
    """Take an effect's first-order part out along the link: a tangent would bend with it."""
    with np.errstate(all="ignore"):  # an area with no trials or exposure has no mean
        return link.inverse(link.forward(mean) - part / link.slope(mean))


def model_variances(
    sample: Sample, residuals: Residuals, draws: Draws, sizes: pd.Series | None
) -> pd.Series | None:
    """The direct estimates' variances, where those from each area's own rows would not do.

    That is so under a survey design, and for counts with no rows to compare or none to add.
    """
    units, survey = sample.units, sample.survey
    is_plain = sample.trials is None or (sizes is not None and units.sizes.max() > 1)
    if survey is None and is_plain:
        return None
    weighted = units if survey is None else replace(units, count=survey.weight)
    amounts = np.where(weighted.amounts > 0, weighted.amounts, np.nan)
    noise = residuals.slope**2 / np.maximum(residuals.information, 1e-300)
    variances = np.bincount(units.area, noise * weighted.count**2)
    if sizes is not None:  # which units were drawn matters too
        variances += _between_pieces(sample, weighted, residuals, draws)
        variances *= (1 - units.amounts / sizes[units.areas].to_numpy()).clip(min=0)
    return pd.Series(variances / amounts**2, units.areas)


def _between_pieces(sample: Sample, weighted: Units, residuals: Residuals, draws: Draws) -> Floats:
    """The variance of each area's weighted total that comes from the choice of its clusters."""
    area, weight = weighted.area, weighted.count
    rate = np.bincount(area, residuals.fitted * weight) / np.maximum(weighted.amounts, 1e-300)
    primary = np.arange(len(area)) if sample.survey is None else sample.survey.primary
    piece, first = distinct_rows([area, primary])
    pieces = np.bincount(area[first])

    def squares(values: Floats) -> Floats:
        return np.bincount(area[first], np.bincount(piece, values * weight) ** 2)

    between = squares(residuals.fitted - weighted.size * rate[area])
    if not sample.is_cluster(CLUSTER):
        return between * pieces / np.maximum(pieces - 1, 1)
    # An area's few clusters say too little of their own spread, and their effects were shrunk.
    sizes = squares(weighted.size) / np.maximum(weighted.amounts, 1e-300) ** 2
    between /= np.maximum(weighted.amounts, 1e-300) ** 2
    pooled = between.sum() / max(np.sum(sizes * (1 - sizes)), 1e-9)
    unknown = draws[f"{CLUSTER}_effect"].var(axis=0, ddof=1).mean()
    return pooled * squares(weighted.size) + unknown * squares(residuals.slope)


def area_means_notes(data: UnitData, population: Units, residuals: pd.Series) -> list[Notice]:
    """Say so if the population's means of the covariates clearly explain the areas' residuals."""
    design, sampled = data.sample.design, data.sample.units
    covariates, known = usable_means(design, sampled, population), residuals.notna().to_numpy()
    freedom = known.sum() - len(covariates) - 1
    if design.formula.area_means is not None or not covariates or freedom < _FEWEST_FOR_MEANS:
        return []
    place = positions(sampled.areas, population.areas, "the sample", "the population")[known]
    means, r = (
        population.means(population.matrix[:, covariates])[place],
        residuals[known].to_numpy(),
    )
    means, r = means - means.mean(axis=0), r - r.mean()
    means /= np.maximum(np.linalg.norm(means, axis=0), 1e-300)
    left = np.sum((r - means @ np.linalg.lstsq(means, r, rcond=1e-9)[0]) ** 2) / freedom
    explained = r @ r - left * freedom
    p_value = stats.f.sf(explained / len(covariates) / max(left, 1e-300), len(covariates), freedom)
    if p_value > _SURE_OF_MEANS or left > _LEFT_BY_MEANS * r.var(ddof=1):
        return []
    return [
        Notice(
            "area_means_would_help",
            f"The population's area means of the covariates explain {explained / (r @ r):.0%} of "
            "how the areas depart from the regression. So the highest and lowest areas are pulled "
            "too far in, and so are those with no sample. Add area_means() to the formula.",
        )
    ]


def shape_notes(data: UnitData, residuals: Residuals) -> list[Notice]:
    """Under a transform, every estimate rests on the errors' whole distribution."""
    scores = residuals.standardised
    if not data.is_transformed or len(scores) < _FEWEST_FOR_SHAPE:
        return []
    skewness, kurtosis = stats.skew(scores), stats.kurtosis(scores)
    is_skewed = abs(skewness) > max(0.4, 3 * np.sqrt(6 / len(scores)))
    if not is_skewed and abs(kurtosis) < max(1, 4 * np.sqrt(24 / len(scores))):
        return []
    remedy = "Try transform='normal_scores', or further covariates."
    if data.continuous.residuals_name == "normal":
        remedy = "Use residuals='flexible'."
    return [
        Notice(
            "residuals_not_normal",
            f"The residuals of {data.scale.describe(data.sample.design.formula.outcome)} are not "
            f"normal on the model's own terms: their skewness is {skewness:.1f} and their excess "
            f"kurtosis {kurtosis:.1f}. Means, poverty rates and inequality may then be biased, "
            f"with intervals that are too narrow. {remedy}",
        )
    ]


def mixture_notes(data: UnitData, draws: Draws, rng: np.random.Generator) -> list[Notice]:
    """The two tests of the normal mixture, each the median over a few draws."""
    mixture = mixture_of(data, data.sample.units, draws, np)
    spread = np.sqrt(error_variance(mixture, draws) + mixture.variance)
    by_draw = zip(*np.broadcast_arrays(mixture.log_shares(np), mixture.mean, spread), strict=True)
    p_values = [
        mixture_p_values(data.sample, data.categories, Normals(*one), rng) for one in by_draw
    ]
    shape, moments = np.median(p_values, axis=0)
    faults = []
    if moments < _ALARM:
        faults.append(f"its coefficients disagree with the robust form's (p = {moments:.1g})")
    if shape < _ALARM:
        outcome = data.sample.design.formula.outcome
        faults.append(f"{outcome} is not normal within the classes (p = {shape:.1g})")
    if not faults:
        return []
    columns, needs = data.categories.columns, ""
    if data.categories.concentrations:
        needs = " with the matrix given in transition=, or else robust left out"
    return [
        Notice(
            "mixture_misled",
            f"The mixture may be using the categories of {listing(columns)} to fit the outcome's "
            f"shape: {' and '.join(faults)}. Its contrasts and intervals may then be wrong. Use "
            f"the robust form, robust=True{needs}.",
        )
    ]


def weak_matrix_notes(
    categories: Misclassified, draws: Draws, rng: np.random.Generator
) -> list[Notice]:
    """Warn if the data leave a vague prior on a matrix almost as wide as it was."""
    weak = []
    for name, alpha in categories.concentrations.items():
        gammas = rng.gamma(alpha, size=(4000, *alpha.shape))
        kept = gammas.diagonal(axis1=1, axis2=2)
        prior = np.where(kept >= gammas.max(axis=2), kept / gammas.sum(axis=2), np.nan)
        before = np.nanstd(prior, axis=0)
        after = draws[transition_name(name)].diagonal(axis1=1, axis2=2).std(axis=0)
        if before.mean() > 0.11 and after.mean() > 0.75 * before.mean():
            weak.append(name)
    if not weak:
        return []
    return [
        Notice(
            "weak_matrix",
            f"The data hardly move the transition matrix of {listing(weak)} from its prior, so the "
            "size of its coefficients rests on that prior. Give the matrix, or a prior from a "
            "validation sample; then robust=True is also open to you.",
        )
    ]
