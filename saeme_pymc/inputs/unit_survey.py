"""The design of a sample of units, as a unit-level model uses it."""

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.groupings import Coded, read_grouping
from saeme_pymc.inputs.sampling_design import Design
from saeme_pymc.inputs.survey import read_survey_columns
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import distinct_rows, parents_of
from saeme_pymc.records import record

CLUSTER = "cluster"  # the name of the clusters' effect
_MANY_AREAS = 4


@record("unit_survey")
class Survey:
    """A value for each sampled unit."""

    weight: Floats
    stratum: Ints
    primary: Ints  # its cluster, or itself without clusters
    cluster_size: Floats | None  # the units or trials of its cluster in the population
    sizes_were_given: bool


def read_survey(
    table: Table, units: Units, names: Design
) -> tuple[Survey, Coded | None, list[Notice]]:
    """The design, the clusters if any holds several units or trials, and the warnings."""
    columns = read_survey_columns(table, names.weight, names.strata, names.cluster)
    clusters, sizes, notes = None, None, list(columns.notes)
    if names.cluster is None and names.cluster_size is not None:
        raise InputError("cluster_size needs cluster=, the column that names the clusters.")
    if names.cluster is not None:
        clusters = _clusters(table, units, names.cluster, names.strata, columns.stratum)
        sizes = np.bincount(clusters.codes, units.size)[clusters.codes]
        if names.cluster_size is not None:
            sizes = _given_sizes(table, names.cluster_size, sizes)
        notes += _cluster_notes(units, clusters, names.cluster)
        if len(clusters.levels) == len(units.area) and units.trials is None:
            clusters = None
    given = names.cluster_size is not None
    return Survey(columns.weight, columns.stratum, columns.cluster, sizes, given), clusters, notes


def _clusters(table: Table, units: Units, cluster: str, strata: str | None, stratum: Ints) -> Coded:
    twins = [name for name in (CLUSTER, cluster) if name in units.groups]
    if twins or cluster == table.area:
        raise InputError(
            f"cluster={cluster!r} adds an effect called {CLUSTER}, which the model already has as "
            f"{listing(twins) or 'the area'}. Leave one out, or rename the column."
        )
    clusters = read_grouping(table, [cluster])
    if strata is not None and parents_of(clusters.codes, stratum) is None:
        clusters = read_grouping(table, [strata, cluster])
    if len(clusters.levels) < 2:
        raise InputError(f"{cluster} has one cluster, so no variance can be estimated. Check it.")
    return clusters


def _given_sizes(table: Table, source: str | float, sampled: Floats) -> Floats:
    meaning = "It is the size of a unit's cluster in the population, with the sampled part."
    sizes = table.positive(source, meaning)
    if isinstance(source, str):
        table.refuse(sizes < sampled, f"{source} is below the cluster's sample", meaning)
    return np.maximum(sizes, sampled)


def _cluster_notes(units: Units, clusters: Coded, column: str) -> list[Notice]:
    first = distinct_rows([clusters.codes, units.area])[1]
    notes, spans = [], np.bincount(clusters.codes[first])
    wide: pd.Index = clusters.levels[spans >= min(_MANY_AREAS, len(units.areas))]
    if len(wide):
        notes.append(
            Notice(
                "clusters_span_areas",
                f"{column} reaches into up to {spans.max()} areas for {counted(wide, 'cluster')}. "
                "If its labels start afresh in each area or stratum, name that column in strata=. "
                "If the areas cut across the clusters, as age groups do, nothing is wrong.",
            )
        )
    if np.bincount(units.area[first]).max() == 1:
        notes.append(
            Notice(
                "one_cluster_an_area",
                f"Every area has one {column}, so the data cannot tell the areas' variance from "
                "the clusters'. The estimates and their intervals then rest on the priors of both.",
            )
        )
    return notes
