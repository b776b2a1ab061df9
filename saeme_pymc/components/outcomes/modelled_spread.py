"""A log-linear model of the size of a unit's error, as ``spread=`` states it."""

from typing import TYPE_CHECKING

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Singles, Value
from saeme_pymc.components.outcomes.spreads import AreaSpread, Factors, rough_sizes
from saeme_pymc.inputs.samples import SPREAD, Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_WIDTH = 0.5  # of a prior, for one standard deviation of its covariate
_BINS = 4  # in a standard deviation, within which a population's rows may be merged


@record("modelled_spread")
class ModelledSpread(AreaSpread):
    """log(factor) = spread_effect[area] + (z − z̄)'spread_beta.

    A covariate is held within its sampled range, so that a census's extremes cannot blow the factor
    up.
    """

    names: tuple[str, ...]
    centre: Floats
    sds: Floats
    ends: Floats
    rough: Floats
    information: Floats

    @property
    def parameters(self) -> tuple[str, ...]:
        """The areas' standard deviation, and any coefficients."""
        return ("sigma_spread", "spread_beta") if self.names else ("sigma_spread",)

    def variables(self, build: "Builder", units: Units) -> None:
        """A coefficient's prior is called ``spread_beta[x]``."""
        # Real areas differ, and a small sample hardly shows it, so the prior keeps off zero.
        sigma = build.scale("sigma_spread", width=0.3, start=0.1, label="sigma_spread", shape=4.0)
        self.add_areas(build, sigma)
        if not self.names:
            return
        build.dimensions({"spread_coefficient": self.names})
        slopes = []
        for j, (name, sd) in enumerate(zip(self.names, self.sds.tolist(), strict=True)):
            default = {"dist": "Normal", "mu": 0.0, "sigma": _WIDTH / sd}
            prior = build.priors.choose(
                f"spread_beta[{name}]", "coefficient", default, in_paper=False
            )
            slopes.append(build.scaled(f"spread_beta_raw_{j}", prior, 0.05 / sd))
        build.derived("spread_beta", build.xp.stack(slopes), "spread_coefficient")

    def of(self, units: Units, named: Named, xp: Backend) -> Factors:
        """The factors."""
        logarithms = (named["spread_effect"][..., units.area] + self._along(units, named))[
            ..., None, :
        ]
        return Factors(xp.exp(logarithms), logarithms)

    def of_census(self, units: Units, draws: Draws) -> Singles:
        """The factors."""
        logarithm = draws["spread_effect"].take(units.area, axis=1) + self._along(units, draws)
        return np.exp(logarithm.astype(np.float32))

    def keys(self, units: Units) -> Floats:
        """Each covariate's bin."""
        return np.round(_BINS * self._centred(units) / self.sds)

    def bins(self, units: Units, draws: Draws) -> Floats:
        """Steps of a tenth in the factor."""
        if not self.names:
            return super().bins(units, draws)
        return np.round(10 * self._centred(units) @ draws["spread_beta"].mean(axis=0))

    def describe(self) -> list[str]:
        """Two lines."""
        terms = ["spread_effect[area]", *(f"spread_beta[{x}] × centred {x}" for x in self.names)]
        return [f"each error is multiplied by exp({' + '.join(terms)})", *super().describe()]

    def _centred(self, units: Units) -> Floats:
        return units.blocks[SPREAD].clip(*self.ends) - self.centre

    def _along(self, units: Units, named: Named) -> Value:
        return named["spread_beta"] @ self._centred(units).T if self.names else 0.0


def modelled_spread(sample: Sample) -> ModelledSpread:
    """For a sample that has the spread's columns."""
    assert sample.spread is not None
    units, z = sample.units, sample.units.blocks[SPREAD]
    _, _, rough, information = rough_sizes(units, sample.outcome, sample.power)
    ends = np.array([z.min(axis=0), z.max(axis=0)])
    return ModelledSpread(
        sample.spread.names[1:], z.mean(axis=0), z.std(axis=0), ends, rough, information
    )
