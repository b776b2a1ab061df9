"""How the true classes are shared out in each area (π)."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.linalg import helmert

from saeme_pymc.arrays import Backend, Draws, Floats, Ints, Named, Value
from saeme_pymc.building.priors import Prior
from saeme_pymc.components.covariates.covariates import UnitCovariates
from saeme_pymc.components.covariates.misclassified import Misclassified
from saeme_pymc.components.effects.effect import fitted_or_new
from saeme_pymc.errors import listing
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.numerics.principal import principal_axes
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


SharesName = Literal["by_area", "uniform"]


@record("class_shares")
class Shares(UnitCovariates):
    """A multinomial logit on the exact covariates and the area, which is held or sampled."""

    categories: Misclassified
    source: str
    basis: Floats  # the predictors of a row's class are (row − centre) @ basis
    centre: Floats
    known: Floats | None = None  # the sampled areas' logits, if they are held
    population_ratios: Floats | None = None  # else the population's log-ratios, if it has any
    slopes: Floats | None = None  # classes × predictors, if they are held too
    is_pooled: bool = False  # the held logits are the whole sample's, and serve for any area

    @property
    def from_population(self) -> bool:
        """Whether the fit read its population's categories."""
        if self.known is None:
            return self.population_ratios is not None
        return bool(self.known.any()) and not self.is_pooled

    @property
    def is_anchored(self) -> bool:
        """Whether they are those of a register of the true classes."""
        return self.known is not None and self.from_population

    def held(self, units: Units) -> Floats | None:
        """The log-shares of sampled units, if they are not estimated in the fit."""
        return None if self.known is None else self.log_shares(units, {}, np)

    def log_shares(self, units: Units, named: Named, xp: Backend) -> Value:
        """Classes × units."""
        if len(self.categories.classes) == 1:
            return xp.zeros((1, len(units.area)))
        logits, slopes = named.get("class_logit", self.known), named.get("share_beta", self.slopes)
        if slopes is None:
            return densities.normalise(logits, xp)[..., units.area]
        return densities.normalise(logits[..., units.area] + slopes @ self.predictors(units).T, xp)

    def predictors(self, units: Units) -> Floats:
        """The principal components of the exact covariates."""
        return (units.matrix - self.centre) @ self.basis

    def variables(self, build: "Builder", units: Units) -> None:
        """The multinomial logit, if the shares are not known."""
        if self.known is not None:
            return
        classes = len(self.categories.classes)
        build.dimensions({"class": range(classes), "contrast": range(classes - 1)})

        def prior(name: str, mu: float, sigma: float) -> Prior:
            default = {"dist": "Normal", "mu": mu, "sigma": sigma}
            return build.priors.choose(name, "coefficient", default, in_paper=False)

        build.random("share_intercept", prior("share_intercept", 0.0, 1.5), "contrast")
        if self.population_ratios is not None:
            build.random("share_slope", prior("share_slope", 1.0, 1.0))
        if self.basis.size:
            build.dimensions({"share_predictor": range(self.basis.shape[1])})
            dims = ("contrast", "share_predictor")
            slopes = build.random("share_beta_raw", prior("share_beta", 0.0, 1.0), *dims)
            build.derived("share_beta", _contrasts(classes) @ slopes)
        spread = build.scale("sigma_share", width=1.0, start=0.3, label="sigma_share")
        expected = Normal(_expected_ratios(build.named, self.population_ratios), spread**2)
        written = log_ratios(self.categories.class_counts(units))
        hint = Hint(1.3 * written, 0.5 * units.sizes / classes)
        ratios = build.normal("share_contrast", expected, hint, "contrast", "sampled_area")
        build.derived("class_logit", _contrasts(classes) @ ratios, "class", "sampled_area")

    def for_areas(
        self, draws: Draws, units: Units, seen: Ints, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """The classes' logits. Held shares are common, or else the true classes are known too."""
        classes = len(self.categories.classes)
        if self.known is not None:
            logits = np.zeros((len(draws["beta"]), classes, len(units.areas)))
            return {"class_logit": logits + self.known[:, :1] if self.is_pooled else logits}
        mean = _expected_ratios(draws, log_ratios(self.categories.class_counts(units)))
        prior = Normal(mean, draws["sigma_share"][:, None, None] ** 2)
        ratios = fitted_or_new(draws["share_contrast"], seen, prior, rng)
        return {"class_logit": _contrasts(classes) @ ratios}

    def describe(self) -> list[str]:
        """Where the shares come from."""
        columns = self.categories.columns
        return [f"true {listing(columns)} ~ Categorical({self.source})"] if columns else []


def first_shares(categories: Misclassified, units: Units, name: SharesName) -> Shares:
    """The shares as they would be with no population."""
    centre, classes = units.matrix.mean(axis=0), len(categories.classes)
    if name == "uniform" or classes == 1:
        no_predictors, equal = np.zeros((len(centre), 0)), np.zeros((classes, len(units.areas)))
        return Shares(categories, "equal shares", no_predictors, centre, equal)
    basis = principal_axes(units.matrix, categories.design.exact)  # the class may follow those
    return Shares(categories, "each area's shares, estimated and pooled", basis, centre)


def log_ratios(counts: Floats) -> Floats:
    """The contrasts of the smoothed log-shares in each area, from classes × areas."""
    return _contrasts(len(counts)).T @ np.log(counts + 0.5)


def _contrasts(classes: int) -> Floats:
    """Classes × (classes − 1), orthonormal and summing to zero, so that no class is special."""
    return helmert(classes).T


def _expected_ratios(named: Named, population_ratios: Floats | None) -> Value:
    """The mean of each area's true log-ratios, which follow the population's if it is known."""
    mean = named["share_intercept"][..., None]
    if population_ratios is None or "share_slope" not in named:
        return mean
    return mean + named["share_slope"][..., None, None] * population_ratios
