"""Covariance matrices with LKJ(2) correlations."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.priors import Priors


def correlation_factor(name: str, size: int, raw_name: str, priors: Priors) -> list[list[Tensor]]:
    """The rows of the Cholesky factor of a correlation matrix.

    It is built from independent partial correlations (Lewandowski, Kurowicka and Joe 2009).
    """
    pairs = [(row, column) for row in range(size) for column in range(row)]
    if pairs:
        priors.fixed[f"the correlations of {name}"] = {"dist": "LKJ", "eta": 2}
        shape = np.array([2 + (size - 2 - column) / 2 for _, column in pairs])
        partial = 2 * pm.Beta(raw_name, shape, shape) - 1
    rows = []
    for row in range(size):
        entries, left = [], pt.as_tensor(np.float64(1))
        for column in range(row):
            value = partial[pairs.index((row, column))]
            entries.append(value * pt.sqrt(left))
            left = left * (1 - value**2)
        rows.append([*entries, pt.sqrt(left), *[np.float64(0)] * (size - row - 1)])
    return rows


def covariance(
    name: str, scales: Sequence[Tensor], dims: tuple[str, str], priors: Priors
) -> Tensor:
    """A covariance matrix from its standard deviations."""
    rows = correlation_factor(name, len(scales), f"{name}_raw", priors)
    factor = pt.stack([pt.stack(row) for row in rows]) * pt.stack(list(scales))[:, None]
    return pm.Deterministic(name, (factor[:, None] * factor[None]).sum(axis=-1), dims=dims)
