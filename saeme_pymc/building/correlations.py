"""Covariance matrices with LKJ(2) correlations."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.priors import Priors


def correlation_factor(name: str, size: int, raw_name: str, priors: Priors) -> Tensor:
    """The Cholesky factor of a correlation matrix.

    It is built from independent partial correlations (Lewandowski, Kurowicka and Joe 2009). Each
    entry is its own, times the root of what those to its left leave of the row's variance.
    """
    rows, columns = np.tril_indices(size, -1)
    if not len(rows):
        return pt.as_tensor(np.eye(size))
    priors.fixed[f"the correlations of {name}"] = {"dist": "LKJ", "eta": 2}
    shape = 2 + (size - 2 - columns) / 2
    partial = 2 * pm.Beta(raw_name, shape, shape) - 1
    log_left = pt.zeros((size, size))[rows, columns + 1].set(pt.log1p(-(partial**2)))
    own = pt.as_tensor(np.eye(size))[rows, columns].set(partial)
    return own * pt.exp(log_left.cumsum(axis=1) / 2)


def covariance(
    name: str, scales: Sequence[Tensor], dims: tuple[str, str], priors: Priors
) -> Tensor:
    """A covariance matrix from its standard deviations."""
    factor = correlation_factor(name, len(scales), f"{name}_raw", priors)
    factor = factor * pt.stack(list(scales))[:, None]
    return pm.Deterministic(name, (factor[:, None] * factor[None]).sum(axis=-1), dims=dims)
