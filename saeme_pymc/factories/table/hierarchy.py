"""The multinomial logit of a table (Greco), with an effect that an area's groups share.

    n_ag ~ Multinomial(p_ag)      logit p_ag = logit p_g + u_a + v_ag
    u_a ~ N(0, Σ_area)            v_ag ~ N(0, Σ_cell)

Area a and census group g have the sample counts n_ag, and p_g is the group's distribution over
all areas. The paper has no u, and a Wishart prior on each group's Σ_cell⁻¹. With neighbours, a
part of u is spatial, and with covariates it has a regression for its mean.
"""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Tensor, Value
from saeme_pymc.building.builder import Builder, new_model
from saeme_pymc.building.priors import Prior, Priors
from saeme_pymc.components.effects.heavy_tailed import tail_factor
from saeme_pymc.errors import label_text
from saeme_pymc.factories.table.data import TableData
from saeme_pymc.factories.table.effects import Factor, guided_effects, lkj_factor, wishart_factor
from saeme_pymc.factories.table.guides import area_hints, between_areas, cell_hints, rough_cells
from saeme_pymc.factories.table.spatial import spatial_part
from saeme_pymc.inputs.cross_table import shares

_CELL = ("group", "area")


def hierarchy(data: TableData, priors: Priors) -> Builder:
    """The groups' log-odds, the two effects, and the sample."""
    axes, rough = data.table.axes, rough_cells(data, priors.is_paper)
    contrasts = axes["category"][data.others]
    labels = [label_text(label) for label in contrasts]
    with new_model(priors) as build:
        build.dimensions({"contrast": contrasts, "group": axes["group"], "area": axes["area"]})
        mean = _group_log_odds(build, data)
        if data.covariates is not None:
            mean = _plus(mean, data.covariates.add(build, data.scopes, between_areas(rough)))
        if priors.is_paper:
            cell_factor = wishart_factor(build, "sigma_cell", len(labels))
        else:
            cell_factor = lkj_factor(build, "sigma_cell", labels, 0.5 if data.shared else 1.0)
        tails = None
        if data.heavy_tails:  # on the shared effect if there is one, else on the cells'
            tails = tail_factor(build, "area") if data.shared else tail_factor(build, *_CELL)

        if data.shared:
            area_factor = lkj_factor(build, "sigma_area", labels, 1.0)
            near, tails = _from_neighbours(build, data, area_factor, tails)
            hints = area_hints(rough, _plus(mean, near), cell_factor)
            u = guided_effects("area_effect", area_factor, hints, ("area",), tails)
            effect = build.derived("area_effect", pt.stack(_plus(u, near)), "contrast", "area")
            mean, tails = [centre + effect[k] for k, centre in enumerate(mean)], None
        else:  # with one group, the cell's effect is the area's
            near, tails = _from_neighbours(build, data, cell_factor, tails)
            mean = _plus(mean, near)

        v = guided_effects("cell_effect", cell_factor, cell_hints(rough, mean), _CELL, tails)
        log_odds = pt.stack([centre + v_k for centre, v_k in zip(mean, v, strict=True)])
        named = {"log_odds": build.derived("log_odds", log_odds, "contrast", *_CELL)}

        log_shares = data.log_shares(log_odds.reshape((len(labels), -1)), pt)
        build.dimensions(data.observed_axes)
        build.observed(
            data.table.outcome,
            data.observed,
            "sampled_cell",
            "category",
            title="MvNormal" if data.table.from_estimates else "Multinomial",
            inputs=named,
            log_density=partial(data.survey.log_density, xp=pt),
            draw=data.survey.replicate,
            shortcut=data.log_likelihood(log_shares, pt).sum(),
        )
    return build


def _from_neighbours(
    build: Builder, data: TableData, factor: Factor, tails: Tensor | None
) -> tuple[list[Tensor] | None, Tensor | None]:
    """The spatial part of the areas' effects, and what multiplies the variance of the rest."""
    if data.graph is None:
        return None, tails
    effects, rest = spatial_part(build, data.graph, data.table.axes["area"], factor)
    return effects, rest if tails is None else rest * tails


def _plus(values: list[Value], effects: list[Tensor] | None) -> list[Value]:
    return values if effects is None else [a + b for a, b in zip(values, effects, strict=True)]


def _group_log_odds(build: Builder, data: TableData) -> list[Value]:
    """Each contrast's log-odds over all areas, group × 1: from the totals, or else unknown."""
    table, sample, totals = data.table, data.table.sample, data.table.known_totals
    if totals is not None:
        # Under unequal weights, the model describes people like those who were not sampled.
        alike = shares(sample.effective) * sample.counts.sum(axis=2, keepdims=True)
        totals = totals + (alike - sample.counts).sum(axis=0)
        return list(data.against_reference(np.log(np.maximum(totals, 0.5)))[..., None])

    def prior(name: str, width: float) -> Prior:
        default = {"dist": "Normal", "mu": 0.0, "sigma": width}
        return build.priors.choose(name, "coefficient", default)

    rough = data.against_reference(np.log(sample.effective.sum(axis=0) + 0.5))
    largest, groups = int(table.census.sum(axis=0).argmax()), table.axes["group"]
    intercept = build.random(
        "intercept", prior("intercept", 3.0), "contrast", start=rough[:, largest]
    )
    log_odds = intercept[:, None]
    if len(groups) > 1:
        others, dims = np.delete(np.arange(len(groups)), largest), ("contrast", "other_group")
        build.dimensions({"other_group": groups[others]})
        start = rough[:, others] - rough[:, [largest]]
        effect = build.random("group_effect", prior("group_effect", 2.5), *dims, start=start)
        log_odds = log_odds + effect @ np.eye(len(groups))[others]
    return [log_odds[k][:, None] for k in range(len(rough))]
