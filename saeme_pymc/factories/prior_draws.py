"""Draws of a model's parameters and data from its priors."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode

from saeme_pymc.building.laws import law_of, no_prior_draws
from saeme_pymc.errors import announce, listing
from saeme_pymc.notices import Notice


def prior_draws(model: pm.Model, draws: int, seed: int | None) -> Any:
    """PyMC's own prior predictive draws, evaluated by NumPy so that nothing is compiled."""
    if any((law := law_of(variable)) and law.draw is None for variable in model.free_RVs):
        raise no_prior_draws()
    in_python = {"mode": Mode("py", "minimum_compile")}
    with np.errstate(all="ignore"):
        found = pm.sample_prior_predictive(
            draws, model=model, random_seed=seed, compile_kwargs=in_python
        )
    names = [variable.name for variable in model.observed_RVs]
    data = (found.prior_predictive[name].to_numpy().reshape(draws, -1) for name in names)
    if lost := int(np.any([~np.isfinite(values).all(axis=1) for values in data], axis=0).sum()):
        announce(
            [
                Notice(
                    "prior_draws_missing",
                    f"{lost:,} of {draws:,} prior draws of {listing(names)} are missing. A very "
                    "vague prior overflows, and me(true_var=) rules out the draws that exceed that "
                    "variance.",
                )
            ]
        )
    return found
