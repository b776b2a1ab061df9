"""The covariance of a method's estimates with the yardstick, under the survey's design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.checks.scores.placed import Placed, have_one_statistic, matches
from saeme_pymc.checks.scores.yardstick import Yardstick, yardstick_of
from saeme_pymc.results.lineup import places_in
from saeme_pymc.results.response import Benchmarks, Pull

# A target from elsewhere lies about one standard error from the survey's figure, or further.
_FROM_THE_SURVEY = 0.25  # the mean square of that distance

_ADD_DIRECT = "Add baselines.direct, with the survey's design, to the comparison."


class Unscored(Exception):
    """Why a method has no score."""


class OtherSample(Unscored):
    """The results cannot be shown to come from one survey, so that none can be advised."""


def covariance_of(
    part: Placed, estimate: Floats, yardstick: Yardstick, everyone: Sequence[Placed]
) -> Floats:
    """By row."""
    response, found = part.response, np.zeros(len(part.index))
    slope = np.nan_to_num(part.by_row(response.slope))
    if slope.any():
        found += slope * _of_direct(part, yardstick, everyone)
    if response.pulls:
        found += _of_pulls(part, response.pulls, yardstick)
    if response.period_slopes is not None:
        found += _of_other_periods(part, response.period_slopes, yardstick, everyone)
    if response.benchmarks is not None:
        found += _of_targets(part.index, response.benchmarks, estimate, yardstick)
    return found


def _of_direct(part: Placed, yardstick: Yardstick, everyone: Sequence[Placed]) -> Floats:
    """Its own direct estimates may be weighted otherwise than the yardstick's."""
    if yardstick.is_same(part.direct):
        return yardstick.variance
    for source in [p for p in (part, *everyone) if p.has_values and yardstick.units is not None]:
        units, row = source.units, source.unit_rows + 1
        assert units.value is not None
        for weight in (units.weight, np.ones(len(row))):
            amount = np.bincount(row, weight * units.size, len(part.index) + 1)
            share = weight / np.where(amount > 0, amount, np.inf)[row]
            direct = np.bincount(row, share * units.value, len(amount))
            if yardstick.agree(part.direct, np.where(amount > 0, direct, np.nan)[1:]):
                return _of_pulls(source, [Pull(share, units.value, units.size)], yardstick)
    raise OtherSample(
        f"{part.name} rests on other direct estimates than the rest, so they come from different "
        f"samples or designs. Fit them all to one sample. {_ADD_DIRECT}"
    )


def _of_pulls(part: Placed, pulls: Sequence[Pull], yardstick: Yardstick) -> Floats:
    design = yardstick.units
    if design is None:
        raise Unscored(f"No result here has the units' direct estimates. {_ADD_DIRECT}")
    unseen, place = yardstick.unseen * yardstick.variance, matches(part, design.source)
    if place is None and part.has_values and yardstick.is_same(part.direct):
        # Its rows are tallies of the same units, so its own design serves as far as it goes.
        own = yardstick_of([part])
        assert own.units is not None
        design, place = own.units, np.arange(len(part.unit_rows))
        unseen = yardstick.variance - np.nan_to_num(own.variance)
    if place is None:
        raise OtherSample(
            f"{part.name} and {design.source.name} come from different samples. Fit them to the "
            "same table, with its rows in one order or with its index kept."
        )
    if not have_one_statistic(part, design.source, place):
        raise OtherSample(
            f"{part.name} and {design.source.name} count the same units differently. Give them one "
            "poverty line, and the same household sizes."
        )
    found = np.sum([design.covariance(part, place, pull) for pull in pulls], axis=0)
    # What the units' design does not show of the variance moves every weighted mean alike.
    slope = part.response.by_row(np.sum([pull.weight * pull.size for pull in pulls], axis=0))
    return found + part.by_row(slope, 0) * np.nan_to_num(unseen)


def _of_other_periods(
    part: Placed, slopes: pd.DataFrame, yardstick: Yardstick, everyone: Sequence[Placed]
) -> Floats:
    """A model that takes a panel's periods as independent follows the errors that they share."""
    for source in everyone:
        if (known := source.response.period_correlation) is not None:
            known = known.reindex(columns=slopes.columns)
            correlation = source.by_row(known.to_numpy(float))
            se = pd.Series(np.sqrt(yardstick.variance), part.index)
            grid = se.unstack(-1).reindex(index=part.index.droplevel(-1), columns=slopes.columns)
            products = part.by_row(slopes.to_numpy(float)) * correlation * grid.to_numpy(float)
            return np.nansum(products, axis=1) * se.to_numpy()
    return np.zeros(len(part.index))


def _of_targets(
    index: pd.Index, targets: Benchmarks, estimate: Floats, yardstick: Yardstick
) -> Floats:
    """A target that is the survey's own figure carries each row's share of its error."""
    place, found = places_in(targets.index, index), np.zeros(len(index) + 1)
    direct, variance = yardstick.direct[place], np.nan_to_num(yardstick.variance[place])
    own = np.where(np.isnan(direct), estimate[place], direct)
    gap = np.bincount(targets.region, targets.share * own)[targets.region] - targets.target
    spread = np.bincount(targets.region, targets.share**2 * variance)[targets.region]
    moved = (spread > 0) & (targets.slope != 0)
    if moved.any() and np.mean(gap[moved] ** 2 / spread[moved]) < _FROM_THE_SURVEY:
        found[place] = targets.slope * targets.share * variance
    return found[:-1]
