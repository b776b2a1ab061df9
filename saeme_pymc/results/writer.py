"""A result as one netCDF file: ArviZ's groups, and one more for all the rest."""

import json
from collections.abc import Mapping
from io import BytesIO
from numbers import Real
from os import PathLike
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from saeme_pymc.errors import InputError
from saeme_pymc.inputs.atomic import replacing
from saeme_pymc.results.codec import encode

FORMAT = 3
OUR_GROUP = "saeme"


def write(
    path: str | PathLike[str],
    values: Mapping[str, object],
    draws: xr.DataTree | None,
    heading: Mapping[str, object],
) -> None:
    """Write a result's fields and draws, under a heading that any netCDF viewer shows.

    An earlier file at ``path`` stays whole until the new one is complete.
    """
    if Path(path).suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".html"):
        raise InputError(
            f"save writes netCDF, so call the file {Path(path).stem}.nc. For a table of the "
            "estimates, use result.estimates.to_csv(...); for a page, "
            "sae.compare(...).to_html(...)."
        )
    nodes = {} if draws is None else draws.children
    groups = {name: _writable(node.to_dataset()) for name, node in nodes.items()}
    groups[OUR_GROUP] = _packed(values)
    contents = BytesIO()  # if a write to the disk fails, HDF5 takes the process down with it
    with h5netcdf.File(contents, "w") as file:
        _dump(xr.Dataset(attrs=_attributes(heading)), file)
        for name, group in groups.items():
            _dump(group, file.create_group(name))
    with replacing(path) as draft:
        draft.write_bytes(contents.getvalue())


def _dump(group: xr.Dataset, place: h5netcdf.Group) -> None:
    """Unlike ``to_netcdf``, it asks no Dask cluster for a lock on a file that has no name."""
    checksums = {name: {"fletcher32": True} for name, v in group.items() if _is_numeric(v)}
    group.dump_to_store(xr.backends.H5NetCDFStore(place, mode="a"), encoding=checksums)


def _packed(values: Mapping[str, object]) -> xr.Dataset:
    store = bytearray(1)  # netCDF takes a dimension of length zero for an unlimited one
    manifest = json.dumps(encode(values, store), separators=(",", ":"), allow_nan=False)
    parts: dict[str, bytes | bytearray] = {"manifest": manifest.encode("ascii"), "arrays": store}
    return xr.Dataset({k: (f"{k}_byte", np.frombuffer(v, np.uint8)) for k, v in parts.items()})


def _attributes(described: Mapping[str, object]) -> dict[str, object]:
    """Only the format is read back."""
    wanted = ("method", "outcome", "formula", "priors", "seed", "versions", "data_hash")
    shown = {key: described[key] for key in wanted if described.get(key) is not None}
    return {"saeme_format": FORMAT} | {
        key: value if isinstance(value, str) else json.dumps(value, default=str)
        for key, value in shown.items()
    }


def _writable(group: xr.Dataset) -> xr.Dataset:
    """Attached draws may carry labels and attributes of types that netCDF lacks."""
    group = group.drop_encoding().copy()
    for name, labels in group.coords.items():
        if labels.dtype == object:
            group = group.assign_coords({name: (labels.dims, labels.to_numpy().astype(str))})
    holders: list[xr.Dataset | xr.Variable] = [group, *group.variables.values()]
    for holder in holders:
        holder.attrs = {
            key: value if isinstance(value, Real) and not isinstance(value, bool) else str(value)
            for key, value in holder.attrs.items()
        }
    return group


def _is_numeric(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "biuf" and variable.ndim > 0 and variable.size > 0
