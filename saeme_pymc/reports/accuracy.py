"""How close the methods come to a known truth."""

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.checks.check import ALPHA
from saeme_pymc.results.lineup import Lineup

_IMMATERIAL = 0.05  # of a mean squared error


def accuracy(lineup: Lineup, rows: np.ndarray) -> dict[str, pd.Series]:
    """Each method's error and coverage over those of ``rows`` whose truth is known."""
    assert lineup.truth is not None
    rows = rows & lineup.truth.notna().to_numpy()
    truth = lineup.truth.to_numpy()[rows, None]
    estimate, lower, upper = (lineup.column(name)[rows] for name in ("estimate", "lower", "upper"))
    error = estimate - truth
    found = {"bias": error.mean(), "mae": error.abs().mean(), "mse": (error**2).mean()}
    if lineup.direct is not None:
        reference = (lineup.direct["estimate"].to_numpy()[rows] - truth[:, 0]) ** 2
        if np.nansum(reference) > 0:
            both = ~np.isnan(reference)
            found["mse_over_direct"] = (error[both] ** 2).mean() / reference[both].mean()
    slack = 1e-9 * np.abs(truth)  # a fully counted area has an interval of no width
    covered = (lower <= truth + slack) & (truth - slack <= upper)
    return found | {"coverage": covered.astype(float).where(lower.notna() & upper.notna()).mean()}


def as_accurate(lineup: Lineup, names: list[str]) -> list[str]:
    """Of ``names``, the one of least squared error, then any not clearly and materially worse."""
    error = (lineup.column("estimate").sub(lineup.truth, axis=0).dropna() ** 2)[names]
    best, *rest = error.mean().sort_values(kind="stable").index
    gaps = error[rest].sub(error[best], axis=0)
    slack = np.fmax(2 * gaps.sem(), _IMMATERIAL * error[best].mean())
    return [best, *(name for name in rest if gaps[name].mean() <= slack[name])]


def too_narrow(lineup: Lineup) -> list[str]:
    """The methods whose intervals miss the truth more often than chance explains."""
    assert lineup.truth is not None
    counts = lineup.column("lower")[lineup.common & lineup.truth.notna().to_numpy()].count()
    return [
        str(name)
        for name, share in accuracy(lineup, lineup.common)["coverage"].dropna().items()
        if stats.binom.cdf(
            round(share * counts[name]), counts[name], lineup.results[str(name)].level
        )
        < ALPHA
    ]
