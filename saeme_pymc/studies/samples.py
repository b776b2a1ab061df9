"""Repeated samples from a user's population, under the user's design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, announce, check_whole, counted, listing
from saeme_pymc.inputs.cells import names_of, row_number_notes
from saeme_pymc.inputs.groupings import Coded, coded, read_grouping
from saeme_pymc.inputs.labels import locate
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.results.categories import crossed_with
from saeme_pymc.studies.selection import select
from saeme_pymc.studies.simulation import SIZES, Trial

Size: TypeAlias = int | float | pd.Series
Columns: TypeAlias = str | Sequence[str]


@dataclass(frozen=True)
class _Design:
    size: Size
    strata: Columns | None
    cluster: str | None
    within: int | float | None
    chance: str | None
    cluster_chance: str | float | None


def repeated_samples(
    population: pd.DataFrame,
    *,
    outcome: str,
    area: str,
    size: int | float | pd.Series,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    within: int | float | None = None,
    chance: str | None = None,
    cluster_chance: str | float | None = None,
    by: str | Sequence[str] | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    groups: str | None = None,
) -> Callable[..., Trial]:
    """A ``draw`` for ``run``: samples from your own population, by default simple within areas.

    A scenario may replace any argument from ``size`` to ``cluster_chance``.

    Parameters
    ----------
    population
        One row for each unit, with the outcome known for all, such as a past census.
    outcome, area
        The columns of the outcome and of the area labels.
    size
        The units to draw in each stratum, or with ``cluster`` the clusters: a number, a
        fraction, or a Series by stratum. A smaller stratum is taken whole.
    strata
        The columns within which the sample is drawn. By default the area; ``[]`` is none.
    cluster, within
        The column of first-stage units, and the number or fraction of units to draw in each
        (by default all). A cluster that lies in two strata counts as two.
    chance
        A column to which a unit's probability is proportional, within its stratum or cluster.
    cluster_chance
        A column to whose sum a cluster's probability is proportional; 1 for its number of units.
    by
        The columns by which the truth is taken, as in ``poststratify``. By default the area.
    trials, exposure
        A column by whose sum the outcome's sum is divided. Without one, the truth is the mean.
    groups
        A column that sorts the areas or cells into kinds, which are scored apart.

    Returns
    -------
    Callable
        ``draw(rng)``, whose sample gains ``weight``, the exact inverse probability. With
        ``strata`` or ``cluster`` it gains ``stratum`` and ``stratum_size``, the number of
        first-stage units there, and with ``cluster`` also ``cluster_size``.

    References
    ----------
    Goodman and Kish (1950). Controlled selection: a technique in probability sampling. Journal of
    the American Statistical Association 45, 350–372.

    Examples
    --------
    >>> import numpy as np
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> draw = sae.studies.repeated_samples(
    ...     schools, outcome="score", area="county", strata="level", size=50, chance="score"
    ... )
    >>> len(draw(np.random.default_rng(1)).data)
    150
    """
    table = table_of(population, "population", area)
    if trials is not None and exposure is not None:
        raise InputError("Pass trials or exposure, not both.")
    domains = _grouping(table, by, "by")
    truth = _truth(table, domains, outcome, exposure if trials is None else trials)
    kinds = None if groups is None else _kinds(table, domains, groups)
    if kinds is not None:  # a domain may have a row for each category
        kinds = np.repeat(kinds, len(truth) // len(kinds)).tolist()
    design = _Design(size, strata, cluster, within, chance, cluster_chance)
    _check_free(table, ["weight"])
    return partial(_trial, table, Trial(None, truth, groups=kinds), design)


def _grouping(table: Table, columns: Columns | None, argument: str) -> Coded:
    if columns is None:
        assert table.area is not None
        return coded(table, table.area)
    if names := names_of(columns, argument):
        return read_grouping(table, names)
    return Coded(pd.Index(["all"], name="whole"), np.zeros(len(table.frame), dtype=np.intp))


def _truth(table: Table, domains: Coded, outcome: str, out_of: str | None) -> pd.Series:
    values = table.column(outcome)
    is_text = pd.to_numeric(values.astype(object).dropna(), errors="coerce").isna().all()
    if out_of is None and (is_text or isinstance(values.dtype, pd.CategoricalDtype)):
        return _shares(coded(table, outcome), domains)
    amounts = None if out_of is None else table.amounts(out_of, "It is what a count is out of.")
    below = np.bincount(domains.codes, amounts)
    if (below == 0).any():
        raise InputError(
            f"{out_of} is zero throughout {counted(domains.levels[below == 0], 'group')}, so there "
            "is no true ratio. Remove those rows."
        )
    return pd.Series(np.bincount(domains.codes, table.numbers(outcome)) / below, domains.levels)


def _shares(categories: Coded, domains: Coded) -> pd.Series:
    """It keeps each row's size, so that a table's counts can be scored as shares."""
    layout = crossed_with(domains.levels, categories.levels, over_time=False)
    counts = np.bincount(layout.rows[domains.codes, categories.codes], minlength=layout.rows.size)
    sizes = layout.repeated(np.bincount(domains.codes))
    truth = pd.Series(counts / sizes, layout.index)
    truth.attrs[SIZES] = sizes.tolist()
    return truth


def _kinds(table: Table, domains: Coded, column: str) -> list[str]:
    by_domain = table.labels(column).groupby(domains.codes)
    mixed = (by_domain.nunique() > 1).to_numpy()
    if mixed.any():
        raise InputError(
            f"{column} varies within {counted(domains.levels[mixed], 'group')}, so it cannot sort "
            "them into kinds. Add it to by."
        )
    return [str(kind) for kind in by_domain.first()]


def _trial(
    table: Table, known: Trial, design: _Design, rng: np.random.Generator, **scenario: Any
) -> Trial:
    allowed = [field.name for field in fields(design)]
    if strays := [name for name in scenario if name not in allowed]:
        raise InputError(f"A scenario may set {listing(allowed, 10)}, but not {listing(strays)}.")
    return replace(known, data=_sample(table, replace(design, **scenario), rng))


def _sample(table: Table, design: _Design, rng: np.random.Generator) -> pd.DataFrame:
    _check_stages(design)
    strata = _grouping(table, design.strata, "strata")
    chance = _measure(table, design.chance)
    columns: dict[str, Floats | Ints]
    if design.cluster is None:
        first_stage = np.bincount(strata.codes)
        wanted = _wanted(design.size, first_stage, strata.levels)
        drawn, weights = select(strata.codes, wanted, chance, rng)
        columns = {"weight": weights}
    else:
        labels = coded(table, design.cluster)
        clusters = pd.factorize(strata.codes * len(labels.levels) + labels.codes)[0]
        stratum_of = np.empty(clusters.max() + 1, dtype=np.intp)
        stratum_of[clusters] = strata.codes
        first_stage, units = np.bincount(stratum_of), np.bincount(clusters)
        wanted = _wanted(design.size, first_stage, strata.levels)
        measure = _measure(table, design.cluster_chance)
        summed = None if measure is None else np.bincount(clusters, measure)
        first = select(stratum_of, wanted, summed, rng)
        inside = units if design.within is None else _number("within", design.within, units)
        second = select(clusters, inside, chance, rng)
        drawn = first.drawn[clusters] & second.drawn
        columns = {"weight": first.weights[clusters] * second.weights}
        columns["cluster_size"] = units[clusters]
    if design.strata is not None or design.cluster is not None:
        columns["stratum_size"] = first_stage[strata.codes]
        if strata.levels.names != ["stratum"]:
            columns["stratum"] = strata.codes
    _check_free(table, list(columns))
    return table.frame[drawn].assign(**{name: each[drawn] for name, each in columns.items()})


def _check_stages(design: _Design) -> None:
    if design.cluster is None:
        if design.within is not None or design.cluster_chance is not None:
            raise InputError("within and cluster_chance are for two stages. Pass cluster too.")
    elif design.chance is not None and design.within is None:
        raise InputError(
            "chance has no effect when clusters are taken whole. Pass within, or cluster_chance."
        )


def _check_free(table: Table, columns: Sequence[str]) -> None:
    for name in columns:
        if table.has(name):
            raise InputError(f"population has a column {name}, which the samples need. Rename it.")


def _measure(table: Table, source: str | float | None) -> Floats | None:
    if source is None:
        return None
    return table.positive(source, "Every unit needs some chance of being drawn.")


def _wanted(size: Size, available: Ints, strata: pd.Index) -> Ints:
    if not isinstance(size, pd.Series):
        return _number("size", size, available)
    if strata.nlevels > 1 and set(size.index.names) == set(strata.names):
        size = size.reorder_levels(strata.names)
    if size.index.has_duplicates:
        raise InputError("size has several values for one label. Give each stratum one.")
    sizes = size.to_numpy()[locate(strata, size.index, "population", "size", "group", "Add them.")]
    announce(row_number_notes(size=size))
    if not ((sizes >= 0) & (sizes % 1 == 0)).all():
        raise InputError("A Series of sizes must hold whole numbers of units, not fractions.")
    return np.minimum(sizes, available).astype(np.intp)


def _number(argument: str, size: int | float, available: Ints) -> Ints:
    if isinstance(size, float) and 0 < size < 1:
        return np.maximum(np.round(size * available), 1).astype(np.intp)
    check_whole(argument, size)
    return np.minimum(size, available).astype(np.intp)
