"""What a user added to ``model.pymc``, as the model's summary and its result show it."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations
from pymc.printing import str_for_dist

from saeme_pymc.errors import listing
from saeme_pymc.notices import Notice
from saeme_pymc.results.container import ADDED_DATA, ADDED_LIKELIHOOD, for_arviz
from saeme_pymc.sampling.density import dims_of
from saeme_pymc.sampling.guard import python_mode


def describe_additions(model: pm.Model, own: Collection[str]) -> list[str]:
    """A line for each random variable and potential that is not among the factory's ``own``."""
    lines = [
        str_for_dist(rv) + (", observed" if rv in model.observed_RVs else "")
        for rv in model.basic_RVs
        if rv.name not in own
    ]
    potentials = (potential.name for potential in model.potentials)
    return lines + [f"{name}, a potential" for name in potentials if name not in own]


def added_groups(
    model: pm.Model, own: Collection[str], posterior: xr.Dataset
) -> tuple[dict[str, xr.Dataset], list[Notice]]:
    """The added data and their log-likelihood, or a warning if that cannot be computed."""
    added = [rv for rv in model.observed_RVs if rv.name not in own]
    if not added:
        return {}, []
    names, values = [rv.name for rv in added], find_observations(model)
    data = xr.Dataset({rv.name: (dims_of(model, rv), values[rv.name]) for rv in added})
    labelled = (dim for dim in data.dims if model.coords.get(dim) is not None)
    data = data.assign_coords({dim: np.array(model.coords[dim]) for dim in labelled})
    try:
        with np.errstate(all="ignore"):
            likelihood = pm.compute_log_likelihood(
                for_arviz({"posterior": posterior}),
                var_names=names,
                model=model,
                extend_inferencedata=False,
                progressbar=False,
                compile_kwargs={"mode": python_mode()},
            )
    except NotImplementedError:  # an operation that only a compiler can run
        return {ADDED_DATA: data}, [
            Notice(
                "added_data_unscored",
                f"The log-likelihood leaves out {listing(names)}, which you added to the model. "
                "pm.compute_log_likelihood can compile it.",
            )
        ]
    return {ADDED_DATA: data, ADDED_LIKELIHOOD: likelihood.drop_attrs()}, []
