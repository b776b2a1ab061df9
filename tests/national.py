"""A small survey with everything that a national one has, for the quick ways of fitting it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import saeme_pymc as sae

DESIGN = sae.Design(weight="weight", cluster="cluster")


def survey(areas=16, clusters=6, units=5, seed=0):
    rng, count = np.random.default_rng(seed), areas * clusters * units
    cluster = np.arange(count) // units
    area, x = cluster // clusters, rng.normal(size=count)
    group, year = rng.integers(7, size=count), 2020 + cluster % 3
    effects = (rng.normal(0, 0.5, by.max() + 1)[by] for by in (area, cluster, group))
    linear = 0.6 * x + sum(effects)
    return pd.DataFrame({
        "area": area, "cluster": cluster, "region": area // 4, "group": group, "year": year, "x": x,
        "weight": rng.lognormal(3, 0.3, cluster.max() + 1)[cluster], "trials": 6,
        "noisy": x + rng.normal(0, 0.4, count), "band": rng.integers(3, size=count),
        "y": linear + rng.normal(size=count), "yes": rng.binomial(1, expit(linear - 1)),
        "cases": rng.binomial(6, expit(linear + rng.normal(0, 0.6, count))),
        "events": rng.poisson(np.exp(linear / 2) * rng.gamma(3, 1 / 3, count)),
    })  # fmt: skip


def census(sample):
    """With an area that has no sample."""
    more = sample[sample["area"] == 0].assign(area=sample["area"].max() + 1)
    columns = ["area", "region", "group", "year", "x", "band", "trials"]
    return pd.concat([sample, more] * 4)[columns].reset_index(drop=True)


def row_of(areas):
    """Each touches the next."""
    return pd.DataFrame({"area": np.arange(areas - 1), "neighbour": np.arange(1, areas)})
