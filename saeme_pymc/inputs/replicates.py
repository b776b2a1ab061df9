"""A survey's replicate weights, and the scale that turns their spread into a variance."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, check_choice, counted, listing
from saeme_pymc.inputs.survey import SurveyColumns
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice

Scheme = Literal["jackknife", "brr", "fay", "bootstrap", "successive_differences"]
Centre = Literal["estimate", "replicate_mean"]

_ROWS_CHECKED = 2000
_JACKKNIFE_SCALE = 0.4  # a jackknife's scales are at least a half, less a population correction


@dataclass(frozen=True)
class ReplicateOptions:
    """The keywords of ``direct`` that describe the replicates."""

    replicates: Sequence[str] | str | None
    replicate_scale: float | Sequence[float] | None
    replicate_scheme: Scheme | None
    fay_rho: float | None
    replicate_centre: Centre


@dataclass(frozen=True)
class Replicates:
    """Full weights, of which calibration may have made some negative."""

    columns: list[np.ndarray]  # the table's own arrays: a copy of them all would be large
    scale: Floats  # of each column
    about_estimate: bool  # or else about the replicates' mean
    barely_differ: bool  # from the full sample, as a jackknife's do
    notes: list[Notice]

    def factors(self, rows: Ints, weights: Floats) -> Floats:
        """What each replicate, on a new last axis, multiplies the weights of these rows by."""
        return np.divide(_at(self.columns, rows), weights[rows][..., None], order="C")


def read_replicates(
    table: Table, weight: str | None, survey: SurveyColumns, options: ReplicateOptions
) -> Replicates | None:
    """The replicates, if there are any, checked against the weights that they vary."""
    check_choice("replicate_scheme", options.replicate_scheme, (None, *get_args(Scheme)))
    check_choice("replicate_centre", options.replicate_centre, get_args(Centre))
    if (options.fay_rho is None) == (options.replicate_scheme == "fay"):
        raise InputError(
            "replicate_scheme='fay' and fay_rho go together. fay_rho is the factor of the half "
            "that a replicate weights down, such as 0.5."
        )
    if options.replicates is None:
        if options.replicate_scale is not None or options.replicate_scheme is not None:
            raise InputError("A scale or scheme needs the replicate weights. Pass replicates=.")
        return None
    if weight is None:
        raise InputError("Replicates need the full sample's weights too. Pass weight=.")
    if (options.replicate_scale is None) == (options.replicate_scheme is None):
        raise InputError(
            "With replicates, pass exactly one of replicate_scale and replicate_scheme, as the "
            f"survey's documentation gives it. The schemes are {listing(get_args(Scheme))}."
        )
    names = _names(table, options.replicates, weight)
    columns = [_column(table, name) for name in names]
    positive = np.flatnonzero(survey.weight)
    rows = positive[np.linspace(0, len(positive) - 1, min(len(positive), _ROWS_CHECKED), dtype=int)]
    some, own = _at(columns, rows), survey.weight[rows]
    _refuse_other_weights(some, own, pd.Index(names), weight)

    if options.replicate_scheme is None:
        scale = _given_scale(options.replicate_scale, len(names))
    else:
        scale = _SCALES[options.replicate_scheme](columns, survey, options) * np.ones(len(names))
    notes = _mismatch_notes(some / own[:, None], scale, weight)
    if len(positive) < len(survey.weight):
        outside = np.flatnonzero(survey.weight == 0)
        if any(column[outside].any() for column in columns):
            notes.append(
                Notice(
                    "replicates_without_weight",
                    f"Some rows whose {weight} is zero have replicate weights that are not. They "
                    "were left out of the replicates too.",
                )
            )
    barely_differ = options.replicate_scheme == "jackknife" or np.median(scale) >= _JACKKNIFE_SCALE
    about_estimate = options.replicate_centre == "estimate"
    return Replicates(columns, scale, about_estimate, bool(barely_differ), notes)


def _at(columns: list[np.ndarray], rows: Ints) -> Floats:
    return np.moveaxis(np.array([column.take(rows) for column in columns], dtype=float), 0, -1)


def _names(table: Table, given: Sequence[str] | str, weight: str) -> list[str]:
    if isinstance(given, str):
        try:
            names = [name for name in table.frame.columns if re.fullmatch(given, str(name))]
        except re.error as error:
            raise InputError(
                f"replicates={given!r} is not a regular expression: {error}."
            ) from None
    elif isinstance(given, Sequence | pd.Index) or np.ndim(given) == 1:
        names = list(given)
    else:
        raise InputError(
            f"replicates must name columns of {table.name}, and not be a {type(given).__name__}."
        )
    if len(names) < 2:
        raise InputError(
            f"replicates={given!r} names fewer than two columns of {table.name}. Pass a list of "
            "them, or a regular expression for their whole names, such as 'PWGTP[0-9]+'."
        )
    for name in names:
        table.column(name)
    named = pd.Index([weight, *names])
    if named.has_duplicates:
        raise InputError(
            f"replicates repeats {listing(named[named.duplicated()].unique())}. Name each "
            f"replicate once, and leave out {weight} itself."
        )
    return names


def _column(table: Table, name: str) -> np.ndarray:
    values = table.column(name).to_numpy()
    if values.dtype.kind in "iuf" and np.isfinite(values.sum()):
        return values
    return table.numbers(name)


def _refuse_other_weights(some: Floats, own: Floats, names: pd.Index, weight: str) -> None:
    """Over the replicates, a row's full weights average to about its own weight."""
    average = some.mean(axis=1)
    if np.abs(average - 1).mean() < np.abs(average - own).mean() / 2 - 1e-9:
        raise InputError(
            f"The replicates ({listing(names, 3)}) average about 1 whatever {weight} is, so they "
            f"are multipliers. Full weights are expected: multiply each by {weight}."
        )
    ratios = some.sum(axis=0) / own.sum()
    strays = ratios > 20
    if strays.any() or not 0.5 < ratios.mean() < 2:
        raise InputError(
            f"The replicates are not on the scale of {weight}, in "
            f"{counted(names[strays] if strays.any() else names, 'column')}. Pass the replicates "
            "of that weight, in its units."
        )


def _mismatch_notes(factors: Floats, scale: Floats, weight: str) -> list[Notice]:
    if np.median(np.abs(factors.mean(axis=1) - 1)) > 0.05 + 1.5 / np.sqrt(len(scale)):
        return [
            Notice(
                "replicates_mismatch",
                f"A row's replicate weights do not average to its {weight}, so the standard errors "
                "are likely to be wrong. Check that they are the replicates of that weight.",
            )
        ]
    # Under every scheme this is 1, less any finite-population correction.
    spread = (factors - 1) ** 2 @ scale
    varied = spread[spread > 1e-9]
    if not len(varied):
        raise InputError(f"Every replicate equals {weight}. Pass the survey's replicate weights.")
    typical = float(np.median(varied))
    if 0.6 < typical < 1.7:
        return []
    return [
        Notice(
            "replicates_mismatch",
            f"The replicate weights and their scale do not seem to belong together: the variances "
            f"are about {typical:.2g} times what such weights usually give. Unless a "
            "finite-population correction explains that, check the scheme or the scale.",
        )
    ]


def _given_scale(given: object, count: int) -> Floats:
    scale = np.asarray(given)
    if scale.dtype.kind not in "iuf" or scale.shape not in ((), (count,)):
        raise InputError(
            f"replicate_scale must be one number, or one for each of the {count} replicates. "
            "A scheme's name goes in replicate_scheme."
        )
    if not (np.isfinite(scale) & (scale >= 0)).all() or not scale.any():
        raise InputError("replicate_scale must be positive and finite, such as 4 / 80.")
    return scale * np.ones(count)


def _jackknife(columns: list[np.ndarray], survey: SurveyColumns, _: ReplicateOptions) -> Floats:
    """(m − 1) / m for the m replicates of a stratum, or 1 for a stratum's only replicate."""
    sampled, count = survey.weight > 0, len(columns)
    strata = [np.unique(survey.stratum[(column == 0) & sampled]) for column in columns]
    if not all(len(found) for found in strata):
        raise InputError(
            "Each jackknife replicate gives some rows a weight of zero, but not all of these do. "
            "Pass the whole survey, or else replicate_scale."
        )
    # A stratified jackknife changes one stratum at a time.
    untouched = np.isclose(columns[0], survey.weight, rtol=1e-6, atol=0)[sampled].any()
    if any(len(found) > 1 for found in strata) or len(survey.stratum_labels) == 1:
        if untouched:
            raise InputError(
                "These jackknife replicates leave some weights as they were, so their scales "
                "depend on the strata. Pass the strata= that they were made in, or else "
                "replicate_scale."
            )
        return np.full(count, (count - 1) / count)
    stratum = np.concatenate(strata)
    others = np.flatnonzero(sampled & (survey.stratum != stratum[0]))
    growth = columns[0][others].sum() / survey.weight[others].sum()
    if not untouched and np.isclose(growth, count / (count - 1), rtol=1e-4):
        return np.full(count, (count - 1) / count)  # they were made without the strata
    peers = np.bincount(stratum)[stratum]
    return np.where(peers > 1, (peers - 1) / peers, 1.0)


def _fay(columns: list[np.ndarray], _: SurveyColumns, options: ReplicateOptions) -> float:
    rho = options.fay_rho
    if isinstance(rho, bool) or not isinstance(rho, int | float) or not 0 <= rho < 1:
        raise InputError(f"fay_rho must be at least 0 and below 1, such as 0.5, not {rho!r}.")
    return 1 / (len(columns) * (1 - rho) ** 2)


_SCALES: dict[
    Scheme, Callable[[list[np.ndarray], SurveyColumns, ReplicateOptions], Floats | float]
] = {
    "jackknife": _jackknife,
    "brr": lambda columns, *_: 1 / len(columns),
    "fay": _fay,
    "bootstrap": lambda columns, *_: 1 / (len(columns) - 1),
    "successive_differences": lambda columns, *_: 4 / len(columns),
}
