"""Direct estimates onto the scale where a baseline is linear, and its predictions back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.area_reader import AreaReader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.notices import Notice
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.results.summary import estimates_table

_NODES, _WEIGHTS = densities.normal_quadrature(41)
_MOST_STEPS = 300
_MANY_ENDS = 0.05
_RUNAWAY = 25  # on the link scale
_TOLERANCE = 1e-6  # in sampling errors


def linked(
    areas: Areas,
    reader: AreaReader,
    transform: Transform,
    law_of: Callable[[Areas], Normal] | None = None,
) -> Areas:
    """The areas with normal direct estimates on the link scale, less any common bias.

    A likelihood that is not normal is linearised over the true means' law, which ``law_of`` gives
    for the estimates so far, until the two agree. That is a Gaussian variational approximation.
    """
    bias, (value, variance, _) = _bias(areas, reader), transform.to_link(areas.estimates)
    working = replace(areas, direct=value - bias, sampling_var=variance)
    if transform.is_normal or law_of is None or not areas.sampled.any():
        return working
    stride, earlier = np.ones(len(value)), np.zeros(len(value))
    for _ in range(_MOST_STEPS):
        law = law_of(working)
        if np.abs(law.mean[areas.sampled]).max() > _RUNAWAY:
            break
        target = transform.linearised(areas.estimates, Normal(law.mean + bias, law.variance))
        moves = [(target.mean - value) / np.sqrt(variance), np.log(target.variance / variance)]
        if np.nanmax(np.abs(moves)) < _TOLERANCE:
            return working
        # An area that swings between two points takes shorter steps.
        swings = (moves[1] * earlier < 0) & (np.abs(moves[1]) > np.abs(earlier) / 2)
        stride, earlier = np.where(swings, stride / 2, np.minimum(1.1 * stride, 1)), moves[1]
        old, new = (1 - stride) / variance, stride / target.variance
        value, variance = (old * value + new * target.mean) / (old + new), 1 / (old + new)
        working = replace(areas, direct=value - bias, sampling_var=variance)
    raise InputError(
        f"The fit on the {transform.name} scale did not settle. That happens when a covariate or "
        "a category sets apart the rates of 0 or of 1. Merge or remove it, or use sae.area_level."
    )


def end_notes(areas: Areas, transform: Transform) -> list[Notice]:
    """Warn if many rates are at an end of their range, and are yet taken as normal."""
    rates = areas.direct[areas.sampled]
    ends = np.mean((rates == 0) | (rates == 1))
    if not (transform.is_rate and transform.is_normal and ends > _MANY_ENDS):
        return []
    return [
        Notice(
            "rates_at_the_ends",
            f"{ends:.0%} of the direct rates are 0 or 1. The {transform.name} transform then "
            "biases the estimates towards that end, and their intervals miss. Use "
            "transform='logit'.",
        )
    ]


def likelihood_gain(
    areas: Areas, working: Areas, reader: AreaReader, transform: Transform, law: Normal
) -> float:
    """What turns the log-likelihood of the linked estimates into that of the direct ones."""
    if transform.is_normal:
        return float(np.sum(transform.to_link(areas.estimates).log_jacobian[areas.sampled]))
    means = law.mean + np.sqrt(law.variance) * _NODES[:, None]
    own = transform.log_density(
        areas.direct, areas.estimates, Normal(means + _bias(areas, reader), 0.0), np
    )
    gain = own - densities.normal(working.direct - means, working.sampling_var, np)
    return float(_WEIGHTS @ gain[:, areas.sampled].sum(axis=1))


def unlinked(
    transform: Transform, law: Normal, mse: Floats, index: pd.Index, reach: Floats | float
) -> pd.DataFrame:
    """The table on the outcome's own scale. An interval reaches so many root MSEs either way.

    An estimate is the mean over the true value's law given the parameters, which takes out the
    bias of transforming back. Its MSE and interval also have the doubt about the parameters.
    """
    centre = transform.from_link(law.mean)

    def moves(variance: Floats) -> Floats:
        return transform.from_link(law.mean + np.sqrt(variance) * _NODES[:, None]) - centre

    correction = _WEIGHTS @ moves(law.variance)
    estimate, se = centre + correction, np.sqrt(_WEIGHTS @ (moves(mse) - correction) ** 2)
    half = reach * np.sqrt(mse)
    lower, upper = transform.from_link(law.mean - half), transform.from_link(law.mean + half)
    return estimates_table(
        index, estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate)
    )


def _bias(areas: Areas, reader: AreaReader) -> Floats | float:
    if reader.bias is None or areas.bias_scale is None:
        return 0.0
    return reader.bias.mean * areas.bias_scale
