"""Whether one shift of the log-odds serves every cut of an ordinal outcome.

These are score tests for a shift that is one cut's own (Peterson and Harrell 1990). A unit's score
for such a shift is taken less its regression on the score for the common one. What is left does
not depend, to first order, on any coefficient or effect in the predictor.
"""

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import listing
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import group_sums

_ALARM = 0.01  # for all the tests together
_MOST_CUTS = 4  # of many cuts, these few are tested, so that the test keeps its power


def proportional_odds(sample: Sample, fitted: Floats) -> pd.DataFrame:
    """A test for each covariate. ``fitted`` is categories × units."""
    places, fitted = _coarsened(sample.outcome.astype(np.intp), fitted)
    scores = _own_scores(fitted.T) * sample.power[:, None, None]
    seen = scores[np.arange(len(places)), places]
    primary = np.arange(len(places)) if sample.survey is None else sample.survey.primary
    rows = {
        name: _of_covariate(seen, scores, fitted.T, column, primary)
        for name, column in zip(sample.design.names, sample.units.matrix.T, strict=True)
        if np.ptp(column) > 0
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "freedom", "p_value"])
    return table.rename_axis("test")


def odds_notes(tests: pd.DataFrame, outcome: str) -> list[Notice]:
    """Warn of those that fail, allowing for their number."""
    failed = tests.index[tests["p_value"] < _ALARM / max(len(tests), 1)]
    if failed.empty:
        return []
    return [
        Notice(
            "odds_not_proportional",
            f"The odds of {outcome} are not proportional along {listing(failed)}: "
            "one shift does not serve every cut. The shares may be biased, with intervals that are "
            "too narrow. Use family='categorical', which lets each category go its own way.",
        )
    ]


def _coarsened(places: Ints, fitted: Floats) -> tuple[Ints, Floats]:
    """Merged neighbours still have proportional odds."""
    if len(fitted) <= _MOST_CUTS + 1:
        return places, fitted
    counts = np.bincount(places)
    middle = (counts.cumsum() - counts / 2) / counts.sum()
    band = np.unique((middle * (_MOST_CUTS + 1)).astype(int), return_inverse=True)[1]
    if band.max() < 2:  # one category has nearly everybody
        band = np.minimum(np.arange(len(counts)), 1) + (np.arange(len(counts)) == len(counts) - 1)
    return band[places], group_sums(band, fitted, int(band.max()) + 1)


def _own_scores(fitted: Floats) -> Floats:
    """Units × categories × cuts but one: the score that each category would give a unit."""
    above = 1 - fitted.cumsum(axis=1)[:, :-1]
    steps = np.diff(np.eye(fitted.shape[1]), axis=1)  # categories × cuts
    of_cut = (above * (1 - above))[:, None] * steps / np.maximum(fitted, 1e-12)[..., None]
    common = of_cut.sum(axis=2, keepdims=True)
    weighted = fitted[..., None] * common
    slope = (weighted * of_cut).sum(axis=1) / (weighted * common).sum(axis=1)
    return (of_cut - common * slope[:, None])[..., 1:]


def _of_covariate(
    seen: Floats, scores: Floats, fitted: Floats, column: Floats, primary: Ints
) -> tuple[float, float, float]:
    """With the cuts themselves projected out, and a variance by clusters."""
    information = np.einsum("uc,ucj,uck->ujk", fitted, scores, scores, optimize=True)
    column = column - column.mean()
    on_cuts = np.linalg.pinv(information.sum(axis=0)) @ np.tensordot(column, information, 1)
    by_cluster = group_sums(
        primary, seen * column[:, None] - seen @ on_cuts, int(primary.max()) + 1
    )
    solved, _, rank, _ = np.linalg.lstsq(by_cluster, np.ones(len(by_cluster)), rcond=1e-8)
    statistic = float((by_cluster @ solved).sum())
    return statistic, float(rank), float(stats.chi2.sf(statistic, rank)) if rank else 1.0
