"""Large arrays that are computed when they are first read, such as a log-likelihood by unit."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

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

Compute: TypeAlias = Callable[[Draws, slice], Floats]  # gives draws × those units or levels


@runtime_checkable
class Pointwise(Protocol):
    """A fitted model whose log-likelihood is too large to keep."""

    def log_likelihood(self, draws: Draws, units: slice) -> Floats:
        """Draws × those units."""


@runtime_checkable
class Rescoring(Protocol):
    """A fitted model that has left out the standard scores of its large effects."""

    def standard_scores(self) -> Mapping[str, Compute]:
        """By effect."""


def log_likelihood(
    tree: xr.DataTree, context: Context, notes: Sequence[Notice] = ()
) -> xr.Dataset | None:
    """A result's group, if it has one. Slices of it are computed alone, and are not kept."""
    if "log_likelihood" in tree.children:
        return tree["log_likelihood"].to_dataset()
    if "observed_data" not in tree.children or not isinstance(context.predictor, Pointwise):
        return None
    like, posterior = observed_of(tree), tree["posterior"].to_dataset()
    return _late(_Source(posterior, like, context.predictor.log_likelihood, notes, _MOST_BYTES))


def late_groups(
    tree: xr.DataTree, context: Context, notes: Sequence[Notice] = ()
) -> dict[str, xr.Dataset]:
    """What a tree lacks of ArviZ's groups, by name. ``notes`` are raised when it is first read."""
    found = None if "log_likelihood" in tree.children else log_likelihood(tree, context, notes)
    return {} if found is None else {"log_likelihood": found}


def with_scores(posterior: xr.Dataset, context: Context) -> xr.Dataset:
    """With every free variable of a sampled model, as PyMC's own tools and ``attach`` need."""
    if not isinstance(context.predictor, Rescoring):
        return posterior
    for name, compute in context.predictor.standard_scores().items():
        if name in posterior and f"{name}_raw" not in posterior:
            like = posterior[name].isel(chain=0, draw=0, drop=True).rename(f"{name}_raw")
            posterior = posterior.assign(_late(_Source(posterior, like, compute, (), math.inf)))
    return posterior


def _late(source: "_Source") -> xr.Dataset:
    return xr.open_dataset(source, engine=_Engine, cache=True)  # type: ignore[arg-type]


def comparability_notes(context: Context) -> list[Notice]:
    """A fit's warning for those who would hand it to ``az.compare``."""
    if context.likelihood_weights is None:
        return []
    text = (
        "The log-likelihood is weighted by the survey's design, or is that of normal scores, so "
        "ArviZ cannot compare it with a fit that has other weights or another scale. Use "
        "sae.compare, whose scores hold for any fit."
    )
    return [Notice("likelihood_not_comparable", text)]


def for_saving(tree: xr.DataTree, context: Context) -> xr.DataTree:
    """The tree with a log-likelihood of moderate size, so that ArviZ finds it in the file."""
    late = late_groups(tree, context)
    small = {name: group.load() for name, group in late.items() if group.nbytes <= _MOST_SAVED}
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return xr.DataTree.from_dict(groups | small)


class _Source(BackendArray):
    """Chains × draws × units."""

    def __init__(
        self,
        posterior: xr.Dataset,
        like: xr.DataArray,
        compute: Compute,
        notes: Sequence[Notice],
        most_bytes: float,
    ) -> None:
        self.like, self.compute = like, compute
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        self.whole = 8 * chains * draws * self.like.size
        self.step = math.ceil(
            draws / max(math.floor(min(draws * most_bytes / self.whole, draws)), 1)
        )
        self.posterior = posterior.isel(draw=slice(None, None, self.step))
        self.shape = (chains, self.posterior.sizes["draw"], self.like.size)
        self.dtype, self.notes = np.dtype(float), list(notes)
        if self.step > 1:
            text = (
                f"The log-likelihood has one draw in {self.step}, since all would take "
                f"{self.whole / 1e9:.1f} GB. Cross-validation is less precise for it."
            )
            self.notes.append(Notice("thinned_draws", text))

    def __deepcopy__(self, _memo: object) -> "_Source":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Floats:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._values)

    def _values(self, key: tuple[int | slice, ...]) -> Floats:
        notes, self.notes = self.notes, []
        announce(notes)
        chains, draws, units = (
            range(length)[part if isinstance(part, slice) else slice(part, part + 1 or None)]
            for part, length in zip(key, self.shape, strict=True)
        )
        values = np.empty((len(chains), len(draws), len(units)))
        if values.size:
            named = flat_draws(self.posterior.isel(chain=list(chains), draw=list(draws)))
            for block in blocks(len(units), len(chains) * len(draws), 20_000_000):
                some = units[block]
                found = self.compute(named, slice(some.start, some.stop, some.step))
                values[..., block] = found.reshape(len(chains), len(draws), -1)
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]


class _Engine(BackendEntrypoint):
    """xarray's way to an array that is read late and then kept."""

    def open_dataset(self, source: _Source, *, drop_variables: None = None) -> xr.Dataset:  # type: ignore[override]
        """One variable, named as the source says."""
        like = source.like
        coords = {dim: source.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords |= {str(dim): like[dim].to_numpy() for dim in like.dims}
        values = xr.Variable(list(coords), indexing.LazilyIndexedArray(source))
        return xr.Dataset({like.name: values}, coords)
