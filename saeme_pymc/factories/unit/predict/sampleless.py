"""What is left of a unit-level model without its sample, for a public file to predict with."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.components.effects.effect import Effect, Grouping
from saeme_pymc.components.effects.independent import Independent
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units

if TYPE_CHECKING:
    import xarray as xr

_OF_AREAS = ("tail_factor", "spatial_effect")  # what the areas' effect may need beside its own


def without_sample(
    data: UnitData, posterior: "xr.Dataset", least: int
) -> "tuple[UnitData, xr.Dataset] | None":
    """A level with fewer than ``least`` respondents goes, and is then predicted as a new one.

    A transform, a survey design and covariates with errors all predict from the sample. A spread,
    or any term but an intercept, holds values of it such as a range's ends.
    """
    sample, (own, *others) = data.sample, data.effects
    if data.is_transformed or sample.survey or sample.spread or not data.is_exact:
        return None
    if any(type(effect) is not Independent for effect in others):
        return None
    effects: list[Effect] = [own]
    groups, draws, nobody = {}, needed_draws(data, posterior), np.zeros(0, dtype=np.intp)
    for grouping in (effect.grouping for effect in others):
        kept = sample.respondents(sample.units.groups[grouping.key]) >= least
        if not kept.any():
            return None
        levels = _only_these(grouping.sampled[kept])
        effects.append(Independent(Grouping(grouping.name, levels)))
        groups[grouping.key], draws = Coded(levels, nobody), draws.isel({grouping.dim: kept})
    no_rows = sample.units.take(nobody)
    units = Units(
        no_rows.areas, nobody, no_rows.count, no_rows.matrix, no_rows.categories, groups,
        no_rows.trials,
    )  # fmt: skip
    design = replace(sample.design, ranges=None)  # a range's ends are respondents' own values
    categories = replace(data.categories, design=design)
    public = UnitData(
        sample=Sample(design, units, np.zeros(0), sample.count, sample.labels, sample.trials),
        family=data.family,
        noisy=replace(data.noisy, design=design, error_cov=data.noisy.error_cov[nobody]),
        shares=replace(data.shares, categories=categories),
        effects=tuple(effects),
    )
    return public, draws


def needed_draws(data: UnitData, posterior: "xr.Dataset") -> "xr.Dataset":
    """Those of the effects. The parameters are in every file."""
    names = [*(effect.variable for effect in data.effects), *_OF_AREAS]
    return posterior[[name for name in names if name in posterior]]


def _only_these(levels: pd.Index) -> pd.Index:
    """A selection from an index still holds the labels that were left out, as unused levels."""
    if isinstance(levels, pd.MultiIndex):
        parts = [_only_these(levels.get_level_values(k)) for k in range(levels.nlevels)]
        return pd.MultiIndex.from_arrays(parts)
    return levels.remove_unused_categories() if isinstance(levels, pd.CategoricalIndex) else levels
