"""Rao and Yu's (1994) model, with noisy covariates.

    y_it ~ N(θ_it, ψ_it)      θ_it = x_it'β + z_it (v_i + u_it)      x̂_it ~ N(x_it, C_it)

The area effect v lasts, and the drift u is an AR(1) or a random walk in each area. The sampling
errors may be correlated over time. A Kalman filter integrates out v, u, x and θ, which leaves one
term of the likelihood for each area. Under a binomial likelihood they are sampled.
"""

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Draws, Floats, Named, Tensor, Value
from saeme_pymc.building.builder import Builder, new_model
from saeme_pymc.building.priors import Priors
from saeme_pymc.components.effects.effect import add_effect
from saeme_pymc.components.effects.fixed import Fixed
from saeme_pymc.components.effects.term import predictor
from saeme_pymc.factories.area.hierarchy import add_groups, add_regression
from saeme_pymc.factories.area.panel.data import PanelData
from saeme_pymc.factories.area.panel.equations import Equations
from saeme_pymc.factories.area.panel.guide import rough_weighting
from saeme_pymc.factories.area.panel.latent import link_means
from saeme_pymc.factories.area.panel.outcomes import Outcomes, replicated_covariates
from saeme_pymc.numerics.normals import Normal


def hierarchy(data: PanelData, priors: Priors) -> Builder:
    """The linking model, then the sampling model."""
    equations = Equations(data)
    with new_model(priors) as build:
        build.dimensions({"listed_area": data.panel.areas, "period": data.panel.periods.labels})
        inputs = linking_model(build, data)
        if data.series.inputs:
            _observe_covariates(build, equations)
        if data.keeps_means:
            _observe_given_means(build, equations, link_means(build, equations, inputs))
        else:
            _observe_series(build, equations, inputs)
    return build


def linking_model(build: Builder, data: PanelData) -> dict[str, Value]:
    """The parameters, as the equations name them."""
    areas, panel, own = data.areas, data.panel, data.effects[0]
    spread, guide = add_regression(build, data, rough_weighting(data))
    own_spread = spread / float(np.median(data.sampled.scale))
    add_effect(build, own, own_spread)
    data.dynamics.variables(build, own_spread, panel.periods)
    data.covariates.variables(build, areas)
    data.series.variables(build, areas, panel.periods)

    v, zeros = own.given(build.named, own.locate(panel.areas), None), pt.zeros(len(panel.areas))
    mean, variance = predictor([Fixed()], areas, build.named), v.variance + zeros
    if own.neighbours() is not None:
        mean = mean + v.mean[panel.area] * areas.scale
    rows = np.flatnonzero(areas.sampled)
    rough = Normal(mean[rows], variance[panel.area[rows]] + build.named["sigma_innovation"] ** 2)
    if data.effects[1:]:
        mean = pt.set_subtensor(mean[rows], add_groups(build, data, rough, guide, spread))
    return {"mean": mean, "area_variance": variance} | {k: build.named[k] for k in data.inputs}


def _observe_series(build: Builder, equations: Equations, inputs: Named) -> None:
    """Each area's direct estimates, given its observed covariates."""
    data, outcomes = equations.data, Outcomes(equations)

    def joint(y: Value, named: Named) -> tuple[Value, Value]:
        link = data.transform.link(outcomes.by_row(y), data.sampled.estimates, pt)
        series = equations.outcome_series(named, "direct", link.value)
        return series.log_density(pt), outcomes.by_area(link.log_jacobian)

    def log_density(y: Tensor, named: Named) -> Value:
        both, jacobian = joint(y, named)
        covariates = equations.outcome_series(named, "nothing").log_density(pt)
        return (both - covariates)[equations.sampled_areas] + jacobian

    shortcut = None
    if data.series.inputs:  # one filter gives the covariates' density too
        shortcut = sum(part.sum() for part in joint(pt.as_tensor(outcomes.filled), inputs))
    build.observed(
        data.reader.design.formula.outcome,
        outcomes.filled,
        "sampled_area",
        "period",
        title=f"Mv{data.transform.law}",
        inputs=inputs,
        log_density=log_density,
        draw=lambda named, rng: outcomes.with_stand_ins(outcomes.replicated(named, rng)),
        shortcut=shortcut,
    )


def _observe_given_means(build: Builder, equations: Equations, means: Tensor) -> None:
    """The direct estimates, which are independent given the true means."""
    data, outcomes = equations.data, Outcomes(equations)
    direct, zeros = data.sampled.estimates, np.zeros(len(data.sampled.index))

    def log_density(y: Tensor, named: Named) -> Value:
        theta = Normal(named["mean"], zeros)
        return outcomes.by_area(data.transform.log_density(outcomes.by_row(y), direct, theta, pt))

    def draw(draws: Draws, rng: np.random.Generator) -> Floats:
        theta = Normal(draws["mean"], zeros)
        return outcomes.with_stand_ins(data.transform.replicate(direct, theta, rng))

    build.observed(
        data.reader.design.formula.outcome,
        outcomes.filled,
        "sampled_area",
        "period",
        title=data.transform.law,
        inputs={"mean": means},
        log_density=log_density,
        draw=draw,
    )


def _observe_covariates(build: Builder, equations: Equations) -> None:
    """x̂ in every row of the data. A cell with no row holds another's, which counts for nothing."""
    data, panel = equations.data, equations.data.panel
    observed = data.areas.matrix[:, list(data.areas.noisy)]

    def log_density(values: Tensor, named: Named) -> Value:
        given = values[panel.area, panel.period] - observed
        residuals = [each + given[:, j] for j, each in enumerate(equations.residuals(named))]
        return equations.series(named, residuals, with_effects=False).log_density(pt)

    build.observed(
        "observed_covariates",
        observed[equations.grid.T],
        "listed_area",
        "period",
        "noisy",
        title="MvNormal",
        inputs={name: build.named[name] for name in ("beta", *data.series.inputs)},
        log_density=log_density,
        draw=lambda draws, rng: replicated_covariates(equations, draws, rng),
        shortcut=None if data.keeps_means else 0.0,
        is_outcome=False,
    )
