"""Many features for nearest neighbours, many masked categories, and many noisy covariates."""

from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from benchmarks.timing import figure

_FIT: dict[str, Any] = {"seed": 1, "draws": 200, "tune": 200, "chains": 2, "cores": 1}
_AREAS = 200


def _cpu(work: Callable[[], object]) -> float:
    began = process_time()
    work()
    return process_time() - began


def neighbours(features: int, units: int) -> tuple[float, float]:
    """Ours, and one comparison in NumPy of every unit to impute with every donor."""
    rng = np.random.default_rng(1)
    x, is_big, is_asked = (
        rng.gamma(4, 5, (units, features)),
        *(rng.random(units) < p for p in (0.6, 0.03)),
    )
    y = np.where(is_big | is_asked, 2 * x[:, 0] + rng.normal(50, 10, units), np.nan)
    frame = pd.DataFrame(x).add_prefix("x")
    columns = {"outcome": "y", "features": list(frame), "area": "area", "in_big_data": "big"}
    frame = frame.assign(area=rng.integers(30, size=units), y=y, big=is_big)
    frame["w"] = np.where(is_asked, 33.3, np.nan)
    donors, rest = 1 + x[is_asked & ~is_big].T.copy(), 1 + x[~is_asked & ~is_big]

    def brute_force() -> None:
        for block in np.array_split(rest, len(rest) // 32):
            pairs = zip(block.T[..., None], donors, strict=True)
            sum(1 - np.minimum(*two) / np.maximum(*two) for two in pairs).argpartition(5, axis=1)

    options: dict[str, Any] = columns | {"weight": "w", "k": 5, "seed": 1}
    return _cpu(lambda: sae.baselines.calibrated_knn(frame, **options)), _cpu(brute_force)


def masked(categories: int) -> None:
    """40 records in each area."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(_AREAS), 40)
    shares = rng.dirichlet(np.full(categories, 2.0), _AREAS)
    true = rng.multinomial(1, shares[area]).argmax(axis=1)
    matrix = {"z": sae.masking.diagonal_matrix(range(categories), 0.8)}
    records = sae.masking.pram(pd.DataFrame({"area": area, "z": true}), matrix, seed=1)
    y = np.bincount(area, true * 8 / categories) / 40 + rng.normal(0, 0.6, _AREAS)
    data = pd.DataFrame({"area": range(_AREAS), "y": y})
    options: dict[str, Any] = {"records": records, "transition": matrix, "sampling_var": 0.25}
    sae.masked_area_level("y ~ mc(z)", data, area="area", **options).fit(**_FIT, progress=False)


def noisy(terms: int) -> None:
    """Each is read with a fifth of its variance in error, which differs between the areas."""
    rng = np.random.default_rng(1)
    x, variance = rng.normal(size=(_AREAS, terms)), rng.uniform(0.1, 0.4, _AREAS)
    data = pd.DataFrame(x + rng.normal(size=x.shape) * variance[:, None] ** 0.5).add_prefix("x")
    formula = "y ~ " + " + ".join(f"me({name}, var=v)" for name in data)
    data = data.assign(
        area=range(_AREAS), v=variance, y=x.sum(axis=1) / terms**0.5 + rng.normal(size=_AREAS)
    )
    sae.area_level(formula, data, area="area", sampling_var=0.5).fit(**_FIT, progress=False)


def measure(tiny: bool) -> list[dict[str, Any]]:
    """CPU seconds. A fit's include building its model, and its chains are short."""
    rows, units = [], 5000 if tiny else 120_000
    neighbours(2, 5000)  # the first call imports the estimator
    for features in (3,) if tiny else (2, 3, 6, 12):
        ours, theirs = neighbours(features, units)
        work, peer = (
            f"Nearest neighbours, {units:,} units, {features} continuous features",
            "NumPy's brute force",
        )
        rows.append(
            figure(
                work,
                f"{ours:.1f} CPU s",
                f"{peer}: {theirs:.1f} CPU s",
                ours / theirs,
                "at most 1 ×",
                ours <= theirs,
            )
        )
    noisy(1)  # loads the interpreter
    for fit, few, many, noun in (
        (masked, 4, 20, "masked categories"),
        (noisy, 2, 20, "me() terms"),
    ):
        many = few if tiny else many
        small, large = _cpu(lambda: fit(few)), _cpu(lambda: fit(many))  # noqa: B023
        rows.append(
            figure(
                f"Area level, {many} {noun}",
                f"{large:.1f} CPU s",
                f"{few}: {small:.1f} CPU s",
                large / small,
                "at most 12 ×",
                large <= 12 * small,
            )
        )
    return rows
