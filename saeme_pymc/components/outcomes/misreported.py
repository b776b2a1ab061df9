"""``mc(y)`` on the left: a yes or no that may be reported wrongly.

    Pr(reported) = s p + (1 − c)(1 − p)

The sensitivity s and the specificity c are stated, or are logistic regressions that validated units
teach. Those have the exact covariates, and an effect for each area if the units are the sample's.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import logit

from saeme_pymc.arrays import Backend, Draws, Floats, Ints, Named, Tensor, Value
from saeme_pymc.components.outcomes.likelihood import Likelihood, Residuals
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.components.outcomes.reports import OfReports, Reports
from saeme_pymc.inputs.transition import scaled_transition
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.numerics.principal import PrincipalScores
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_RATES = ("specificity", "sensitivity")  # the chance of a right report, by the true outcome
_AREA_WIDTH = 0.5  # of the prior on the areas' sd, in logits


@record("misreported_outcome")
class Misreported(Reports):
    """A row's readings are its true outcome, if it is validated, and its report."""

    column: str
    stated: Floats | None = None  # true × reported
    outside: Floats | None = None  # other units' true outcomes, reports and covariates' scores
    covariates: PrincipalScores | None = None

    @property
    def by_area(self) -> bool:
        """Whether the sample's own units teach the rates."""
        return self.stated is None and self.outside is None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The rates among the validated units, and how far the areas' differ."""
        spreads = [f"sigma_{rate}" for rate in _RATES[::-1]] * self.by_area
        return (*_RATES[::-1], *spreads) if self.stated is None else ()

    def variables(self, build: "Builder", units: Units, power: Floats) -> None:
        """Both regressions, with the validated units' reports as data."""
        if self.stated is not None:
            return
        rows, area = self.outside, None
        if rows is None:
            both = ~np.isnan(units.readings[self.column]).any(axis=1)
            rows = np.column_stack([units.readings[self.column], self.scores(units.matrix)])[both]
            area = units.area[both]
        power, xp = np.ones(len(rows)) if area is None else power[both], build.xp
        true, reported, scores = rows[:, 0], rows[:, 1], rows[:, 2:]
        for outcome, rate in enumerate(_RATES):
            own = power * (true == outcome)
            right = (own @ (reported == outcome) + 0.5) / (own.sum() + 1)
            self._add_rate(build, rate, right, own, area, len(units.areas))
            chances = densities.sigmoid(self._logit(rate, scores, area, build.named), xp)
            build.derived(rate, (chances * own).sum() / own.sum())

        def reported_logit(named: Named) -> Value:
            specificity, sensitivity = (self._logit(rate, scores, area, named) for rate in _RATES)
            return sensitivity * true - specificity * (1 - true)

        def log_density(values: Tensor, named: Named) -> Value:
            return -densities.softplus(reported_logit(named) * (1 - 2 * values), xp) * power

        def draw(draws: Draws, rng: np.random.Generator) -> Floats:
            return rng.binomial(1, densities.sigmoid(reported_logit(draws), np)).astype(float)

        build.dimensions({"validated_unit": range(len(rows))})
        build.observed(
            "validated_reports",
            reported,
            "validated_unit",
            title="Bernoulli",
            inputs=build.variables_in(reported_logit(build.named)),
            log_density=log_density,
            draw=draw,
            is_outcome=False,
        )

    def likelihood(self, truth: Likelihood, units: Units) -> OfReports:
        """For these sampled rows."""
        return OfAnswers(truth, units, self)

    def scaled(self, factor: float) -> Self | None:
        """With so many times the stated chances of a wrong report."""
        if self.stated is None:
            return None
        return replace(self, stated=scaled_transition(self.stated, factor, self.column))

    def describe(self) -> str:
        """The reports."""
        rates = "a known sensitivity and specificity"
        if self.stated is None:
            parts = ["the exact covariates"] * (self.covariates is not None) + [
                "area"
            ] * self.by_area
            rates = "a sensitivity and a specificity that are learnt from validated units"
            rates += f", by {' and '.join(parts)}" * bool(parts)
        return f"{self.column} is true {self.column} as it is reported, with {rates}"

    def chances(self, units: Units, named: Named, xp: Backend) -> tuple[Value, Value]:
        """That each row's outcome is a yes, if its true one is a no, and if it is a yes."""
        if self.stated is not None:
            false, true = self.stated[:, 1:]
        else:
            scores, area = self.scores(units.matrix), units.area if self.by_area else None
            specificity, sensitivity = (self._logit(rate, scores, area, named) for rate in _RATES)
            false, true = densities.sigmoid(-specificity, xp), densities.sigmoid(sensitivity, xp)
        known = ~np.isnan(units.readings[self.column][:, 0])
        if known.any():
            false, true = false * (1.0 - known), true * (1.0 - known) + known.astype(float)
        return false[..., None, :], true[..., None, :]

    def scores(self, matrix: Floats) -> Floats:
        """Those of the covariates that the rates may follow."""
        return matrix[:, :0] if self.covariates is None else self.covariates.of(matrix)

    def _add_rate(
        self, build: "Builder", rate: str, right: float, own: Floats, area: Ints | None, areas: int
    ) -> None:
        name, default = f"logit_{rate}", {"dist": "Normal", "mu": 2.0, "sigma": 2.0}
        prior = build.priors.choose(name, "coefficient", default, in_paper=False)
        build.random(name, prior, start=float(logit(right)))
        information = own * right * (1 - right)
        if self.covariates is not None:  # together they move the logit by about 1
            build.dimensions({"report_predictor": range(self.covariates.count)})
            hint = Hint(0.0, information.sum() / self.covariates.count)
            build.normal(f"{rate}_beta", Normal(0.0, 1.0), hint, "report_predictor")
        if area is not None:
            name = f"sigma_{rate}"
            spread = build.scale(name, width=_AREA_WIDTH, start=_AREA_WIDTH / 3, label=name)
            hint = Hint(0.0, np.bincount(area, information, areas))
            build.normal(f"{rate}_area", Normal(0.0, spread**2), hint, "sampled_area")

    def _logit(self, rate: str, scores: Floats, area: Ints | None, named: Named) -> Value:
        found = named[f"logit_{rate}"][..., None]
        if area is not None:
            found = (found + named[f"{rate}_area"])[..., area]
        return found if self.covariates is None else found + named[f"{rate}_beta"] @ scores.T


@dataclass(frozen=True)
class OfAnswers(OfReports):
    """The reported yeses are binomial too, with another chance."""

    reports: Misreported

    def class_densities(self, outcome: Value, mixture: Mixture, named: Named, xp: Backend) -> Value:
        """Of the reports."""
        yes, size = self._chances(mixture, named, xp)[1], mixture.size
        if self.units.trials is None:
            return xp.log(yes * (2 * outcome - 1) + (1 - outcome) + 1e-300)
        kernel = xp.log(yes + 1e-300) * outcome + xp.log(1 - yes + 1e-300) * (-outcome + size)
        return kernel + densities.log_choose(size, outcome, xp)

    def replicate(self, mixture: Mixture, draws: Draws, rng: np.random.Generator) -> Floats:
        """New reports."""
        yes = mixture.over_classes(self._chances(mixture, draws, np)[1], np).mean[:, 0]
        return rng.binomial(mixture.size.astype(int), yes.clip(0, 1)).astype(float)

    def residuals(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Residuals:
        """Pearson's."""
        size, (false, true) = mixture.size, self.reports.chances(self.units, draws, np)
        chance, yes = self._chances(mixture, draws, np)
        slope = (true - false) * chance * (1 - chance)
        mean, slope = (mixture.over_classes(x, np).mean.mean(axis=(0, 1)) for x in (yes, slope))
        variance = np.maximum(size * mean * (1 - mean), 1e-300)
        distance = (outcome - mean * size) / np.sqrt(variance)
        return Residuals(mean * size, distance, slope * size, (slope * size) ** 2 / variance)

    def own_moments(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Normal:
        """The truth's, over the two outcomes that a unit may truly have."""
        if mixture.is_exact:
            return self.truth.own_moments(outcome, mixture, draws)
        if_yes, if_no = self._truly_yes(mixture, draws)
        chance = np.where(outcome == 1, if_yes, if_no)
        no, yes = (self.truth.own_moments(0 * outcome + y, mixture, draws) for y in (0, 1))
        within = no.variance + chance * (yes.variance - no.variance)
        gap = yes.mean - no.mean
        return Normal(no.mean + chance * gap, within + chance * (1 - chance) * gap**2)

    def true_totals(
        self,
        outcome: Floats,
        mixture: Mixture,
        counts: Floats,
        draws: Draws,
        rng: np.random.Generator,
    ) -> Floats:
        """Some of those who said yes, and some of those who said no."""
        if_yes, if_no = self._truly_yes(mixture, draws)
        if self.units.trials is None and counts.max() == 1:
            chance = (counts * np.where(outcome == 1, if_yes, if_no)).sum(axis=1)
            return (rng.random(chance.shape) < chance).astype(float)
        said = (counts * outcome, if_yes), (counts * (mixture.size - outcome), if_no)
        yes, no = (rng.binomial(n.round().astype(int), chance).sum(axis=1) for n, chance in said)
        return np.asarray(yes + no, dtype=float)

    def _chances(self, mixture: Mixture, named: Named, xp: Backend) -> tuple[Value, Value]:
        """Of a true yes and of a reported one, in each class."""
        if mixture.is_exact:
            chance = densities.sigmoid(mixture.mean, xp)
        else:
            chance = xp.exp(self.truth.class_densities(mixture.size, mixture, named, xp))
        false, true = self.reports.chances(self.units, named, xp)
        return chance, chance * (true - false) + false

    def _truly_yes(self, mixture: Mixture, draws: Draws) -> tuple[Floats, Floats]:
        """By Bayes's rule, after a reported yes and after a reported no."""
        chance, yes = self._chances(mixture, draws, np)
        both = chance * self.reports.chances(self.units, draws, np)[1]
        found = both / np.maximum(yes, 1e-300), (chance - both) / np.maximum(1 - yes, 1e-300)
        return found[0].clip(0, 1), found[1].clip(0, 1)
