"""Draws as they are handed to the user: in ArviZ's container, and apart from the result's own."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# Data that a user added to the model are kept apart from the outcome, which the checks read.
ADDED_DATA, ADDED_LIKELIHOOD = "added_data", "added_log_likelihood"
_SHOWN_IN = {ADDED_DATA: "observed_data", ADDED_LIKELIHOOD: "log_likelihood"}
_MOST_COPIED = 50_000_000  # bytes


def lent(values: np.ndarray) -> np.ndarray:
    """An array through which the original cannot be changed: a copy, or read-only if large."""
    if values.nbytes <= _MOST_COPIED:
        return values.copy()
    view = values.view()
    view.flags.writeable = False
    return view


def lent_groups(tree: "xr.DataTree") -> dict[str, "xr.Dataset"]:
    """A tree's groups, each with its arrays lent."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return {
        name: group.copy(data={key: lent(values.to_numpy()) for key, values in group.items()})
        for name, group in groups.items()
    }


def for_arviz(groups: Mapping[str, "xr.Dataset"]) -> Any:
    """A ``DataTree`` for ArviZ 1, and an ``InferenceData`` for the versions before it."""
    groups = dict(groups)
    for added, name in _SHOWN_IN.items():
        if added in groups:
            groups[name] = _beside(groups[name], groups.pop(added))
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)


def additions(
    idata: Any, own: Mapping[str, "xr.Dataset"]
) -> tuple[dict[str, "xr.Dataset"], list[str]]:
    """The groups that a user added to a result's ``idata``, and the variables added to its own."""
    nodes = {name: idata[name] for name in getattr(idata, "children", None) or idata.groups()}
    known = {name for group in own.values() for name in group.data_vars}
    groups = {
        name: node.to_dataset() if hasattr(node, "children") else node
        for name, node in nodes.items()
        if name not in own
    }
    variables = (x for name, node in nodes.items() if name in own for x in node.data_vars)
    return groups, [str(name) for name in variables if name not in known]


def _beside(own: "xr.Dataset", added: "xr.Dataset") -> "xr.Dataset":
    """At the outcome's draws, which may be thinned, and with no other labels aligned to its."""
    shared = [dim for dim in added.dims if dim in own.dims and dim not in ("chain", "draw")]
    differ = [dim for dim in shared if not own.get_index(dim).equals(added.get_index(dim))]
    return own.merge(added.rename({dim: f"other_{dim}" for dim in differ}), join="left")


def flat_draws(posterior: Any) -> dict[str, np.ndarray]:
    """Each variable with its chains joined on the first axis."""
    return {
        str(name): values.to_numpy().reshape(values.shape[0] * values.shape[1], *values.shape[2:])
        for name, values in posterior.data_vars.items()
    }


def observed_of(tree: "xr.DataTree") -> "xr.DataArray":
    """The outcome that the model was fitted to."""
    (observed,) = tree["observed_data"].data_vars.values()
    return observed
