"""The columns that describe a survey's design: its weights, strata and clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.labels import lookalike_notes
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import crossed


@dataclass(frozen=True)
class SurveyColumns:
    """A value for each row of the sample. Codes count from zero, with no gaps."""

    weight: Floats  # 1 without weights. A row of weight 0 is in the design, but in no estimate
    stratum: Ints  # 0 without strata
    cluster: Ints  # distinct across strata. Without clusters, each row is its own
    stratum_labels: pd.Index
    notes: list[Notice]


def read_survey_columns(
    table: Table, weight: str | None, strata: str | None, cluster: str | None
) -> SurveyColumns:
    """The design of a sample. Cluster labels may start afresh in each stratum."""
    rows = len(table.frame)
    weights, notes = read_weights(table, weight)
    stratum, labels = np.zeros(rows, dtype=int), pd.Index(["the whole sample"])
    if strata is not None:
        stratum, found = pd.factorize(table.labels(strata))
        labels = pd.Index(found)
        notes += lookalike_notes(labels, strata)
    nested = np.arange(rows)
    if cluster is not None:
        own = pd.factorize(table.labels(cluster))[0]
        nested = crossed(stratum, own)[0]
    return SurveyColumns(weights, stratum, nested, labels, notes)


def read_weights(table: Table, weight: str | None) -> tuple[Floats, list[Notice]]:
    """The survey weights, of which some may be zero, and any warning about them."""
    if weight is None:
        return np.ones(len(table.frame)), []
    if table.has(weight):
        table.refuse(
            table.column(weight).isna(),
            f"{weight} is missing",
            "Fill it in. A weight of 0 keeps a row in the design but out of the estimates.",
        )
    weights = table.amounts(weight, "Survey weights cannot be negative.")
    if not weights.any():
        raise InputError(f"{weight} is zero in every row of {table.name}. Pass the survey weights.")
    if weights.max() >= 1:
        return weights, []
    return weights, [
        Notice(
            "weights_below_one",
            f"Every {weight} is below 1. A weight is the number of units that a sampled one "
            "stands for; if these are inclusion probabilities, pass their reciprocals.",
        )
    ]
