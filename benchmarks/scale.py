"""Every estimator at its usual size, at 10 times and at 100 times."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import saeme_pymc as sae
from benchmarks import data
from benchmarks.timing import in_new_process, peak_gb, seconds

FIT: dict[str, Any] = {"seed": 1, "draws": 500, "tune": 300, "chains": 2, "progress": False}
_MATRIX = {"z": 0.55 * np.eye(3) + 0.15}


def area_level_job(size: int) -> Callable[[], object]:
    """100 areas."""
    arguments = data.areas(100 * size)
    return lambda: sae.area_level(**arguments).fit(**FIT)


def fay_herriot_job(size: int) -> Callable[[], object]:
    """100 areas."""
    return partial(sae.baselines.fay_herriot, **data.areas(100 * size))


def ybarra_lohr_job(size: int) -> Callable[[], object]:
    """100 areas."""
    return partial(sae.baselines.ybarra_lohr, **data.areas(100 * size))


def unit_level_job(size: int) -> Callable[[], object]:
    """300 units in 20 areas, with the matrix unknown."""
    arguments = data.units(300 * size)
    return lambda: sae.unit_level(**arguments).fit(**FIT)


def nested_error_job(size: int) -> Callable[[], object]:
    """500 units in 20 areas."""
    return partial(sae.baselines.nested_error, **data.units(500 * size, 20 * size))


def mc_simex_job(size: int) -> Callable[[], object]:
    """500 units in 20 areas."""
    return partial(
        sae.baselines.mc_simex, **data.units(500 * size, 20 * size), transition=_MATRIX, seed=1
    )


# The module that has each estimator's job, and its usual size.
JOBS = {
    "area_level": ("scale", "100 areas"),
    "masked_area_level": ("masking", "50 areas, 2,000 records"),
    "unit_level": ("scale", "300 units"),
    "table": ("raking", "9 areas"),
    "rake": ("raking", "9 areas, 500 draws"),
    "direct": ("knn", "20,000 units"),
    "fay_herriot": ("scale", "100 areas"),
    "ybarra_lohr": ("scale", "100 areas"),
    "nested_error": ("scale", "500 units"),
    "mc_simex": ("scale", "500 units"),
    "generalised_raking": ("raking", "9 areas"),
    "calibrated_knn": ("knn", "173,021 units"),
}


def grow(name: str, sizes: list[int]) -> list[tuple[float, float]]:
    """Seconds and peak memory at rising sizes, after one run that loads what is needed."""
    job = getattr(import_module(f"benchmarks.{JOBS[name][0]}"), f"{name}_job")
    job(1)()
    return [(seconds(job(size)), peak_gb()) for size in sizes]


def measure(tiny: bool) -> list[dict[str, Any]]:
    """A slope of 1 is linear growth, between the two larger sizes."""
    rows = []
    for name in ["fay_herriot"] if tiny else JOBS:
        runs = in_new_process("scale.grow", name, [1, 10, 100])
        row = {"Estimator": f"`{name}`", "Usual size": JOBS[name][1]}
        row |= {
            f"{size} ×": f"{s:.3g} s, {gb:.2f} GB"
            for size, (s, gb) in zip((1, 10, 100), runs, strict=True)
        }
        time, memory = np.log10(np.divide(runs[2], runs[1]))
        rows.append(row | {"Slope of time": f"{time:.2f}", "Slope of memory": f"{memory:.2f}"})
    return rows
