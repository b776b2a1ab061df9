"""Small tables, and results with given draws, for the tests of tables and hooks."""

import numpy as np
import pandas as pd
import xarray as xr

from saeme_pymc.results.context import Context
from saeme_pymc.results.estimand import estimand_of
from saeme_pymc.results.result import new_result
from saeme_pymc.results.rows import rows_by
from saeme_pymc.results.summary import from_draws


def cells(**sizes):
    levels = [[f"{name}{i}" for i in range(size)] for name, size in sizes.items()]
    return pd.MultiIndex.from_product(levels, names=list(sizes))


def result_of(draws, index, bounds=None, **facts):
    """A Bayesian result whose draws are known."""
    posterior = xr.Dataset({"theta": (("chain", "draw", "cell"), draws[None])})
    estimand = estimand_of(None, "y", bounds=bounds, respondents=None)
    return new_result(
        method="Given draws",
        outcome="y",
        estimates=from_draws(draws, index, 0.95),
        level=0.95,
        provenance={"seed": 1},
        _tree=xr.DataTree.from_dict({"posterior": posterior}),
        _context=Context(estimand, rows=rows_by(index.names), **facts),
    )


def sums(truth, *names):
    return truth.groupby(list(names)).sum().reset_index(name="count")


def assert_meets(draws, index, *margins):
    """Every draw adds up to every frame, by pandas' own sums."""
    frame = pd.DataFrame(np.atleast_2d(draws).T, index)
    for margin in margins:
        names = [name for name in margin if name != "count"]
        found = frame.groupby(names).sum()
        target = margin.set_index(names)["count"].reindex(found.index, fill_value=0)
        np.testing.assert_allclose(found, np.tile(target.to_numpy()[:, None], found.shape[1]), 1e-8)


def survey(seed=0, mean=30, fraction=0.3, **sizes):
    """A true table whose last dimension is the outcome, and the arguments for a sample of it."""
    rng, index = np.random.default_rng(seed), cells(**sizes or {"area": 5, "sex": 2, "job": 3})
    area, *by, outcome = index.names
    truth = pd.Series(rng.poisson(mean * rng.gamma(4, 0.25, len(index))), index)
    people = index.repeat(rng.binomial(truth, fraction)).to_frame(index=False)
    return truth, {
        "sample": people,
        "outcome": outcome,
        "by": by,
        "area": area,
        "margins": sums(truth, area, *by),
        "totals": sums(truth, *by, outcome),
    }


def warned(result, words):
    return any(words in note for note in result.warnings)
