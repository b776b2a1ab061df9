"""The responses that estimators of one kind share: of units, of areas and of tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.cross_table import CrossTable, shares
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.groups import crossed
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.results.response import Pull, Response, Surveyed


def surveyed_in(sample: Sample, row: Ints) -> Surveyed:
    """Without a design, the units are taken as drawn at random within their areas."""
    survey, units = sample.survey, sample.units
    each = np.arange(len(row))
    second_stage = None
    if survey is not None and survey.sizes_were_given and survey.cluster_size is not None:
        second_stage = np.bincount(survey.primary, units.size)[survey.primary] / survey.cluster_size
    return Surveyed(
        key=each if sample.keys is None else sample.keys,
        outcome=sample.recorded,
        row=row,
        value=sample.recorded,
        size=units.size,
        weight=np.ones(len(row)) if survey is None else survey.weight,
        cluster=each if survey is None else survey.primary,
        stratum=units.area if survey is None else survey.stratum,
        second_stage=second_stage,
    )


def response_of_units(
    sample: Sample,
    groups: Coded,
    columns: Mapping[str, Floats | Ints],
    sizes: Floats | None,
    pulls: Sequence[Pull],
) -> Response:
    """``columns`` has the groups' direct estimates, if any, and ``sizes`` their denominators."""
    rows = len(groups.levels)
    direct, se = (columns.get(name, np.full(rows, np.nan)) for name in ("direct", "direct_se"))
    return Response(
        groups.levels,
        np.asarray(direct, float),
        np.asarray(se, float) ** 2,
        slope=np.zeros(rows),
        units=surveyed_in(sample, groups.codes),
        pulls=tuple(pulls),
        sizes=sizes,
    )


def response_of_areas(
    areas: Areas, transform: Transform, posterior: Normal, correlation: Floats | None = None
) -> Response:
    """For a best predictor, with the variance and the periods' ``correlation`` of its errors.

    Under its model the error is uncorrelated with the data, and so Cov(t, y) = E(t − θ)². That
    over the variance which the model gives y is the slope, whether or not the model is right.
    """
    direct, (estimate, variance) = areas.estimates, posterior
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = transform.steady_variance(direct, estimate, np.sqrt(variance))
        per_unit = np.where(expected > 0, 1 / expected, 0)
        if transform.is_normal:  # on the link scale, whose own slope is that at y
            at_direct = transform.steady_variance(direct, direct.value, np.zeros(len(estimate)))
            per_unit *= np.where(at_direct > 0, np.sqrt(expected / at_direct), 1)
    per_unit = np.where(areas.sampled, np.nan_to_num(per_unit), 0)
    known = slopes = None
    if (panel := areas.panel) is not None and panel.correlation is not None:
        known = pd.DataFrame(panel.correlation[panel.period], areas.index, panel.periods.labels)
    elif panel is not None and correlation is not None:
        se, others = np.sqrt(variance), panel.grid.T[panel.area]
        across = correlation * se[:, None] * np.append(se * per_unit, 0)[others]
        across[np.arange(len(across)), panel.period] = 0
        slopes = pd.DataFrame(np.nan_to_num(across), areas.index, panel.periods.labels)
    return Response(
        areas.index,
        areas.direct,
        areas.sampling_var,
        variance * per_unit,
        period_correlation=known,
        period_slopes=slopes,
    )


def response_of_table(table: CrossTable, slope: Floats) -> Response:
    """A cell's direct estimate is its weighted share of its area and group, times their census."""
    sample, census = table.sample, table.census[..., None]
    share, total = shares(sample.weighted), sample.weighted.sum(axis=2, keepdims=True)
    own, mixed, whole = _cluster_squares(table)
    unsampled = 1 - sample.counts.sum(axis=2, keepdims=True) / np.maximum(census, 1e-100)
    rest = total**2 - whole  # which corrects for the share being estimated
    variance = (own - 2 * share * mixed + share**2 * whole).clip(min=0) * unsampled.clip(min=0)
    variance *= census**2 / np.where(rest > 1e-9 * total**2, rest, np.nan)
    direct = np.where((total > 0) & table.allowed, share * census, np.nan)
    return Response(table.index, direct.ravel(), variance.ravel(), slope.ravel())


def _cluster_squares(table: CrossTable) -> tuple[Floats, Floats, Floats]:
    """ΣT², ΣTW and ΣW², for a cluster's weight T in a cell and W in that cell's area and group."""
    squared = table.sample.squared
    if table.clustered is None:
        return squared, squared, squared.sum(axis=2, keepdims=True)
    _, (cells, number, weight, _), cluster = table.clustered
    home = cells // squared.shape[2]
    piece, first = crossed(cluster, home)
    in_cell = sparse.csr_array((number * weight, (piece, cells)), (len(first), squared.size))
    in_group = in_cell.sum(axis=1)
    whole = np.bincount(home[first], in_group**2, table.census.size)
    own, mixed = (in_cell * in_cell).sum(axis=0), in_group @ in_cell
    return (
        own.reshape(squared.shape),
        mixed.reshape(squared.shape),
        whole.reshape(*table.census.shape, 1),
    )
