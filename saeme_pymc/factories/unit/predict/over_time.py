"""What a unit-level fit over time adds to its result."""

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Draws
from saeme_pymc.components.effects.drift import Drift
from saeme_pymc.factories.area.panel.notes import common_movement
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.notices import Notice
from saeme_pymc.results.rows import Rows, panel_rows

_ALPHA = 0.001


def rows_of(sample: Sample, index: pd.Index) -> Rows:
    """Areas, or areas in periods."""
    if sample.periods is None:
        return Rows()
    return panel_rows(sample.periods.including(index.unique(level=1)))


def movement_notes(data: UnitData, draws: Draws) -> list[Notice]:
    """Warn if the areas' innovations, which the model takes as independent, go together."""
    notes = []
    for drift in (effect for effect in data.effects if isinstance(effect, Drift)):
        steps = drift.innovations(draws)
        statistic = steps.shape[1] * np.sum(steps.mean(axis=(0, 1)) ** 2)
        if stats.chi2.sf(statistic, steps.shape[2]) < _ALPHA:
            notes.append(common_movement(str(drift.periods.labels.name)))
    return notes
