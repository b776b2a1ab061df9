"""What a fit says of its smooths, at either level: their curves, and how far they must reach."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.smooth import Smooth
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.blocks import spaced

_STEPS = {1: 100, 2: 40}  # along each covariate, by their number
_MOST_DRAWS = 1000
_MATTERS, _BY_CHANCE = 0.01, 10  # a share of the population, and so many in the sample's size


def shares_outside(effects: Iterable[Effect], matrix: Floats, count: Floats) -> dict[str, float]:
    """By smooth, for a population's rows."""
    return {
        smooth.grouping.name: float(
            np.average(smooth.is_outside(matrix[:, list(smooth.covariates)]), weights=count)
        )
        for smooth in effects
        if isinstance(smooth, Smooth)
    }


def outside_notes(shares: Mapping[str, float], sampled: int) -> list[Notice]:
    """Warn of more than a random sample of that size would leave."""
    return [
        Notice(
            "outside_smooth",
            f"{share:.0%} of the population lies outside the sampled range of {name}. There the "
            "smooth is an extrapolation that the data cannot check, so the intervals may be too "
            "narrow.",
        )
        for name, share in shares.items()
        if share > max(_MATTERS, min(_BY_CHANCE / sampled, 0.2))
    ]


def smooth_tables(
    effects: Iterable[Effect], draws: Draws, outside: Mapping[str, float]
) -> dict[str, pd.DataFrame]:
    """``smooth[x]`` has one on a grid, on the link scale. ``smooths`` has a row for each."""
    smooths = [effect for effect in effects if isinstance(effect, Smooth)]
    tables = {f"smooth[{', '.join(one.names)}]": _on_grid(one, draws) for one in smooths}
    if smooths:
        names = pd.Index([one.grouping.name for one in smooths], name="smooth")
        knots = [len(one.knots) for one in smooths]
        shares = [outside.get(name, np.nan) for name in names]
        tables["smooths"] = pd.DataFrame({"knots": knots, "population_outside": shares}, names)
    return tables


def _on_grid(smooth: Smooth, draws: Draws) -> pd.DataFrame:
    axes = np.linspace(smooth.ends[0], smooth.ends[1], _STEPS[len(smooth.names)]).T
    index = pd.MultiIndex.from_product(list(axes), names=smooth.names)
    points = index.to_frame().to_numpy()
    curves = smooth.curve(points, spaced(draws, _MOST_DRAWS))
    lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
    columns = {"estimate": curves.mean(axis=0), "se": curves.std(axis=0)}
    table = pd.DataFrame(columns, index if index.nlevels > 1 else index.get_level_values(0))
    return table.assign(lower=lower, upper=upper, outside=smooth.is_outside(points))
