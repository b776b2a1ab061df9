"""Samples from the California schools, whose county means are known."""

import numpy as np
import pandas as pd

import saeme_pymc as sae

_ALL = sae.datasets.load("schools")
SCHOOLS = _ALL[_ALL.groupby("county")["score"].transform("size") >= 15].assign(
    high=lambda frame: (frame["score"] >= 700).astype(float),
    third=lambda frame: pd.qcut(frame["meals"], 3, labels=["low", "middle", "high"]),
)
SIZES = SCHOOLS.groupby("county").size()
MEANS = SCHOOLS.groupby("county")[["score", "meals", "high"]].mean()


def sample(rng: np.random.Generator, sizes: int | pd.Series) -> pd.DataFrame:
    """A simple random sample in each of the 41 counties that have 15 schools or more."""
    draw = sae.studies.repeated_samples(SCHOOLS, outcome="score", area="county", size=sizes)
    return draw(rng).data


def county_means(schools: pd.DataFrame, column: str) -> pd.DataFrame:
    """Sample means, with the pooled within-county variance over each effective sample size."""
    groups = schools.groupby("county")[column]
    n = groups.size()
    pooled = np.average(groups.var(), weights=n - 1)
    size = n / (1 - n / SIZES)
    return pd.DataFrame(
        {column: groups.mean(), f"{column}_var": pooled / size, f"{column}_size": size}
    )


def random_sizes(rng: np.random.Generator, least: int, most: int) -> pd.Series:
    """A sample size for each county."""
    return pd.Series(rng.integers(least, most + 1, len(SIZES)), SIZES.index)


def misclassify(
    rng: np.random.Generator, true: pd.Series, transition: np.ndarray
) -> pd.Categorical:
    """Observed categories for true ones."""
    running = transition.cumsum(axis=1)[true.cat.codes]
    codes = (running[:, :-1] < rng.random((len(true), 1))).sum(axis=1)
    return pd.Categorical.from_codes(codes, dtype=true.dtype)


def diagonal(p: float, categories: int = 3) -> np.ndarray:
    """The transition matrix that keeps a category with probability ``p``."""
    return np.where(np.eye(categories, dtype=bool), p, (1 - p) / (categories - 1))
