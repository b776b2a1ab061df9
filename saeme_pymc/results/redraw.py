"""The draws of a Bayesian result: reading them, and replacing those of ``theta``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saeme_pymc.building.scopes import unscoped
from saeme_pymc.errors import label_text
from saeme_pymc.inputs.labels import coordinate
from saeme_pymc.notices import Notice
from saeme_pymc.results.container import flat_draws as flat_draws
from saeme_pymc.results.result import Result
from saeme_pymc.results.rows import Rows
from saeme_pymc.results.summary import COLUMNS, from_draws

if TYPE_CHECKING:
    import xarray as xr


def with_draws(
    fit: Result,
    draws: np.ndarray,
    index: pd.Index,
    extras: Mapping[str, ArrayLike],
    notes: list[Notice],
    **changes: Any,
) -> Result:
    """The result for draws × rows. The likelihood is left out: it describes the fit."""
    tree = with_theta(fit, draws, index, changes.get("_context", fit._context).rows)
    estimates = from_draws(draws, index, fit.level).assign(**extras)
    return fit._derive(notes, estimates=estimates, _tree=tree, **changes)


def with_theta(fit: Result, draws: np.ndarray, index: pd.Index, rows: Rows) -> "xr.DataTree":
    """The fit's posterior with other estimates."""
    import xarray as xr

    assert fit._tree is not None
    posterior = fit._tree["posterior"].to_dataset()
    theta = posterior["theta"]
    if index.equals(fit.estimates.index):
        posterior = posterior.assign(theta=theta.copy(data=draws.reshape(theta.shape)))
    else:
        dim = rows.kind
        values = draws.reshape(*theta.shape[:2], -1)
        new = xr.DataArray(values, dims=("chain", "draw", dim), coords={dim: coordinate(index)})
        posterior = posterior.drop_dims(theta.dims[2:]).assign(theta=new)
    groups = {"posterior": posterior}
    if "sample_stats" in fit._tree.children:
        groups["sample_stats"] = fit._tree["sample_stats"].to_dataset()
    return xr.DataTree.from_dict(groups)


def thinned(fit: Result, draws: int) -> Result:
    """The fit with so many of its draws, or the next multiple of its chains, evenly spaced."""
    import xarray as xr

    assert fit._tree is not None
    chains, length = (fit._tree["posterior"].sizes[dim] for dim in ("chain", "draw"))
    each = min(-(-draws // chains), length)
    kept = np.arange(each) * length // each
    names = [name for name in ("posterior", "sample_stats") if name in fit._tree.children]
    groups = {name: fit._tree[name].to_dataset().isel(draw=kept) for name in names}
    return replace(fit, _tree=xr.DataTree.from_dict(groups))


def for_population(fit: Result) -> Result:
    """A unit-level fit, less the warning that it has no population."""
    kept = [note for note in fit.warnings if note.code != "no_population"]
    context = replace(fit._context, own_composition=False, model_variances=None)
    return replace(fit, warnings=kept, _context=context)


def sampling_tables(fit: Result) -> dict[str, pd.DataFrame]:
    """Those that say whether its draws can be trusted, which whatever is made from them keeps."""
    return {
        name: fit.tables[name] for name in ("convergence", "approximation") if name in fit.tables
    }


def extras_of(fit: Result) -> pd.DataFrame:
    """The columns beside the estimates that still hold once those are adjusted."""
    return fit.estimates.drop(columns=[*COLUMNS, "unrounded"], errors="ignore")


def parameter_series(posterior: "xr.Dataset", names: Iterable[str]) -> dict[str, np.ndarray]:
    """Chain × draw for each row of ``parameters``, from the variables that have such rows."""
    series = {}
    for name in names:
        variable = posterior[name]
        for place in np.ndindex(variable.shape[2:]):
            dims = zip(variable.dims[2:], place, strict=True)
            label = label_text(tuple(variable[dim].to_numpy()[i] for dim, i in dims))
            key = f"{name}[{label}]" if place else name
            if unscoped(name) == "beta":
                key = name.removesuffix("beta") + label
            series[key] = variable.to_numpy()[(slice(None), slice(None), *place)]
    return series
