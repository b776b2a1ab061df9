"""Where a census holds observed outcomes, a draw of a quantile can be a respondent's value."""

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.census.reading import Census


def respondents_shown(census: Census, figures: Floats) -> Floats | None:
    """By group: how many were observed, if any draw is one's value, and otherwise infinity."""
    if not census.observed:
        return None
    stretches = census.store.stretches(range(len(census.store.units)))
    seen = np.concatenate([rows[~np.isnan(rows["observed"])] for rows in stretches])
    group, found = census.groups.codes[seen["group"]], np.full(figures.shape[1], np.inf)
    order = np.argsort(group, kind="stable")
    places, starts = np.unique(group[order], return_index=True)
    for place, values in zip(places, np.split(seen["observed"][order], starts[1:]), strict=True):
        # The simulation may hold them in single precision.
        if np.isin(figures[:, place].astype(np.float32), values.astype(np.float32)).any():
            found[place] = len(values)
    return found
