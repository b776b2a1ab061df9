"""The data drawn again from a fitted model, with NumPy alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from saeme_pymc.errors import InputError
from saeme_pymc.results.container import flat_draws, lent_groups, observed_of
from saeme_pymc.results.context import Context

if TYPE_CHECKING:
    import xarray as xr

_MOST_BYTES = 2 * 10**9


def why_no_replicates(tree: "xr.DataTree | None", context: Context) -> str | None:
    """The end of a sentence about a result that cannot draw its data again."""
    if tree is None:
        return "has no posterior draws. Use a Bayesian fit."
    if context.lacks_microdata:
        return "was saved without its microdata. Use the result that has them."
    if "observed_data" not in tree.children:
        return (
            "no longer holds its data. Use the fit before any prediction, raking or benchmarking."
        )
    if context.replicator is None:
        return "was saved by a version that did not keep how its cells were sampled. Fit it again."
    return None


def with_replicates(
    tree: "xr.DataTree", context: Context, draws: int | None, rng: np.random.Generator
) -> dict[str, "xr.Dataset"]:
    """The tree's groups and ``posterior_predictive``, for at most ``draws`` draws of each chain."""
    from saeme_pymc.results.likelihood import late_groups, with_scores  # they load xarray

    observed, sizes = observed_of(tree), tree["posterior"].sizes
    step = math.ceil(sizes["draw"] / (draws or sizes["draw"]))
    each = 8 * sizes["chain"] * observed.size
    if draws is None and each * sizes["draw"] > _MOST_BYTES:
        raise InputError(
            f"The replicates would take {each * sizes['draw'] / 1e9:.1f} GB. Ask for fewer, as in "
            f"posterior_predictive(draws={max(_MOST_BYTES // each, 1)})."
        )
    kept = tree.isel(draw=slice(None, None, step), missing_dims="ignore")
    groups = lent_groups(kept) | late_groups(kept, context)
    posterior = groups["posterior"]
    assert context.replicator is not None
    values = context.replicator.replicate(flat_draws(posterior), rng)
    like = observed.expand_dims({dim: posterior[dim].to_numpy() for dim in ("chain", "draw")})
    return groups | {
        "posterior": with_scores(posterior, context),
        "posterior_predictive": like.copy(data=values.reshape(like.shape)).to_dataset(),
    }
