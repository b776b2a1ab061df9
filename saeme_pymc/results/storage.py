"""A result as one netCDF file: ArviZ's groups, and one more for all the rest."""

import json
from dataclasses import fields
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from saeme_pymc.errors import InputError
from saeme_pymc.inputs.atomic import replacing
from saeme_pymc.results.codec import decode, encode
from saeme_pymc.results.result import Result, check_result

FORMAT = 1
_OURS = "saeme"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(result: Result, path: str | PathLike[str]) -> None:
    """Write a result. An earlier file at ``path`` stays whole until the new one is complete."""
    check_result(result, "result")
    if Path(path).suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".html"):
        raise InputError(
            f"save writes netCDF, so call the file {Path(path).stem}.nc. For a table of the "
            "estimates, use result.estimates.to_csv(...); for a page, "
            "sae.compare(...).to_html(...)."
        )
    nodes = {} if result._tree is None else result._tree.children
    groups = {name: _writable(node.to_dataset()) for name, node in nodes.items()}
    groups[_OURS] = _packed(result)
    checksums = {
        f"/{name}": {key: {"fletcher32": True} for key, v in group.items() if _is_numeric(v)}
        for name, group in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=_heading(result)), **groups})
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=checksums)


def load(path: str | PathLike[str]) -> Result:
    """Read a result that ``Result.save`` wrote.

    It can be compared, raked, benchmarked and used to predict, as the original could.
    Loading runs no code from the file and does not import PyMC. The warnings are in
    ``warnings`` and are not raised again.
    """
    file = Path(path).expanduser()
    _check_signature(file)
    try:
        # Given a path, xarray could answer from an earlier file of that name that is still open.
        with (
            file.open("rb") as opened,
            xr.open_datatree(opened, engine="h5netcdf", decode_timedelta=False) as tree,
        ):
            _check_format(tree.attrs.get("saeme_format"), file)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        ours = groups.pop(_OURS)
        manifest = json.loads(ours["manifest"].to_numpy().tobytes())
        values = decode(manifest, ours["arrays"].to_numpy().tobytes())
        draws = {name: group.drop_encoding() for name, group in groups.items()}
        return Result(**values, _tree=xr.DataTree.from_dict(draws) if draws else None)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5 reports damage in a dozen ways
        fault = "cut short" if "truncated" in str(error) else "damaged"
        raise InputError(
            f"{file} is {fault} and cannot be loaded. Copy it again from its source, or save "
            f"the result again. ({type(error).__name__}: {error})"
        ) from error


def _packed(result: Result) -> xr.Dataset:
    store = bytearray(1)  # netCDF takes a dimension of length zero for an unlimited one
    values = {f.name: getattr(result, f.name) for f in fields(result) if f.name != "_tree"}
    manifest = json.dumps(encode(values, store), separators=(",", ":"), allow_nan=False)
    parts: dict[str, Any] = {"manifest": manifest.encode("ascii"), "arrays": store}
    return xr.Dataset({k: (f"{k}_byte", np.frombuffer(v, np.uint8)) for k, v in parts.items()})


def _heading(result: Result) -> dict[str, Any]:
    """What any netCDF viewer shows. Only the format is read back."""
    described = {"method": result.method, "outcome": result.outcome, **result.provenance}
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
    holders: list[Any] = [group, *group.variables.values()]
    for holder in holders:
        holder.attrs = {
            key: value if isinstance(value, Real) and not isinstance(value, bool) else str(value)
            for key, value in holder.attrs.items()
        }
    return group


def _is_numeric(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "biuf" and variable.ndim > 0 and variable.size > 0


def _check_signature(file: Path) -> None:
    try:
        with file.open("rb") as opened:
            start = opened.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"{file} cannot be opened: {error.strerror}. Check the path.") from None
    if not _SIGNATURE.startswith(start):
        raise InputError(
            f"{file} is not a saved result. sae.load reads what result.save wrote; "
            "for a table, use sae.read_table."
        )
    if start != _SIGNATURE:
        raise InputError(f"{file} is empty or cut short. Copy it again from its source.")


def _check_format(found: Any, file: Path) -> None:
    if found is None:
        raise InputError(
            f"{file} is a netCDF file but not a saved result. If it holds draws, open it with "
            "arviz.from_netcdf and pass them to model.attach."
        )
    if found > FORMAT:
        raise InputError(
            f"{file} has format {found}, and this version of saeme-pymc reads up to format "
            f"{FORMAT}. Upgrade with: pip install --upgrade saeme-pymc"
        )
