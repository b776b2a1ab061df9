"""Warnings about fits whose changes over time should not be trusted as they stand."""

import numpy as np
from scipy import stats

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.factories.area.panel.data import PanelData
from saeme_pymc.inputs.panel import Panel
from saeme_pymc.notices import Notice

_ALPHA = 0.001
_MATTERS = 0.03  # of the residuals' variance
_FAINT = 0.1  # of the sampling variance of a change (models/time)


def shock_notes(panel: Panel, residuals: Floats) -> list[Notice]:
    """Test the periods' means of residuals that are independent under the model."""
    counts = np.bincount(panel.period)
    statistic = np.sum(np.bincount(panel.period, residuals) ** 2 / np.maximum(counts, 1))
    periods, time = int((counts > 0).sum()), panel.periods.labels.name
    if stats.chi2.sf(statistic, periods) > _ALPHA or statistic - periods < _MATTERS * len(
        residuals
    ):
        return []
    return [common_movement(str(time))]


def common_movement(time: str) -> Notice:
    """For a fit at either level."""
    return Notice(
        "common_movement",
        f"The areas rise and fall together from one {time} to the next, which the formula "
        "leaves out. Their changes are then shrunk too far, and the intervals of totals are "
        f"too narrow. Add C({time}) to the formula, or (1 | {time}) if you forecast.",
    )


def faint_drift_notes(data: PanelData, draws: Draws) -> list[Notice]:
    """The drift is what the sampling variances leave over, so a small one inherits their faults."""
    first, *later = data.dynamics.moves(draws, data.panel.periods)
    drift = np.array([np.mean((1 - m.decay) ** 2 * first.variance + m.variance) for m in later])
    correlation = data.panel.correlation
    kept = 0.0 if correlation is None else np.median(correlation.diagonal(1))
    noise = 2 * (1 - kept) * np.median(data.linked.variance / data.sampled.scale**2)
    if drift.mean() >= _FAINT * noise:
        return []
    return [
        Notice(
            "faint_changes",
            f"The areas' own changes have only {drift.mean() / noise:.0%} of the variance of the "
            "sampling errors in a change. Estimated changes are then mostly the formula's, and "
            "their intervals may be too narrow: over long spans, where slow trends go unseen, and "
            "if the sampling variances are a little too large, as without a finite-population "
            "correction.",
        )
    ]
