"""Two populations whose tables are known, and samples from them as ``sae.table`` takes them."""

from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae

# The paper's Table 3: cells, mean count, generalised raking's relative MSE, and the ratio.
PAPER = pd.DataFrame(
    {
        "cells": [31, 38, 17, 12, 38, 38, 20],
        "mean": [3.06, 8.39, 20.53, 44.75, 168.18, 397.45, 1423.4],
        "raking": [1.1253, 0.1918, 0.0878, 0.0398, 0.0098, 0.0015, 0.0005],
        "ratio": [0.309, 0.391, 0.607, 0.725, 0.907, 0.945, 1.036],
    }
)
# Invented percentages of an area's workers, by sex, age and activity.
_PROFILE = [
    [[0.03, 0.35, 0.75], [0.13, 3.2, 6.5], [0.35, 8.0, 24.0], [0.16, 2.6, 6.8]],
    [[0.01, 0.13, 0.45], [0.05, 2.2, 6.6], [0.16, 5.0, 26.0], [0.03, 0.12, 2.9]],
]


def census() -> pd.DataFrame:
    """A synthetic 9 × 2 × 4 × 3 census: each cell's ``count``, and its ``band`` of Table 3.

    Areas differ by a shared effect (sd 0.3 in logs) and one for each cell (sd 0.15). The
    cells are then ranked into the paper's bands, and each band is scaled to its mean count.
    """
    rng = np.random.default_rng(2001)
    levels = {
        "area": list("ABCDEFGHI"),
        "sex": ["men", "women"],
        "age": ["15-19", "20-29", "30-54", "55+"],
        "activity": ["agriculture", "industry", "services"],
    }
    size = rng.normal(0, 0.2, (9, 1, 1, 1)) + rng.normal(0, 0.15, (9, 2, 4, 1))
    effects = rng.normal(0, 0.3, (9, 1, 1, 3)) + rng.normal(0, 0.15, (9, 2, 4, 3))
    rough = (np.exp(size + effects) * _PROFILE).ravel()
    zeros = len(rough) - PAPER["cells"].sum()
    band = np.repeat(np.arange(-1, len(PAPER)), [zeros, *PAPER["cells"]])[rough.argsort().argsort()]
    scale = np.append(PAPER["mean"], 0)[band] / pd.Series(rough).groupby(band).transform("mean")
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    counts = np.rint(rough * scale.to_numpy()).astype(int)
    return pd.DataFrame({"count": counts, "band": band}, index)


def schools() -> pd.Series:
    """The schools of the 15 largest counties, by level and band of score."""
    everyone = sae.datasets.load("schools")
    large = everyone[everyone["county"].isin(everyone["county"].value_counts().index[:15])]
    labels = ["500 or less", "501-650", "651-800", "over 800"]
    score = pd.cut(large["score"], [0, 500, 650, 800, 1000], labels=labels).astype(str)
    counts = large.assign(score=score).groupby(["county", "level", "score"]).size()
    return counts.reindex(pd.MultiIndex.from_product(counts.index.levels), fill_value=0)


def survey(truth: pd.Series, fraction: float, rng: np.random.Generator) -> dict[str, Any]:
    """The keywords of ``sae.table`` for a simple random sample in each area."""
    area, *by, outcome = truth.index.names
    sampled = truth.groupby(area).transform(
        lambda cells: rng.multivariate_hypergeometric(cells, round(fraction * cells.sum()))
    )
    return {
        "sample": sampled.reset_index(name="sampled"),
        "sample_count": "sampled",
        "outcome": outcome,
        "by": by,
        "area": area,
        "margins": truth.groupby([area, *by]).sum().reset_index(name="count"),
        "totals": truth.groupby([*by, outcome]).sum().reset_index(name="count"),
    }
