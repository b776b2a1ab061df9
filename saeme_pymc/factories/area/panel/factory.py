"""``area_level`` with ``time=``: it joins the data, the hierarchy and the hook."""

from dataclasses import fields, replace

from saeme_pymc.building.priors import Priors
from saeme_pymc.components.covariates.over_time import series_of
from saeme_pymc.components.effects.temporal import Dynamics
from saeme_pymc.errors import plural
from saeme_pymc.factories.area.blueprint import area_blueprint
from saeme_pymc.factories.area.data import AreaData
from saeme_pymc.factories.area.panel.data import PanelData, check_panel
from saeme_pymc.factories.area.panel.hierarchy import hierarchy
from saeme_pymc.factories.area.panel.predict import PanelHook
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.notices import Notice


def panel_model(rows: AreaData, dynamics: Dynamics, priors: Priors, notes: list[Notice]) -> Model:
    """The model for rows that have been read, and are areas in periods."""
    parts = {field.name: getattr(rows, field.name) for field in fields(rows)}
    data = PanelData(**parts, dynamics=dynamics, series=series_of(rows.covariates))
    check_panel(data, priors.is_paper)
    method = "Bayesian Rao–Yu model" + (" with noisy covariates" if data.areas.noisy else "")
    plain = area_blueprint(method, PanelHook(data), priors, notes, data.series.describe(data.areas))
    panel, latent = data.panel, sum(effect.latent_per_level for effect in data.effects)
    per_cell = 1 + data.keeps_means * (2 + 3 * len(data.areas.noisy))
    blueprint = replace(
        plain,
        hierarchy=_described(data, plain.hierarchy),
        parameters=(*plain.parameters[:2], *dynamics.parameters, *plain.parameters[2:]),
        numbers_per_draw=per_cell * panel.grid.size + (1 + latent) * len(panel.areas),
        correlated=not (latent or data.keeps_means or data.effects[1:]),
    )
    build = hierarchy(data, priors)
    return finished(build.model, blueprint, build.shortcuts)


def _described(data: PanelData, plain: list[str]) -> list[str]:
    """The lines of a single period, with those about time."""
    panel, (_, likelihood, *rest) = data.panel, plain
    periods, count = panel.periods, len(panel.periods.labels)
    errors = "independent between periods"
    if panel.correlation is not None:
        mean = panel.correlation.diagonal(1).mean()
        errors = f"correlated between periods, by {mean:.2f} on average from one to the next"
    return [
        f"{plural(len(panel.areas), 'area')} by {panel.areas.name}, in {count} periods by "
        f"{periods.labels.name}, from {periods.text(0)} to {periods.text(count - 1)} in "
        f"{periods.times[-1]:.4g} steps",
        f"{plural(len(panel.area), 'row')}, {data.areas.sampled.sum():,} with a direct estimate",
        likelihood,
        f"an area's sampling errors are {errors}",
        *rest,
        f"drift ~ {data.dynamics.describe()}",
    ]
