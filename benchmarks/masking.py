"""A million masked records in 3,000 areas: the sampler must not notice how many there are."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks.scale import FIT as SHORT
from benchmarks.timing import figure, peak_gb

FIT: dict[str, Any] = {"seed": 1, "progress": False}


def masked_data(areas: int, records: int) -> dict[str, Any]:
    """Synthetic keyword arguments of ``sae.masked_area_level``, with shares that differ by area."""
    rng, levels = np.random.default_rng(1), ["a", "b", "c"]
    area = np.arange(records) % areas
    running = rng.dirichlet([1, 1, 1], areas).cumsum(axis=1)
    z = (running[area, :2] < rng.random((records, 1))).sum(axis=1)
    x = rng.normal(rng.normal(size=areas)[area])
    theta = np.bincount(area, np.array([1, 7, -5])[z] + 2 * x) / np.bincount(area)
    transition = {"z": sae.masking.diagonal_matrix(levels, 0.8)}
    original = pd.DataFrame({"area": area, "z": np.array(levels)[z], "x": x})
    released = sae.masking.pram(original, transition, seed=1)
    return {
        "formula": "y ~ mc(z) + me(x, alpha=0.3)",
        "data": pd.DataFrame({"area": range(areas), "y": rng.normal(theta, 2**0.5), "y_var": 1.0}),
        "area": "area",
        "sampling_var": "y_var",
        "records": sae.masking.add_noise(released, "x", alpha=0.3, seed=1),
        "transition": transition,
    }


def paper_data() -> dict[str, Any]:
    """A usual size: 50 areas of 40 records."""
    return masked_data(50, 2_000)


def masked_area_level_job(size: int) -> Callable[[], object]:
    """Build and fit, with ``size`` times the usual areas and records."""
    arguments = masked_data(50 * size, 2_000 * size)
    return lambda: sae.masked_area_level(**arguments).fit(**SHORT)


def _seconds(arguments: dict[str, Any], settings: dict[str, Any]) -> tuple[float, float]:
    """The time to read the records, and the time to fit."""
    began = perf_counter()
    model = sae.masked_area_level(**arguments)
    built = perf_counter()
    with warnings.catch_warnings(action="ignore", category=sae.SaemeWarning):
        model.fit(**FIT, **settings)
    return built - began, perf_counter() - built


def measure(tiny: bool) -> list[dict[str, Any]]:
    """The same areas with a million records and with a tenth of them."""
    areas, records = (60, 20_000) if tiny else (3_000, 1_000_000)
    short = {"draws": 100, "tune": 100, "chains": 2}
    settings = short if tiny else {}
    _seconds(paper_data(), short)  # the first fit in a process loads the sampler
    _, fewer = _seconds(masked_data(areas, records // 10), settings)
    reading, fitting = _seconds(masked_data(areas, records), settings)
    work, peak = f"Masked model, {records:,} records in {areas:,} areas", peak_gb()
    times = (
        f"{fitting:.1f} s, after {reading:.1f} s to read",
        f"A tenth of the records: {fewer:.1f} s",
    )
    return [
        figure(f"{work}: fit", *times, fitting / fewer, "at most 1.25 ×", fitting < 1.25 * fewer),
        figure(work, f"{peak:.2f} GB", target="under 2 GB", met=peak < 2),
    ]
