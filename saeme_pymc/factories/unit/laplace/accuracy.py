"""How far the approximation can be trusted. ``models/laplace`` has the evidence for the limits."""

import numpy as np
import pandas as pd

from saeme_pymc.notices import Notice
from saeme_pymc.sampling.convergence import Verdict

# Beyond its limit a measure brings a warning, and beyond the next the fit has failed.
_LIMITS = pd.DataFrame(
    [
        ("points", "Effective points for the variances", "at least", 12.0, 5.0),
        ("unsettled", "Weight of the points that did not settle", "at most", 0.01, 0.1),
        ("width", "Standard deviation of a unit's predictor", "at most", 1.3, 4.0),
    ],
    columns=["measure", "words", "bound", "limit", "failure"],
).set_index("measure")


def judged(found: pd.Series) -> Verdict:
    """The measures beside their limits, with a warning if any is beyond its own."""
    sign = np.where(_LIMITS["bound"] == "at most", 1, -1)
    values = found[_LIMITS.index].astype(float)
    is_within = sign * values <= sign * _LIMITS["limit"]
    table = _LIMITS[["words", "bound", "limit"]].assign(value=values, within=is_within)
    faults = [
        f"{row.words.lower()}: {row.value:.2g}, which should be {row.bound} {row.limit:g}"  # type: ignore[union-attr]
        for row in table[~is_within].itertuples()
    ]
    text = (
        f"The Laplace approximation is rough here ({'; '.join(faults)}). The intervals may be off. "
        "Fit with NUTS, by leaving out method=."
    )
    notes = [Notice("approximation_rough", text)] if faults else []
    converged = bool((sign * values <= sign * _LIMITS["failure"]).all())
    return Verdict(table.set_index("words").rename_axis("measure"), notes, converged)
