"""Raking against PyPI's ipfn, and the memory that a large table takes."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks.scale import FIT
from benchmarks.timing import figure, peak_gb
from models.coherent_tables import populations

_PEER_DRAWS = 200  # ipfn takes the draws one at a time, so its time is scaled up from these


def paper_data() -> dict[str, Any]:
    """The keywords of ``sae.table`` for a synthetic census of the paper's size."""
    return populations.survey(populations.census()["count"], 1 / 3, np.random.default_rng(1))


def large_data(areas: int, groups: int, categories: int) -> dict[str, Any]:
    """The same for any shape, with about 100 people in each area and group, a tenth sampled."""
    rng, shape = np.random.default_rng(1), (areas, groups, categories)
    logs = rng.normal(0, 0.6, shape[1:]) + rng.normal(0, 0.4, (areas, 1, categories))
    counts = rng.poisson(80 / categories * np.exp(logs + rng.normal(0, 0.2, shape)))
    index = pd.MultiIndex.from_product(list(map(range, shape)), names=["area", "group", "kind"])
    return populations.survey(pd.Series(counts.ravel(), index), 0.1, rng)


def _data(size: int) -> dict[str, Any]:
    return paper_data() if size == 1 else large_data(9 * size, 8, 3)


def table_job(size: int) -> Callable[[], object]:
    """Build, fit and rake a table of 9 × ``size`` areas."""
    data = _data(size)
    return lambda: sae.table(**data).fit(**FIT)


def generalised_raking_job(size: int) -> Callable[[], object]:
    """The baseline for the same table."""
    data = _data(size)
    return lambda: sae.baselines.generalised_raking(**data)


def rake_job(size: int) -> Callable[[], object]:
    """Rake 500 draws of the same table."""
    data = _data(size)
    fit = sae.table(**data, rake=False).fit(**FIT | {"tune": 100, "draws": 250})
    return lambda: sae.rake(fit, [data["margins"], data["totals"]])


def _against_ipfn(draws: int) -> dict[str, Any]:
    data = paper_data()
    fit = sae.table(**data, rake=False).fit(seed=1, draws=draws // 4, progress=False)
    times = []
    for _ in range(3):
        began = perf_counter()
        sae.rake(fit, [data["margins"], data["totals"]])
        times.append(perf_counter() - began)
    ours = float(np.median(times))
    row = f"Rake {draws:,} draws of a 9 × 2 × 4 × 3 table", f"{ours:.3f} s"
    try:
        from ipfn.ipfn import ipfn
    except ImportError:
        return figure(*row, "ipfn is not installed")

    # ipfn gets the same problem as ours: the people who were not sampled, to the same precision.
    seen = fit.estimates["n"].to_numpy().reshape(9, 2, 4, 3)
    census = data["margins"]["count"].to_numpy(float).reshape(9, 2, 4) - seen.sum(axis=3)
    totals = data["totals"]["count"].to_numpy(float).reshape(2, 4, 3) - seen.sum(axis=0)
    tables = fit.draws()[:_PEER_DRAWS].reshape(-1, *seen.shape) - seen
    began = perf_counter()
    with np.errstate(all="ignore"):
        for table in tables:
            axes = [[0, 1, 2], [1, 2, 3]]
            ipfn(table, [census, totals], axes, convergence_rate=1e-8).iteration()
    peer = (perf_counter() - began) * draws / len(tables)
    theirs = f"ipfn: {peer:.1f} s, scaled from {len(tables)} draws"
    return figure(*row, theirs, peer / ours, "100 ×", peer >= 100 * ours)


def _large_table(areas: int) -> dict[str, Any]:
    data, began = large_data(areas, 16, 5), perf_counter()
    fit = sae.table(**data).fit(seed=1, thin=4, progress=False)
    seconds, peak = perf_counter() - began, peak_gb()
    miss = fit.tables["margins"]["largest_relative_miss"].max()
    r_hat = fit.tables["convergence"]["r_hat"].max()
    return figure(
        f"Fit and rake 1,000 kept draws of {areas:,} areas × 16 groups × 5 categories",
        f"{peak:.2f} GB, {seconds:.0f} s; margins met to {miss:.0e}; R-hat up to {r_hat:.2f}",
        target="under 4 GB",
        met=peak < 4 and miss < 1e-8 and fit.converged,
    )


def measure(tiny: bool) -> list[dict[str, Any]]:
    """The figures, for the runner."""
    return [_against_ipfn(40 if tiny else 4000), _large_table(10 if tiny else 1000)]
