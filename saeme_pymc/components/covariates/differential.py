"""``mc(z, differential=True)``: a category's errors may depend on the outcome.

    Pr(written h | true l, y) ∝ P[l, h] exp(d[l, h]'f(y))        d[l, l] = 0

The two scores f(y) have a mean of zero, so P is about the matrix of a unit with a middling outcome.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from saeme_pymc.arrays import Backend, Floats, Ints, Named, Value

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


def outcome_scores(outcome: Floats) -> Floats:
    """Units × 3: the standard score, for a reading; and two functions of the rank, for a category.

    The second is nearly a step at the median. Both are bounded, so no unit's errors are certain.
    """
    rank = 2 * stats.rankdata(outcome) / (len(outcome) + 1) - 1
    scores = np.column_stack([outcome, rank, np.tanh(4 * rank)])
    return (scores - scores.mean(axis=0)) / scores.std(axis=0)


def add_dependence(build: "Builder", name: str, levels: int) -> None:
    """d, off its diagonal."""
    dims = f"{name}_error", "outcome_score"
    build.dimensions({dims[0]: range(levels * (levels - 1)), dims[1]: range(2)})
    default = {"dist": "Normal", "mu": 0.0, "sigma": 1.0}
    prior = build.priors.choose(f"{name}_on_outcome", "coefficient", default, in_paper=False)
    build.random(f"{name}_on_outcome", prior, *dims)


def log_chances_given(
    name: str,
    levels: int,
    log_matrix: Value,
    written: Ints,
    scores: Floats,
    named: Named,
    xp: Backend,
) -> Value:
    """True categories × units: the log-probability of what is written."""
    tilts, rows = named[f"{name}_on_outcome"] @ scores[:, 1:].T, []
    is_written = xp.take(np.eye(levels), written, axis=1)
    for true in range(levels):
        others = [h for h in range(levels) if h != true]
        odds = log_matrix[..., true, others] - log_matrix[..., true, true, None]
        logits = odds[..., None] + tilts[..., true * len(others) : (true + 1) * len(others), :]
        own = (logits * is_written[others]).sum(axis=-2)
        rows.append(own - xp.log1p(xp.exp(logits).sum(axis=-2)))
    return xp.stack(rows, axis=-2)
