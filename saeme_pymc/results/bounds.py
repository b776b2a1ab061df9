"""The warning that figures lie where the true values cannot."""

import pandas as pd

from saeme_pymc.errors import counted
from saeme_pymc.notices import Notice
from saeme_pymc.results.context import Context


def bounds_notes(estimates: pd.DataFrame, context: Context) -> list[Notice]:
    """A normal interval, or a model that is linear, knows nothing of the outcome's range."""
    bounds = context.estimand.bounds
    if bounds is None:
        return []
    figures = estimates[["estimate", "lower", "upper"]].astype(float)
    slack = 1e-9 * figures.abs().max(axis=None)
    beyond = (figures < bounds[0] - slack) | (figures > bounds[1] + slack)
    found = {
        "estimate": estimates.index[beyond["estimate"]],
        "interval": estimates.index[beyond.any(axis=1) & ~beyond["estimate"]],
    }
    faults = [
        f"the {name} in {counted(rows, context.rows.noun)}"
        for name, rows in found.items()
        if len(rows)
    ]
    if not faults:
        return []
    side = (
        f"below {bounds[0]:g}" if bounds[1] > 1e300 else f"outside {bounds[0]:g} to {bounds[1]:g}"
    )
    return [
        Notice(
            "beyond_bounds",
            f"The outcome is given values that it cannot have, {side}, by {'; and '.join(faults)}. "
            "Use a family or a transform that keeps to its range, or larger areas.",
        )
    ]
