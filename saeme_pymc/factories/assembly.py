"""From a model's draws to its result."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from saeme_pymc.arrays import Floats, Tensor
from saeme_pymc.building.laws import outcome_name
from saeme_pymc.building.log_prior import log_prior
from saeme_pymc.building.priors import Priors, describe
from saeme_pymc.factories.blueprint import Blueprint, Sampled
from saeme_pymc.inputs.labels import coordinate
from saeme_pymc.notices import Notice
from saeme_pymc.results.findings import Findings
from saeme_pymc.results.likelihood import comparability_notes
from saeme_pymc.results.redraw import flat_draws, parameter_series
from saeme_pymc.results.result import Result, new_result
from saeme_pymc.results.summary import as_parameters, from_draws
from saeme_pymc.sampling.convergence import judge


def assemble(
    blueprint: Blueprint,
    own: Mapping[str, Tensor],
    sampled: Sampled,
    added: Mapping[str, xr.Dataset],
    seed: int,
    level: float,
) -> Result:
    """Run the hook on the factory's own variables, check convergence and summarise."""
    posterior, stats = sampled.posterior, sampled.stats
    ours = posterior[[name for name in posterior.data_vars if name in own]]
    found = blueprint.hook.findings(flat_draws(ours), np.random.default_rng([seed, 1]))
    series = parameter_series(ours, blueprint.parameters)
    groups = {**_groups(found, sampled, blueprint, outcome_name(own)), **added}
    if densities := log_prior(blueprint.priors, series, ours):
        groups["log_prior"] = densities
    tree = xr.DataTree.from_dict(groups)

    diverging = 0 if stats is None or "diverging" not in stats else int(stats["diverging"].sum())
    verdict = sampled.verdict or judge(
        series, _others(tree, blueprint), diverging, blueprint.remedy
    )
    stacked = np.stack([values.ravel() for values in series.values()], axis=1)
    parameters = as_parameters(from_draws(stacked, pd.Index(list(series)), level))
    estimates = from_draws(found.theta.reshape(len(stacked), -1), found.index, level)
    priors = {name: dict(prior) for name, prior in blueprint.priors.used.items()}
    sampler = sampled.settings | ({} if sampled.verdict else {"divergences": diverging})
    judged = {"approximation" if sampled.verdict else "convergence": verdict.table}
    conflicts = _conflicts(parameters, blueprint.priors)
    for name, value in blueprint.constants.items():
        label = f"transform_{name}" if name in parameters.index else name
        parameters.loc[label] = {"estimate": value, "se": 0.0, "lower": value, "upper": value}
    result = new_result(
        method=blueprint.method,
        outcome=blueprint.outcome,
        estimates=estimates.assign(**found.extras),
        parameters=parameters,
        level=level,
        warnings=[*blueprint.notes, *sampled.notes, *verdict.notes, *conflicts, *found.notes],
        tables={**judged, **found.tables, **blueprint.tables},
        provenance=blueprint.provenance | {"priors": priors, "seed": seed, "sampler": sampler},
        converged=verdict.converged,
        _tree=tree,
        _context=replace(found.context, parameters=blueprint.parameters),
    )
    # These are raised when the log-likelihood is read, since most users never read it.
    return replace(result, warnings=[*result.warnings, *comparability_notes(found.context)])


def _others(tree: xr.DataTree, blueprint: Blueprint) -> xr.Dataset:
    """The variables that are judged by their worst elements."""
    everything, unjudged = tree["posterior"].to_dataset(), (*blueprint.parameters, "theta_unraked")
    return everything.drop_vars(
        [name for name in everything.data_vars if name in unjudged or "_raw" in str(name)]
    )


def _groups(
    found: Findings, sampled: Sampled, blueprint: Blueprint, name: str
) -> dict[str, xr.Dataset]:
    posterior, stats = sampled.posterior, sampled.stats
    sizes = (posterior.sizes["chain"], posterior.sizes["draw"])

    def by_draw(values: Floats, axes: dict[str, pd.Index]) -> xr.DataArray:
        coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords |= {dim: coordinate(labels) for dim, labels in axes.items()}
        return xr.DataArray(values.reshape(*sizes, *map(len, axes.values())), coords, list(coords))

    for dim, labels in found.axes.items():  # xarray would align theta to an extension's labels
        if dim in posterior.dims and list(posterior[dim].to_numpy()) != list(coordinate(labels)):
            posterior = posterior.rename({dim: f"other_{dim}"})
    estimated = {"theta": by_draw(found.theta, found.axes)}
    if found.unraked is not None:
        estimated["theta_unraked"] = by_draw(found.unraked, found.axes)
    order = list(dict.fromkeys([*blueprint.parameters, *estimated, *posterior.data_vars]))
    pointwise = dict([next(iter(found.observed_axes.items()))])
    axes = {dim: coordinate(labels) for dim, labels in found.observed_axes.items()}
    groups = {
        "posterior": posterior.assign(estimated)[order],
        "observed_data": xr.DataArray(found.observed, axes, list(axes)).to_dataset(name=name),
    }
    if found.log_likelihood is not None:
        groups["log_likelihood"] = by_draw(found.log_likelihood, pointwise).to_dataset(name=name)
    return groups if stats is None else groups | {"sample_stats": stats}


def _conflicts(parameters: pd.DataFrame, priors: Priors) -> list[Notice]:
    notes = []
    for name, estimate in parameters["estimate"].items():
        prior = priors.used.get(str(name), {"dist": None})
        if prior["dist"] in ("Normal", "HalfNormal") and not {"on", "at"} & set(prior):
            distance = abs(estimate - prior.get("mu", 0)) / prior["sigma"]
            if distance > 3:
                notes.append(
                    Notice(
                        "prior_conflict",
                        f"{name} is estimated at {estimate:.4g}, {distance:.1f} standard "
                        f"deviations out in its prior, {describe(prior)}, which is holding it "
                        "back. Widen it in priors=.",
                    )
                )
    return notes
