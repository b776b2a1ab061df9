"""Finished work on disk, and a hash of the design that made it."""

import dataclasses
import hashlib
import json
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from saeme_pymc.engine import Outcome, Where, execute
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.atomic import replacing
from saeme_pymc.inputs.frames import as_pandas
from saeme_pymc.version import __version__

Folder = str | PathLike[str]


def run_resumably(
    tasks: Mapping[str, Callable[[], Outcome]],
    design: Mapping[str, object],
    folder: Folder | None,
    where: Where,
    if_killed: Callable[[str], Outcome] | None = None,
) -> list[Outcome]:
    """Each task's value, which must be plain data. Those already in ``folder`` are not run.

    ``if_killed`` gives the value of one that kills its worker. A later run tries it again.
    """
    texts: dict[str, str] = {}
    if folder is not None:
        claim(Path(folder), design)
        paths = {name: Path(folder, f"{name}.json") for name in tasks}
        texts = {name: path.read_text("utf-8") for name, path in paths.items() if path.exists()}

    def keep(name: str, value: object) -> None:
        texts[name] = json.dumps(value)
        if folder is not None:
            with replacing(paths[name]) as path:
                path.write_text(texts[name], "utf-8")

    def lost(name: str) -> None:
        assert if_killed is not None
        texts[name] = json.dumps(if_killed(name))

    left = {name: task for name, task in tasks.items() if name not in texts}
    execute(left, keep, where, None if if_killed is None else lost)
    return [json.loads(texts[name]) for name in tasks]


def claim(folder: Path, design: Mapping[str, object], *, replace: bool = False) -> None:
    """Record a design in a folder. Parts that are there already must be the same."""
    hashes = {part: fingerprint(value) for part, value in design.items()}
    hashes["saeme_pymc's version"] = __version__
    path = folder / "design.json"
    earlier = json.loads(path.read_text("utf-8")) if path.exists() else {}
    changed = [part for part, value in hashes.items() if earlier.get(part, value) != value]
    if changed and not replace:
        raise InputError(
            f"{folder} holds work from another design: {listing(changed)} changed. "
            "Use a new folder, or delete this one to start again."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(path) as unfinished:
        unfinished.write_text(json.dumps(earlier | hashes, indent=1), "utf-8")


def fingerprint(value: object, of_path: Callable[[Path], str] = repr) -> str:
    """A hash of data or of a function, with the data and the helpers that the function names.

    A path counts by its name unless ``of_path`` says more, since a study may write to it.
    """
    state = hashlib.sha256()
    for piece in _pieces(value, set(), of_path):
        state.update(piece if isinstance(piece, bytes) else piece.encode() + b"\0")
    return state.hexdigest()


def _pieces(
    value: object, enclosing: set[int], of_path: Callable[[Path], str]
) -> Iterator[str | bytes]:
    value = as_pandas(value)
    yield type(value).__name__
    parts: Iterable[object] = ()
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        yield pd.util.hash_pandas_object(value).to_numpy().tobytes()
        parts = list(value.columns) if isinstance(value, pd.DataFrame) else ()
    elif isinstance(value, Path):
        yield of_path(value)
    elif isinstance(value, np.ndarray):
        yield repr(value.tolist()) if value.dtype == object else value.tobytes()
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, partial):
        parts = (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        parts = (value.__func__, value.__self__)
    elif isinstance(value, types.CodeType):
        parts = (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, types.FunctionType):
        if id(value) not in enclosing:
            enclosing = enclosing | {id(value)}
            parts = _function_parts(value)
    elif isinstance(value, type | types.ModuleType):
        yield value.__name__
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif " at 0x" not in repr(value):
        yield repr(value)
    elif id(value) not in enclosing:
        enclosing = enclosing | {id(value)}
        code = [getattr(value, "__wrapped__", type(value).__call__)] if callable(value) else []
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        parts = (*code, getattr(value, "__dict__", {}), *slots)
    for part in parts:
        yield from _pieces(part, enclosing, of_path)


def _function_parts(function: types.FunctionType) -> list[object]:
    origin = function.__code__.co_filename
    if "site-packages" in origin or (function.__module__ or "").startswith("saeme_pymc"):
        return [function.__module__, function.__qualname__]

    def names(code: types.CodeType) -> list[str]:
        inner = (names(const) for const in code.co_consts if isinstance(const, types.CodeType))
        return [*code.co_names, *(name for some in inner for name in some)]

    used = {name: function.__globals__.get(name) for name in names(function.__code__)}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]
