"""A study of small fits on two workers, beside one worker on one core."""

import os
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks import data
from benchmarks.timing import figure, in_new_process, seconds


def _draw(rng: np.random.Generator) -> sae.studies.Trial:
    return sae.studies.Trial(data.areas(20, int(rng.integers(2**31))), pd.Series([0.0]))


def _fit(arguments: dict[str, Any], seed: int) -> sae.Result:
    return sae.area_level(**arguments).fit(
        seed=seed, draws=500, tune=200, chains=2, cores=1, progress=False
    )


def study_seconds(workers: int, replicates: int) -> float:
    """The whole study, with the start of its workers and their imports."""
    if workers == 1 and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    options: dict[str, Any] = {
        "replicates": replicates,
        "seed": 1,
        "workers": workers,
        "progress": False,
    }
    return seconds(lambda: sae.studies.run(_draw, {"structural": _fit}, **options))


def _speed_up(replicates: int) -> dict[str, Any]:
    one, two = (in_new_process("studies.study_seconds", workers, replicates) for workers in (1, 2))
    work, peer = f"A study of {replicates:,} small fits, two workers", f"one core: {one:.0f} s"
    return figure(work, f"{two:.0f} s", peer, one / two, "1.6 ×", one >= 1.6 * two)


def measure(tiny: bool) -> list[dict[str, Any]]:
    """A short study, in which the imports count, and one of the size that the zoo runs."""
    return [_speed_up(replicates) for replicates in ([1] if tiny else [150, 1000])]
