"""Synthetic data of any size for the area-level and unit-level estimators."""

from typing import Any

import numpy as np
import pandas as pd


def areas(count: int, seed: int = 1) -> dict[str, Any]:
    """The area-level paper's first simulation, with error variance 2 everywhere."""
    rng = np.random.default_rng(seed)
    x = rng.normal(5, 3, count)
    y = rng.normal(1 + 3 * x, 3**0.5)
    data = pd.DataFrame({"area": range(count), "y": y, "x": rng.normal(x, 2**0.5)})
    # Variances that differ a little, so that no arithmetic is shared between the areas.
    data["y_var"], data["x_var"] = rng.uniform(0.99, 1.01, count), rng.uniform(1.99, 2.01, count)
    return {
        "formula": "y ~ me(x, var=x_var)",
        "data": data,
        "area": "area",
        "sampling_var": "y_var",
    }


def units(
    count: int, area_count: int = 20, beta: tuple[float, ...] = (50, 5, -10)
) -> dict[str, Any]:
    """The unit-level paper's simulation, with a category that is right seven times in ten."""
    rng, size = np.random.default_rng(1), len(beta)
    area, x = rng.integers(area_count, size=count), rng.integers(size, size=count)
    z = (x + (rng.random(count) > 0.7) * rng.integers(1, size, count)) % size
    y = rng.normal(np.array(beta)[x] + rng.normal(0, 4, area_count)[area], 10)
    return {
        "formula": "y ~ 0 + mc(z)",
        "sample": pd.DataFrame({"area": area, "z": z, "y": y}),
        "area": "area",
    }


def grid_neighbours(count: int, width: int = 55) -> list[tuple[int, int]]:
    """Areas laid out in rows, each touching those beside, above and below."""
    return [(i, j) for i in range(count) for j in (i - 1 if i % width else -1, i - width) if j >= 0]
