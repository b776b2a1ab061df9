"""All that a factory knows beside the PyMC model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws
from saeme_pymc.building.priors import Priors
from saeme_pymc.notices import Notice
from saeme_pymc.results.findings import Findings


class Hook(Protocol):
    """Turns the draws of a model's variables into the draws of what is estimated."""

    def findings(self, draws: Draws, rng: np.random.Generator) -> Findings:
        """The draws of ``theta``, the log-likelihood, and what goes with them."""


@dataclass(frozen=True)
class Blueprint:
    """How to describe a model, sample it, and make a result of its draws."""

    method: str
    outcome: str
    hierarchy: list[str]
    priors: Priors
    hook: Hook
    parameters: tuple[str, ...]  # the variables that get rows in the result's parameters
    notes: list[Notice]
    provenance: dict[str, object]
    numbers_per_draw: int
    remedy: str = "use fewer covariates or tighter priors"
    correlated: bool = False  # its parameters go together in ways that no rotation foresees
    constants: dict[str, float] = field(default_factory=dict)  # held fixed, with rows of their own
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # known before the fit


def regression_parameters(*components: Iterable[str]) -> tuple[str, ...]:
    """The coefficients, then the components' standard deviations, then their other parameters."""
    names = [name for component in components for name in component]
    return ("beta", *sorted(names, key=lambda name: not name.startswith("sigma_")))
