"""A log-likelihood with a column for each unit, which is computed when it is first read."""

import math
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.errors import announce
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.results.container import flat_draws, observed_of
from saeme_pymc.results.context import Context

_MOST_BYTES = 2e9
_MOST_SAVED = 2.5e8  # a larger one is left out of the file, and computed again after loading


@runtime_checkable
class Pointwise(Protocol):
    """A fitted model whose log-likelihood is too large to keep."""

    def log_likelihood(self, draws: Draws, units: slice) -> Floats:
        """Draws × those units."""


def log_likelihood(tree: xr.DataTree, context: Context) -> xr.Dataset | None:
    """A result's group, if it has one. Slices of it are computed alone, and are not kept."""
    if "log_likelihood" in tree.children:
        return tree["log_likelihood"].to_dataset()
    if "observed_data" not in tree.children or not isinstance(context.predictor, Pointwise):
        return None
    return xr.open_dataset(_Source(tree, context.predictor), engine=_Engine, cache=True)  # type: ignore[arg-type]


def late_groups(tree: xr.DataTree, context: Context) -> dict[str, xr.Dataset]:
    """What a tree lacks of ArviZ's groups, by name."""
    found = None if "log_likelihood" in tree.children else log_likelihood(tree, context)
    return {} if found is None else {"log_likelihood": found}


def for_saving(tree: xr.DataTree, context: Context) -> xr.DataTree:
    """The tree with a log-likelihood of moderate size, so that ArviZ finds it in the file."""
    late = late_groups(tree, context)
    small = {name: group.load() for name, group in late.items() if group.nbytes <= _MOST_SAVED}
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return xr.DataTree.from_dict(groups | small)


class _Source(BackendArray):
    """Chains × draws × units."""

    def __init__(self, tree: xr.DataTree, hook: Pointwise) -> None:
        self.observed = observed_of(tree)
        posterior, self.hook = tree["posterior"].to_dataset(), hook
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        self.whole = 8 * chains * draws * self.observed.size
        self.step = math.ceil(draws / max(draws * _MOST_BYTES // self.whole, 1))
        self.posterior = posterior.isel(draw=slice(None, None, self.step))
        self.shape = (chains, self.posterior.sizes["draw"], self.observed.size)
        self.dtype, self.announced = np.dtype(float), False

    def __deepcopy__(self, _memo: object) -> "_Source":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Floats:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._values)

    def _values(self, key: tuple[int | slice, ...]) -> Floats:
        if self.step > 1 and not self.announced:
            self.announced = True
            announce(
                [
                    Notice(
                        "thinned_draws",
                        f"The log-likelihood has one draw in {self.step}, since all would take "
                        f"{self.whole / 1e9:.1f} GB. Cross-validation is less precise for it.",
                    )
                ]
            )
        chains, draws, units = (
            range(length)[part if isinstance(part, slice) else slice(part, part + 1 or None)]
            for part, length in zip(key, self.shape, strict=True)
        )
        values = np.empty((len(chains), len(draws), len(units)))
        if values.size:
            named = flat_draws(self.posterior.isel(chain=list(chains), draw=list(draws)))
            for block in blocks(len(units), len(chains) * len(draws), 20_000_000):
                some = units[block]
                found = self.hook.log_likelihood(named, slice(some.start, some.stop, some.step))
                values[..., block] = found.reshape(len(chains), len(draws), -1)
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]


class _Engine(BackendEntrypoint):
    """xarray's way to an array that is read late and then kept."""

    def open_dataset(self, source: _Source, *, drop_variables: None = None) -> xr.Dataset:  # type: ignore[override]
        """One variable, named as the outcome is."""
        observed = source.observed
        coords = {dim: source.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords |= {str(dim): observed[dim].to_numpy() for dim in observed.dims}
        values = xr.Variable(list(coords), indexing.LazilyIndexedArray(source))
        return xr.Dataset({observed.name: values}, coords)
