"""Unit-level covariates that are measured with error."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saeme_pymc.arrays import Draws, Floats, Ints, Named, Tensor, Value
from saeme_pymc.components.covariates.covariates import UnitCovariates
from saeme_pymc.components.effects.effect import fitted_or_new
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


class _Term(NamedTuple):
    """The variables of one ``me`` term."""

    beta: Tensor
    by_area: Tensor
    area_sd: Tensor
    unit_sd: Tensor
    error_var: Tensor


@record("noisy_unit_covariates")
class NoisyUnits(UnitCovariates):
    """Each true value is normal around a regression on the other terms, with area effects."""

    design: DesignMatrix
    error_cov: Floats  # the known part, as units × terms × terms

    def errors(self, named: Named) -> list[list[Value]]:
        """The error covariance, indexed ``[j][l]``, with the variances that are estimated."""
        terms = range(self.error_cov.shape[1])
        rows: list[list[Value]] = [[self.error_cov[:, j, i] for i in terms] for j in terms]
        for j in terms:
            rows[j][j] = named["error_var"][..., j, None, None] + rows[j][j]
        return rows

    def variables(self, build: "Builder", units: Units) -> None:
        """The regressions, their variances, and the error variances that are not known."""
        noisy, stack = [term.column for term in self.design.formula.noisy], build.xp.stack
        if not noisy:
            return
        predictors = [*self.design.names, "constant"]
        build.dimensions({"noisy": noisy, "other_noisy": noisy, "predictor": predictors})
        terms = [self._one_term(build, units, j) for j in range(len(noisy))]
        build.derived("covariate_beta", stack([term.beta for term in terms]), "noisy", "predictor")
        by_area = stack([term.by_area for term in terms])
        build.derived("covariate_area", by_area, "noisy", "sampled_area")
        build.derived("covariate_area_sd", stack([term.area_sd for term in terms]), "noisy")
        build.derived("error_var", stack([term.error_var for term in terms]), "noisy")
        unit_sd = [term.unit_sd for term in terms]
        build.covariance("covariate_cov", unit_sd, ("noisy", "other_noisy"))

    def for_areas(
        self, draws: Draws, units: Units, seen: Ints, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """The area effects on the true values."""
        if not self.design.noisy:
            return {}
        prior = Normal(0.0, draws["covariate_area_sd"][..., None] ** 2)
        return {"covariate_area": fitted_or_new(draws["covariate_area"], seen, prior, rng)}

    def describe(self) -> list[str]:
        """A line for each term."""
        lines = []
        for term in self.design.formula.noisy:
            law = "Normal(a regression on the other terms)"
            if term.per == "area":
                law = "one value an area"
            name = term.column
            lines.append(f"{name} ~ Normal(true {name}, its error); true {name} ~ {law}")
        return lines

    def _one_term(self, build: "Builder", units: Units, j: int) -> _Term:
        design, prefix, xp = self.design, f"covariate_{j}", build.xp
        term, measured = design.formula.noisy[j], units.matrix[:, design.noisy[j]]
        spread = float(measured.std())

        def scale(kind: str, start: float) -> Tensor:
            name, label = f"{prefix}_{kind}", f"{term.column}~{kind}"
            return build.scale(name, width=2 * spread, start=start * spread, label=label)

        # Its predictors are the other columns and a constant; for an area's value, only the area's.
        matrix = np.column_stack([units.matrix, np.ones(len(measured))])
        usable = np.array([*(name != "Intercept" for name in design.names), True])
        usable[list(design.noisy)] = False
        if term.per == "area":
            usable &= np.isclose(matrix, units.means(matrix)[units.area]).all(axis=0)
        names = np.array([*design.names, "Intercept"])[usable]
        labels, matrix = [f"{term.column}~{name}" for name in names], matrix[:, usable]
        rough = RoughFit(matrix, measured, spread**2, spread)
        beta = build.coefficients(prefix, labels, rough, in_paper=False)

        area_sd = scale("sigma_area", 0.1)
        error_var = unit_sd = xp.as_tensor(np.float64(0))
        if term.var is None and term.se is None:
            error_var = scale("sigma_error", 0.5) ** 2
        if term.per != "area" and not term.true_var:
            unit_sd = scale("sigma", 0.7)
        within = np.mean((measured - units.means(measured)[units.area]) ** 2) + 0.01 * spread**2
        hint = Hint(
            -(beta @ units.means(matrix).T) + units.means(measured),
            units.sizes / max(within, float(np.median(self.error_cov[:, j, j]))),
        )
        by_area = build.normal(f"{prefix}_area", Normal(0.0, area_sd**2), hint, "sampled_area")
        if term.true_var:  # what the regression and the areas leave of the known whole
            explained = beta @ matrix.T + by_area[units.area]
            unit_sd = xp.sqrt(term.true_var - ((explained - explained.mean()) ** 2).mean())
        return _Term(beta @ np.eye(len(usable))[usable], by_area, area_sd, unit_sd, error_var)
