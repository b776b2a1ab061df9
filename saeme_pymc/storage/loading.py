"""A saved result, checked, upgraded and built."""

import json
from functools import partial
from os import PathLike
from pathlib import Path

import xarray as xr

from saeme_pymc.errors import InputError
from saeme_pymc.publication.contents import Contents
from saeme_pymc.publication.release import RELEASE_FORMAT, Release
from saeme_pymc.results.codec import decode
from saeme_pymc.results.result import Result
from saeme_pymc.results.writer import FORMAT, OUR_GROUP
from saeme_pymc.storage.catalogue import build, classes_by_tag
from saeme_pymc.storage.saved import Fields, Saved, rewrite
from saeme_pymc.storage.upgrades import upgraded

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def load(path: str | PathLike[str]) -> Result | Release:
    """Read what ``Result.save`` or ``Release.save`` wrote.

    A result can be compared, raked, benchmarked and used to predict, as the original could.
    Loading runs no code from the file and does not import PyMC. The warnings are in
    ``warnings`` and are not raised again.

    Parameters
    ----------
    path
        The netCDF file, from this release or an earlier one.

    Returns
    -------
    Result or Release
        As it was saved.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> fit.save("milk.nc")
    >>> sae.load("milk.nc").provenance["formula"]
    'spending ~ C(region)'
    """
    file = Path(path).expanduser()
    _check_signature(file)
    try:
        # Given a path, xarray could answer from an earlier file of that name that is still open.
        with (
            file.open("rb") as opened,
            xr.open_datatree(opened, engine="h5netcdf", decode_timedelta=False) as tree,
        ):
            version = _checked_format(tree.attrs.get("saeme_format"), file, FORMAT)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        variables = [str(name) for name in groups.get("posterior", ())]
        plain = _decoded(groups.pop(OUR_GROUP))
        if "release_format" in plain:
            _checked_format(plain["release_format"], file, RELEASE_FORMAT)
            return Release(Contents(**plain["contents"]), [])
        builder = partial(build, classes=classes_by_tag())
        values = rewrite(upgraded(plain, variables, version), builder)
        values["_context"] = values.pop("context")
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


def load_result(path: str | PathLike[str]) -> Result:
    """Where a release will not do."""
    if not isinstance(found := load(path), Result):
        raise InputError(f"{path} is a saved release, and not a result. Use it as previous.")
    return found


def _decoded(group: xr.Dataset) -> Fields:
    manifest = json.loads(group["manifest"].to_numpy().tobytes())
    return decode(manifest, group["arrays"].to_numpy().tobytes(), Saved)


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


def _checked_format(found: int | None, file: Path, newest: int) -> int:
    if found is None:
        raise InputError(
            f"{file} is a netCDF file but not a saved result. If it holds draws, open it with "
            "arviz.from_netcdf and pass them to model.attach."
        )
    if found > newest:
        raise InputError(
            f"{file} has format {found}, and this version of saeme-pymc reads up to format "
            f"{newest}. Upgrade with: pip install --upgrade saeme-pymc"
        )
    return found
