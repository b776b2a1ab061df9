"""A fit of three categories beside one binary fit, and beside itself on ten times the units."""

from time import process_time
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks.timing import figure


def _survey(units: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    area, age, sex = (rng.integers(levels, size=units) for levels in (100, 5, 2))
    odds = rng.normal(0, 0.3, (100, 3))[area] + rng.normal(0, 0.4, (5, 3))[age]
    odds += np.outer(sex, [0, 0.2, 0.8]) - np.array([0, 2, 0.5])
    status = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    return pd.DataFrame({"area": area, "age": age, "sex": sex, "y": status, "idle": status == 2})


def _seconds(outcome: str, family: Any, units: int, draws: int) -> float:
    survey = _survey(units)
    census = survey.value_counts(["area", "age", "sex"]).mul(100).reset_index()
    options = {"area": "area", "population": census, "count": "count", "family": family}
    times = []
    for seed in (1, 2, 3):
        began = process_time()
        model = sae.unit_level(f"{outcome} ~ C(age) + sex", survey, **options)
        model.fit(seed=seed, draws=draws, tune=max(draws // 2, 10), progress=False)
        times.append(process_time() - began)
    return float(np.median(times))


def measure(tiny: bool) -> list[dict[str, Any]]:
    """The CPU seconds of building and fitting with the default chains, as the median of three."""
    units, draws = (1000, 10) if tiny else (10_000, 1000)
    _seconds("idle", "bernoulli", 1000, 10)  # loads the interpreter
    binary, rows = _seconds("idle", "bernoulli", units, draws), []
    for family in ("categorical", "ordinal")[: 1 if tiny else 2]:
        small, large = (_seconds("y", family, count, draws) for count in (units, 10 * units))
        for work, ours, peer, theirs in (
            (f"{units:,} units", small, "One binary fit", binary),
            (f"{10 * units:,} units", large, f"{units:,} units", small),
        ):
            rows.append(
                figure(
                    f"Three categories, {family}, {work}", f"{ours:.1f} CPU s",
                    f"{peer}: {theirs:.1f} CPU s", ours / theirs, "at most 3 ×", ours <= 3 * theirs,
                )
            )  # fmt: skip
    return rows
