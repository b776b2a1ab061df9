"""You and Rao's (2002) pseudo-EBLUP: the nested-error model, aggregated with survey weights."""

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import group_sums
from saeme_pymc.records import record
from saeme_pymc.results.response import Pull

_STRONG_SELECTION = 0.5  # in standard deviations of the unit's error


@record("pseudo_eblup")
class PseudoEblup:
    """The estimated parameters, with what is needed of each sampled area."""

    beta: Floats
    beta_cov: Floats
    variances: Floats  # of the area effect, then of the unit's error
    variances_cov: Floats
    sizes: Floats
    covariate_means: Floats  # unweighted, as the sampled part of the population is
    outcome_means: Floats
    effective_sizes: Floats  # Kish's
    weighted_covariates: Floats
    weighted_outcomes: Floats
    effect_beta_cov: Floats  # of each effect's error and the coefficients; zero for an EBLUP
    noise_factor: float  # what heavy units add to a weighted mean's variance by being unusual
    selection_bias: float  # of a sampled unit's residual, as far as it stands out from chance
    beta_slopes: Floats | None = None  # areas × terms: of β, when an area's outcomes rise alike

    def notes(self) -> list[Notice]:
        """A warning if selection follows the outcome too closely for the intervals."""
        bias = abs(self.selection_bias) / np.sqrt(self.variances[1])
        if bias < _STRONG_SELECTION:
            return []
        return [
            Notice(
                "informative_weights",
                "The weights follow the outcome closely: without them, the residuals are off by "
                f"{bias:.1f} standard deviations. Some bias remains where the sample is small or a "
                "large part of its area. The MSE includes it, but the intervals may still be too "
                "narrow. Add the variables that the selection rests on, or use "
                "unit_level(weight=).",
            )
        ]

    def shrinkage(self) -> Floats:
        """The weight on each sampled area's own mean residual."""
        area_var, unit_var = self.variances
        return area_var / (area_var + unit_var / self.effective_sizes)

    def mean_residuals(self) -> Floats:
        """Each sampled area's weighted mean, less the regression's."""
        return self.weighted_outcomes - self.weighted_covariates @ self.beta

    def estimate(self, seen: Ints, means: Floats, sizes: Floats | None) -> tuple[Floats, Floats]:
        """The estimate and MSE of areas with these covariate means and population sizes."""
        (area_var, unit_var), sampled = self.variances, seen >= 0
        n, effective = self.sizes[seen] * sampled, self.effective_sizes[seen] * sampled
        shrinkage, total = self.shrinkage()[seen] * sampled, unit_var + effective * area_var
        fraction = np.zeros(len(seen)) if sizes is None else n / sizes
        rest, y = 1 - fraction, self.outcome_means[seen]
        lever = means - fraction[:, None] * self.covariate_means[seen]
        lever -= (rest * shrinkage)[:, None] * self.weighted_covariates[seen]
        estimate = fraction * y + rest * shrinkage * self.weighted_outcomes[seen]
        estimate += lever @ self.beta

        g1 = area_var * (1 - shrinkage) * (1 + shrinkage * (self.noise_factor - 1))
        g2 = ((lever @ self.beta_cov) * lever).sum(axis=1)
        cross = sampled * (lever * self.effect_beta_cov[seen]).sum(axis=1)
        slope = np.array([unit_var, -area_var])
        g3 = effective / total**3 * (slope @ self.variances_cov @ slope)
        # The sampled part counts unweighted, and a weighted mean of few units is a biased ratio.
        bias = self.selection_bias * (fraction + rest * area_var / total * sampled)
        mse = rest**2 * (g1 + 2 * g3) + g2 + 2 * rest * cross + bias**2
        if sizes is None:
            return estimate, mse
        census = fraction > 1 - 1e-9
        return np.where(census, y, estimate), np.where(census, 0, mse + rest * unit_var / sizes)

    def pulls(self, sample: Sample, means: Floats, fraction: Floats) -> list[Pull]:
        """The units pull alike as the sampled part of their area, and by weight on the rest."""
        assert sample.survey is not None
        units, weight, rest = sample.units, sample.survey.weight, 1 - fraction
        slope = rest * self.shrinkage()
        if self.beta_slopes is not None:
            lever = means - fraction[:, None] * self.covariate_means
            lever -= slope[:, None] * self.weighted_covariates
            slope += (lever * self.beta_slopes).sum(axis=1)
        variances = self.variances, self.variances_cov
        slope += rest * slope_through_variances(*variances, self.effective_sizes)
        residuals = sample.outcome - units.matrix @ self.beta
        by_weight = weight * (slope / np.bincount(units.area, weight))[units.area]
        alike = (fraction / self.sizes)[units.area]
        return [Pull(each, residuals, units.size) for each in (by_weight, alike)]


def slope_through_variances(variances: Floats, cov: Floats, sizes: Floats) -> Floats:
    """An area's mean also moves the estimated variances. On average that adds g3 / (σ²/n)."""
    area_var, unit_var = variances
    direction = np.array([unit_var, -area_var])
    g3 = sizes / (unit_var + sizes * area_var) ** 3 * (direction @ cov @ direction)
    return g3 * sizes / unit_var * (area_var > 0)


def fit_pseudo_eblup(
    units: Units, y: Floats, weights: Floats, variances: Floats, variances_cov: Floats
) -> PseudoEblup:
    """The weighted coefficients, given the unweighted fit's variances. Weights are positive."""
    (area_var, unit_var), area, areas = variances, units.area, len(units.areas)
    weights = weights / weights.mean()
    share = weights / np.bincount(area, weights)[area]
    squares = np.bincount(area, share**2)
    shrinkage = area_var / (area_var + unit_var * squares)
    basis, triangle = np.linalg.qr(units.matrix)
    back = np.linalg.inv(triangle)

    basis_means = group_sums(area, basis * share[:, None], areas)
    scores = weights[:, None] * (basis - (shrinkage[:, None] * basis_means)[area])
    influence = scores @ np.linalg.inv(scores.T @ basis).T @ back.T  # beta is its product with y
    beta, by_area = influence.T @ y, group_sums(area, influence, areas)
    residuals = y - units.matrix @ beta
    factor = _noise_factor(area, share, residuals)
    noise_var = unit_var * factor
    with_noise = shrinkage[:, None] * group_sums(area, influence * share[:, None], areas)
    return PseudoEblup(
        beta,
        noise_var * influence.T @ influence + area_var * by_area.T @ by_area,
        variances,
        variances_cov,
        units.sizes,
        units.means(units.matrix),
        units.means(y),
        1 / squares,
        basis_means @ triangle,
        np.bincount(area, share * y),
        noise_var * with_noise - area_var * (1 - shrinkage)[:, None] * by_area,
        factor,
        _selection_bias(area, share, residuals),
        by_area,
    )


def _selection_bias(area: Ints, share: Floats, residuals: Floats) -> float:
    """From the gaps between plain and weighted means, with its variance taken off its square."""
    n = np.bincount(area)
    gaps = np.bincount(area, (1 - n[area] * share) * residuals)
    visible = n * (1 - np.bincount(area, share**2))
    bias = gaps.sum() / visible.sum()
    variance = np.sum((gaps - bias * visible) ** 2) / visible.sum() ** 2
    return float(np.sign(bias) * np.sqrt(max(bias**2 - variance, 0)))


def _noise_factor(area: Ints, share: Floats, residuals: Floats) -> float:
    """The squared residuals as the weighted means feel them, over their plain average.

    Each is measured from its area's other units, and scaled to the variance of one error.
    """
    rest = 1 - share
    usable = rest > 1e-9
    gaps = residuals - np.bincount(area, share * residuals)[area]
    squares = np.bincount(area, share**2)[area]
    spread = np.where(usable, rest**2 + np.maximum(squares - share**2, 0), np.inf)
    heavy, plain = (
        np.average(gaps**2 / spread, weights=usable * w)
        for w in (share**2 / squares, 1 / np.bincount(area)[area])
    )
    return max(float(heavy / plain), 1.0) if plain > 0 else 1.0
