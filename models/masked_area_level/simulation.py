"""A synthetic office that masks its records, and the analysts who use them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import saeme_pymc as sae
from saeme_pymc.studies import Trial

SEED = 2015
FIT: dict[str, Any] = {"draws": 500, "tune": 200, "chains": 2, "cores": 1, "progress": False}
COLUMNS: dict[str, Any] = {"area": "area", "sampling_var": "y_var"}
LEVELS = ["a", "b", "c"]
SLOPES = {"z[b]": 6.0, "z[c]": -6.0, "x": 2.0}


@dataclass(frozen=True)
class Release:
    """What the office has and what it publishes. ``alpha`` is None if there is no x."""

    areas: pd.DataFrame
    original: pd.DataFrame
    masked: pd.DataFrame
    diagonal: float
    alpha: float | None


def release(
    rng: np.random.Generator,
    areas: pd.DataFrame,
    records: pd.DataFrame,
    diagonal: float,
    alpha: float | None,
) -> Release:
    """Apply PRAM to z and add noise to x."""
    seed = int(rng.integers(2**31))
    matrix = sae.masking.diagonal_matrix(LEVELS, diagonal)
    masked = sae.masking.pram(records, {"z": matrix}, seed=seed)
    if alpha is not None:
        masked = sae.masking.add_noise(masked, "x", alpha=alpha, seed=seed)
    return Release(areas, records, masked, diagonal, alpha)


def draw(
    rng: np.random.Generator,
    diagonal: float = 0.8,
    alpha: float | None = None,
    size: int | None = None,
    true_shares: str = "differ",
    areas: int = 100,
    unit: float = 1.0,
) -> Trial:
    """θ = 1 + 6 × the share of b − 6 × the share of c + 2 × the mean of x + N(0, 0.5²); ψ = 1."""
    area = np.repeat(np.arange(areas), size or rng.integers(10, 41, areas))
    shares = rng.dirichlet([1] * 3, areas) if true_shares == "differ" else np.ones((areas, 3)) / 3
    z = (shares.cumsum(axis=1)[area, :2] < rng.random((len(area), 1))).sum(axis=1)
    x = rng.normal(rng.normal(0, 0.3, areas)[area], 1)
    slopes = {name: unit * b for name, b in SLOPES.items() if name != "x" or alpha is not None}
    means = pd.DataFrame({"z[b]": z == 1, "z[c]": z == 2, "x": x}).groupby(area).mean()
    theta = means[list(slopes)] @ pd.Series(slopes) + unit * rng.normal(1, 0.5, areas)
    table = pd.DataFrame({"area": range(areas), "y": rng.normal(theta, unit), "y_var": unit**2})
    records = pd.DataFrame({"area": area, "z": pd.Categorical.from_codes(z, LEVELS), "x": x})
    return Trial(release(rng, table, records, diagonal, alpha), theta, slopes)


def model(data: Release, believed: float = 1.0, masked: bool = True, **options: Any) -> sae.Model:
    """The model of an analyst who takes the masking to be ``believed`` times as strong as it is."""
    noise = "" if data.alpha is None else f" + me(x, alpha={believed * data.alpha})"
    return sae.masked_area_level(
        f"y ~ mc(z){noise}",
        data.areas,
        records=data.masked if masked else data.original,
        transition={"z": sae.masking.diagonal_matrix(LEVELS, 1 - believed * (1 - data.diagonal))},
        **COLUMNS,
        **options,
    )


def fit(data: Release, seed: int, **options: Any) -> sae.Result:
    """A short fit."""
    return model(data, **options).fit(seed=seed, **FIT)
