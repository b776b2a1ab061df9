"""Whether the areas' own inequality is as the model has it, by drawing the sample again.

An area's inequality comes from its slopes and from the size of its errors. A model that shares
either between the areas is too sure of each one's Gini coefficient.
"""

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Floats, Ints
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import mixture_of
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.blocks import blocks, draws_in, spaced
from saeme_pymc.numerics.groups import membership

_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 4_000_000, 100, 400
_FEWEST_UNITS, _FEWEST_AREAS = 4, 8
_ALARM, _MATTERS = 0.04, 0.03  # for each feature; and a relative error in the usual level

_FAULTS = {
    "level": "the areas' Gini coefficients are on the whole not as the model has them",
    "differences": "the areas' Gini coefficients differ more than the model allows",
    "slopes": "the covariates matter more in some areas than in others",
}


def inequality_check(
    data: UnitData, draws: Draws, rng: np.random.Generator
) -> tuple[dict[str, pd.DataFrame], list[Notice]]:
    """The table of three features of the sample beside their replicates, and any warning."""
    sample, area = data.sample, data.sample.units.area
    weight = np.ones(len(area)) if sample.survey is None else sample.survey.weight
    enough = np.bincount(area, weight > 0) >= _FEWEST_UNITS
    some = spaced(draws, np.clip(_VALUES // len(area), _FEWEST_DRAWS, _MOST_DRAWS))
    if enough.sum() < _FEWEST_AREAS or sample.recorded.mean() <= 0:
        return {}, []
    index = sample.units.matrix @ some["beta"].mean(axis=0)
    index -= (np.bincount(area, index * sample.power) / _at_least(np.bincount(area, sample.power)))[
        area
    ]
    contrasts = membership(area, len(enough)) * (index * sample.power)
    lengths = _at_least(contrasts.power(2).sum(axis=1))

    ginis, slopes = [], []
    for block in blocks(len(some["beta"]), len(area) * len(data.categories.classes)):
        few = draws_in(some, block)
        mixture = mixture_of(data, sample.units, few, np)
        latent = data.likelihood.replicate(mixture, few, rng)
        ginis.append(sample_ginis(data.scale.backward(latent), area, weight)[:, enough])
        mean = mixture.over_classes(mixture.mean, np).mean
        errors = [
            ((y[:, None] - mean) / mixture.spread)[:, 0] for y in (sample.outcome[None], latent)
        ]
        slopes.append(
            np.column_stack([((e @ contrasts.T) ** 2 / lengths).sum(axis=1) for e in errors])
        )
    copies, real = np.vstack(ginis), sample_ginis(sample.recorded[None], area, weight)[:, enough]
    usual, sd = copies.mean(axis=0), _at_least(copies.std(axis=0))
    features = {
        "level": (real.mean(axis=1), copies.mean(axis=1)),
        "differences": tuple(((one - usual) / sd).var(axis=1) for one in (real, copies)),
        "slopes": tuple(np.vstack(slopes).T),
    }
    rows = {
        name: (
            seen.mean() / _at_least(drawn.mean()),
            (np.sum(drawn >= seen) + 0.5) / (len(drawn) + 1),
        )
        for name, (seen, drawn) in features.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["over_model", "p_value"])
    level = table["p_value"]["level"]
    table.loc["level", "p_value"] = 2 * min(level, 1 - level)
    return {"inequality": table.rename_axis("feature")}, _notes(table)


def sample_ginis(outcomes: Floats, area: Ints, weight: Floats) -> Floats:
    """Draws × areas, from draws × units."""
    order = np.lexsort([outcomes, np.broadcast_to(area, outcomes.shape)])
    y, w = np.take_along_axis(outcomes, order, axis=1), weight[order]
    sorted_area, totals = np.sort(area), np.bincount(area, weight)
    below = w.cumsum(axis=1) - w / 2 - (totals.cumsum() - totals)[sorted_area]
    by_area = membership(sorted_area, len(totals)).T
    ranks = 2 * below / _at_least(totals)[sorted_area] - 1
    return (w * y * ranks) @ by_area / _at_least(np.abs((w * y) @ by_area))


def _at_least(values: Floats) -> Floats:
    return np.maximum(values, 1e-150)


def _notes(table: pd.DataFrame) -> list[Notice]:
    fired = table[(table["p_value"] < _ALARM) & ((table["over_model"] - 1).abs() > _MATTERS)]
    if fired.empty:
        return []
    remedy = "Give the areas slopes of their own, as in (1 + x | area), and pass spread=."
    if list(fired.index) == ["level"]:
        remedy = "Try another transform, or other covariates."
    faults = "; and ".join(_FAULTS[name] for name in fired.index)
    text = (
        f"The intervals of inequality are too narrow. In the sample, {faults}: see "
        f"tables['inequality']. {remedy}"
    )
    return [Notice("inequality_too_even", text)]
