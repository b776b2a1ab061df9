"""From the name of a transform to its scale, with its constants estimated from the sample."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar

from saeme_pymc.arrays import Floats
from saeme_pymc.baselines.nested_error import fit_nested_error
from saeme_pymc.components.scales.box_cox import BoxCox
from saeme_pymc.components.scales.log import ShiftedLog
from saeme_pymc.components.scales.normal_scores import normal_scores
from saeme_pymc.components.scales.scale import Scale, Unchanged
from saeme_pymc.errors import InputError, check_choice, listing
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice

ScaleName = Literal["log", "log_shift", "box_cox", "normal_scores"]

_REACH = 2.0  # a prediction may lie this many of the sample's ranges beyond its ends
_POWERS = (-1.0, 2.0)
_LEAST_GAP = 0.02  # between the least value and minus the shift, as a share of the mean's
_TIE_STEPS = 10
_TOP_CODED, _HEAPED = 0.02, 0.08  # the shares of the sample at one value that get a warning


class Constants(NamedTuple):
    """What the user fixed."""

    shift: float | None = None
    power: float | None = None


class Rescaled(NamedTuple):
    """A scale, the sample's outcomes on it, and the warnings."""

    scale: Scale
    latent: Floats
    notes: list[Notice]


def fitted_scale(transform: str | None, sample: Sample, table: Table, given: Constants) -> Rescaled:
    """The shift and the power maximise the nested-error model's restricted likelihood."""
    check_choice("transform", transform, _SCALES)
    fit, takes = _SCALES[transform]
    for name, value in given._asdict().items():
        if value is None:
            continue
        if name not in takes:
            takers = [repr(key) for key, (_, names) in _SCALES.items() if name in names]
            raise InputError(f"{name}= is for the transforms {listing(takers)}. Leave it out.")
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise InputError(f"{name} must be a number, not {value!r}.")
        if not np.isfinite(value):
            raise InputError(f"{name} must be finite, not {value!r}.")
    return fit(sample, table, given)


def is_estimated(transform: str | None, given: Constants) -> bool:
    """Whether another sample would give the scale another shape."""
    learnt: dict[_Fit, float | None] = {
        _log_shift: given.shift,
        _box_cox: given.power,
        _normal_scores: None,
    }
    fit = _SCALES[transform][0]
    return fit in learnt and learnt[fit] is None


def _unchanged(sample: Sample, table: Table, given: Constants) -> Rescaled:
    return Rescaled(Unchanged(), sample.outcome, [])


def _log(sample: Sample, table: Table, given: Constants) -> Rescaled:
    shift = _checked_shift(sample, table, given.shift or 0.0)
    return _smooth(sample, ShiftedLog(shift, *_bounds(sample.outcome)))


def _log_shift(sample: Sample, table: Table, given: Constants) -> Rescaled:
    if given.shift is not None:
        return _log(sample, table, given)
    least, most = _least_shift(sample.outcome), float(np.ptp(sample.outcome))
    unit = _LEAST_GAP * float(sample.outcome.mean() - sample.outcome.min())

    def scale_at(step: float) -> Scale:
        return ShiftedLog(least + unit * float(np.expm1(step)), *_bounds(sample.outcome))

    return _smooth(sample, _most_likely(sample, scale_at, 0, np.log1p(most / unit)))


def _box_cox(sample: Sample, table: Table, given: Constants) -> Rescaled:
    shift = _least_shift(sample.outcome) if given.shift is None else given.shift
    shift = _checked_shift(sample, table, shift)

    def scale_at(power: float) -> Scale:
        return BoxCox(float(power), shift, *_bounds(sample.outcome))

    if given.power is not None:
        return _smooth(sample, scale_at(given.power))
    return _smooth(sample, _most_likely(sample, scale_at, *_POWERS))


def _normal_scores(sample: Sample, table: Table, given: Constants) -> Rescaled:
    y = sample.outcome
    weights = np.ones(len(y)) if sample.survey is None else sample.survey.weight
    scale = normal_scores(y, weights)
    latent = _ties_broken(sample.units, *scale.stretches(y))
    return Rescaled(scale, latent, _top_coding_notes(sample))


_Fit = Callable[[Sample, Table, Constants], Rescaled]
_SCALES: dict[str | None, tuple[_Fit, tuple[str, ...]]] = {
    None: (_unchanged, ()),
    "log": (_log, ("shift",)),
    "log_shift": (_log_shift, ("shift",)),
    "box_cox": (_box_cox, ("shift", "power")),
    "normal_scores": (_normal_scores, ()),
}


def _smooth(sample: Sample, scale: Scale) -> Rescaled:
    notes = _top_coding_notes(sample) or _heaping_notes(sample)
    return Rescaled(scale, scale.forward(sample.outcome), notes)


def _bounds(y: Floats) -> tuple[float, float]:
    """The top and the bottom. An outcome that is never negative in the sample stays so."""
    reach = _REACH * float(np.ptp(y))
    return float(y.max()) + reach, 0.0 if y.min() >= 0 else float(y.min()) - reach


def _least_shift(y: Floats) -> float:
    """The likelihood has no bound as the least value nears zero, so that is kept away."""
    return 0.0 if y.min() > 0 else float(_LEAST_GAP * (y.mean() - y.min()) - y.min())


def _checked_shift(sample: Sample, table: Table, shift: float) -> float:
    column = sample.design.formula.outcome
    table.refuse(
        sample.outcome + shift <= 0,
        f"{column}{' plus the shift' if shift else ''} is zero or negative",
        "It has no logarithm or power. The transforms 'log_shift' and 'box_cox', with no shift= "
        "given, and 'normal_scores' take such values.",
    )
    return float(shift)


def _most_likely(
    sample: Sample, scale_at: Callable[[float], Scale], low: float, high: float
) -> Scale:
    def deviance(value: float) -> float:
        scale = scale_at(value)
        slope = np.exp(scale.log_slope(sample.outcome).mean())
        return _restricted_deviance(sample.units, scale.forward(sample.outcome) / slope)

    found = minimize_scalar(deviance, bounds=(low, high), options={"xatol": 1e-6})
    return scale_at(low if deviance(low) <= found.fun else found.x)


def _restricted_deviance(units: Units, y: Floats) -> float:
    fit = fit_nested_error(units, y)
    (area_var, unit_var), sizes = fit.variances, units.sizes
    volume = len(y) * np.log(unit_var) + np.log1p(sizes * area_var / unit_var).sum()
    return float(volume - np.linalg.slogdet(fit.beta_cov)[1])


def _ties_broken(units: Units, lowest: Floats, highest: Floats) -> Floats:
    """Units that share a value get scores along its stretch, drawn from a nested-error fit.

    One score for them all would pass for precision, and a random order would dilute the slopes.
    """
    latent = (lowest + highest) / 2
    tied = np.flatnonzero(highest > lowest)
    # In an order and with a seed of their own, so that the same sample gives the same model.
    names = units.areas.astype(str).argsort().argsort()[units.area]
    tied = tied[np.lexsort([*units.matrix[tied].T, names[tied], lowest[tied]])]
    rng = np.random.default_rng(0)
    for _ in range(_TIE_STEPS if len(tied) else 0):
        fit = fit_nested_error(units, latent)
        area_var, unit_var = fit.variances
        kept = area_var / (area_var + unit_var / fit.sizes)
        effects = kept * (fit.outcome_means - fit.covariate_means @ fit.beta)
        mean, sd = (units.matrix @ fit.beta + effects[units.area])[tied], np.sqrt(unit_var)
        ends = (lowest[tied] - mean) / sd, (highest[tied] - mean) / sd
        latent[tied] = stats.truncnorm.ppf(rng.random(len(tied)), *ends, mean, sd)
    return np.clip(latent, lowest, highest)


def _top_coding_notes(sample: Sample) -> list[Notice]:
    y = sample.outcome
    at_top = y == y.max()
    if at_top.sum() < 5 or at_top.mean() < _TOP_CODED:
        return []
    return [
        Notice(
            "top_coded",
            f"{sample.design.formula.outcome} seems top-coded: {at_top.mean():.1%} of the sample "
            f"has its highest value, {y.max():,.6g}. Means and measures of inequality then "
            "describe the coded values, and understate the true ones. With "
            "transform='normal_scores', head counts, gaps and medians below that value are not "
            "affected.",
        )
    ]


def _heaping_notes(sample: Sample) -> list[Notice]:
    values, counts = np.unique(sample.outcome, return_counts=True)
    shares, heaps = counts / counts.sum(), counts >= 5
    in_large_heaps = shares[heaps & (shares > _HEAPED / 4)].sum()
    if shares[heaps].max(initial=0) < _HEAPED and in_large_heaps < 0.3:
        return []
    return [
        Notice(
            "heaped",
            f"{sample.design.formula.outcome} is heaped: {shares.max():.1%} of the sample has the "
            f"one value {values[counts.argmax()]:,.6g}. This transform smooths over heaps, so a "
            "head count or a quantile near one may be well off. transform='normal_scores' keeps "
            "them.",
        )
    ]
