"""Draws that the user made, checked against the model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from saeme_pymc.arrays import Tensor
from saeme_pymc.errors import InputError, listing
from saeme_pymc.sampling.density import dims_of, guides_jacobian, position_of, recompute, translate
from saeme_pymc.sampling.lowering import Unsupported

INTEGRATED = "integrated"  # among the statistics' attributes: the variables that NUTS never saw
_REMEDY = "Pass the draws of this model, from pm.sample(model=model.pymc)."


def as_tree(idata: object) -> xr.DataTree:
    """A DataTree from ArviZ 1, or from ArviZ 0.23's InferenceData."""
    tree = idata.to_datatree() if hasattr(idata, "to_datatree") else idata
    if not isinstance(tree, xr.DataTree) or "posterior" not in tree.children:
        raise InputError(f"This {type(idata).__name__} has no posterior group. {_REMEDY}")
    return tree


def read_draws(
    model: pm.Model, idata: object, shortcuts: Mapping[str, Tensor]
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The posterior and the sampler's statistics, if they belong to this model."""
    tree = as_tree(idata)
    posterior = tree["posterior"].to_dataset()
    variables = [*model.free_RVs, *model.deterministics]
    absent = [variable.name for variable in variables if variable.name not in posterior]
    if absent:
        raise InputError(
            f"The draws lack {listing(absent)}. {_REMEDY} Those of method='laplace' will not do."
        )
    if "chain" not in posterior.dims or posterior.sizes.get("draw", 0) < 8:
        raise InputError(f"The draws need chains of at least 8 draws. {_REMEDY}")
    for dim, labels in model.coords.items():
        if not labels or dim not in posterior.dims:
            continue
        if list(map(str, posterior[dim].to_numpy())) != list(map(str, np.array(labels))):
            raise InputError(f"The draws have other labels along {dim}. {_REMEDY}")
    arrays = {
        v.name: posterior[v.name].transpose("chain", "draw", ...).to_numpy() for v in variables
    }
    _check_data(model, tree, arrays)
    stats = tree["sample_stats"].to_dataset() if "sample_stats" in tree.children else None
    strays = [n for n in map(str, posterior) if n.endswith("_raw") and n not in model.named_vars]
    if strays or (stats is not None and not _same_density(model, shortcuts, arrays, stats)):
        raise InputError(f"The draws come from another form of the model. {_REMEDY}")
    rebuilt = xr.Dataset(
        {v.name: (("chain", "draw", *dims_of(model, v)), arrays[v.name]) for v in variables},
        {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")},
    )
    return rebuilt, stats


def _same_density(
    model: pm.Model,
    shortcuts: Mapping[str, Tensor],
    arrays: dict[str, np.ndarray],
    stats: xr.Dataset,
) -> bool:
    """Whether the sampler's log-density moves as ours does. Some samplers store its negative."""
    recorded = next((stats[name] for name in ("lp", "logp") if name in stats), None)
    length = len(next(iter(arrays.values()))[0])
    if (
        INTEGRATED in stats.attrs
        or recorded is None
        or recorded.ndim != 2
        or recorded.shape[1] != length
    ):
        return True
    picked = np.linspace(0, length - 1, 6).astype(int)
    draws = [{name: values[0, i] for name, values in arrays.items()} for i in picked]
    try:
        points = [position_of(model, draw) for draw in draws]
        ours = translate(model, {}, shortcuts).with_gradient(np.array(points))[:, -1]
        unguided = ours - [guides_jacobian(model, draw) for draw in draws]
    except Unsupported:
        return True
    theirs = recorded.to_numpy()[0, picked]
    slack = 0.02 + 1e-5 * np.abs(ours).max()  # allows for a sampler in single precision
    gaps = [np.ptp(own + sign * theirs) for own in (ours, unguided) for sign in (-1, 1)]
    return not min(gaps) > slack


def _check_data(model: pm.Model, tree: xr.DataTree, arrays: dict[str, np.ndarray]) -> None:
    """The raw variables are centred on the data, so other data give other deterministics."""
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise InputError(f"The draws have missing or infinite values. {_REMEDY}")
    first = {name: values[0, 0] for name, values in arrays.items()}
    try:
        expected = recompute(model, first)
    except Unsupported:
        expected = {}
    except (ValueError, IndexError):
        raise InputError(f"The draws have other shapes than the model. {_REMEDY}") from None
    found = dict(first)
    if "observed_data" in tree.children:
        for rv in model.observed_RVs:
            values = getattr(model.rvs_to_values[rv], "data", None)
            if rv.name in tree["observed_data"] and values is not None:
                given = tree["observed_data"][rv.name].to_numpy()
                if given.shape == values.shape:  # a result has no stand-ins in a panel's gaps
                    given = np.where(np.isnan(given), values, given)
                expected[rv.name], found[rv.name] = values, given
    for name, values in expected.items():
        slack = 1e-6 * np.abs(values).max(initial=0)
        if np.shape(values) != found[name].shape or not np.allclose(found[name], values, 0, slack):
            raise InputError(f"The draws come from other data or priors: {name} differs. {_REMEDY}")
