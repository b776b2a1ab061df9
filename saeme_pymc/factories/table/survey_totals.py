"""Raking to totals that were estimated from the sample itself."""

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import counted
from saeme_pymc.factories.table.data import TableData
from saeme_pymc.inputs.cells import columns_of, slices_of
from saeme_pymc.inputs.cross_table import shares
from saeme_pymc.inputs.margins import Margin, blending_notes
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.ipf import Constraint, rake_draws

_FEWEST_MOVED = 5  # fewer people than this cannot be moved without splitting them in every draw


def to_survey_totals(
    data: TableData, unraked: Floats, expected: Floats, census: Constraint
) -> tuple[Floats, list[Margin], list[Notice]]:
    """Rake each draw to its own draw of the totals, which average to the survey's.

    Totals that come from the sample are uncertain. Raking every draw to the same ones
    would leave that out of the intervals.
    """
    table, floor = data.table, data.table.floor.ravel()
    assert data.survey_totals is not None
    names = [*table.by, *table.outcomes]
    codes, labels = slices_of(columns_of(table.index), names)
    totals = Margin("estimated totals", names, labels, codes, data.survey_totals.ravel())
    least = table.floor.sum(axis=0)
    own = totals.sums(unraked).reshape(-1, *least.shape) - least
    model = own.mean(axis=0)
    left = model.sum(axis=1, keepdims=True)
    # A survey total of nobody beyond the sample would give intervals of no width.
    unseen = (data.survey_totals <= least) | (table.sample.counts.sum(axis=0) == 0)
    unseen |= left < _FEWEST_MOVED
    borrowed = np.where(unseen, model, 0)
    rest = np.where(unseen, 0, data.survey_totals - least)
    centre = borrowed + shares(rest) * (left - borrowed.sum(axis=1, keepdims=True))
    targets = least + _recentred(own, centre)
    both = [census, Constraint(codes, targets.reshape(len(own), -1))]
    theta, blended, met = rake_draws(unraked, both, expected, floor)
    theta[~met] = unraked[~met]
    notes = blending_notes(blended & met)
    if len(guessed := labels[(borrowed > 0).ravel()]):
        notes.append(
            Notice(
                "totals_from_model",
                f"The sample says too little about {counted(guessed, 'total')}. Those are from the "
                "model and lean on its priors; they may differ from generalised raking's.",
            )
        )
    if not met.all():
        notes.append(
            Notice(
                "totals_from_model",
                f"Structural zeros kept {(~met).sum():,} draws off the estimated totals. They meet "
                "the area margins and keep the model's own totals. Pass totals if you have them.",
            )
        )
    return theta, [totals], notes


def _recentred(draws: Floats, centre: Floats) -> Floats:
    """Draws × group × category with the mean ``centre``, and each group's sum as it was.

    The move is an error that the model did not expect, so its square joins the variance.
    """
    mean, variance = draws.mean(axis=0), draws.var(axis=0)
    stretch = np.sqrt(1 + (centre - mean) ** 2 / np.maximum(variance, 1e-12))
    moved = np.maximum(mean + (draws - mean) * np.minimum(stretch, 3), 0) * centre
    moved /= np.where(mean > 0, mean, 1)
    cells, sums = np.arange(draws.size), draws.sum(axis=2).ravel()
    constraints = [
        Constraint(cells // centre.shape[1], sums),
        Constraint(cells % centre.size, len(draws) * centre.ravel()),
    ]
    expected = np.tile(centre.ravel(), len(draws))
    raked = rake_draws(moved.reshape(1, -1), constraints, expected, np.zeros(draws.size), 1e-13)
    return raked.draws.reshape(draws.shape)
