"""The scales on which an area-level model is linear."""

from typing import NamedTuple

import numpy as np
from scipy import special

from saeme_pymc.inputs.areas import Areas

BOUNDS = {None: None, "log": (0.0, np.inf), "logit": (0.0, 1.0), "arcsine": (0.0, 1.0)}


class Linked(NamedTuple):
    """Direct estimates on the link scale."""

    value: np.ndarray
    variance: np.ndarray
    log_jacobian: np.ndarray  # turns a density there into one on the outcome's own scale


def to_link(areas: Areas, transform: str | None) -> Linked:
    """For ``logit``, whose likelihood is binomial, value and variance only guide the sampler."""
    y, variance, size = areas.direct, areas.sampling_var, areas.effective_size
    if transform == "log":
        # A log-normal with the direct estimate's CV, whose mean (not median) is the truth.
        log_var = np.log1p(variance / y**2)
        return Linked(np.log(y) + log_var / 2, log_var, -np.log(y))
    if transform == "arcsine":
        inside = np.where((y == 0) | (y == 1), 0.25 / (size + 0.5), y)
        return Linked(
            np.arcsin(np.sqrt(y)), 0.25 / size, -np.log(2 * np.sqrt(inside * (1 - inside)))
        )
    if transform == "logit":
        p = (y * size + 0.5) / (size + 1)
        return Linked(special.logit(p), 1 / (size * p * (1 - p)), np.log(size))
    return Linked(y, variance, np.zeros_like(y))


def from_link(values: np.ndarray, transform: str | None) -> np.ndarray:
    """Back to the outcome's own scale."""
    if transform == "log":
        return np.exp(values)
    if transform == "arcsine":
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2
    return special.expit(values) if transform == "logit" else values
