"""Writing a file so that a crash leaves the earlier one whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from saeme_pymc.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which replaces ``path`` once it is written."""
    target = _target(path)
    draft = _beside(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
    except OSError as error:
        _explain_full_disk(error, target)
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another folder."
        ) from None
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())  # or a power cut could keep the name and lose the contents
        if target.exists():
            shutil.copymode(target, draft)
        try:
            draft.replace(target)
        except PermissionError:
            raise InputError(
                f"{path} cannot be replaced. Close any program that has it open."
            ) from None
    except OSError as error:
        _explain_full_disk(error, target)
        raise
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_together(paths: Iterable[Path]) -> Iterator[dict[Path, Path]]:
    """Yields a draft for each path. Those written replace their paths together, or not at all.

    The old files all leave before a new one arrives, so not even a kill leaves some of each.
    """
    targets = {path: _target(path) for path in paths}
    drafts = {path: _beside(target) for path, target in targets.items()}
    begun: list[tuple[Path, Path]] = []
    try:
        yield drafts
        written = [path for path, draft in drafts.items() if draft.exists()]
        earlier = {path: _beside(targets[path]) for path in written if targets[path].exists()}
        moves = [(targets[path], aside) for path, aside in earlier.items()]
        moves += [(drafts[path], targets[path]) for path in written]
        for path in earlier:
            shutil.copymode(targets[path], drafts[path])
        for source, place in moves:
            begun.append((source, place))
            try:
                source.replace(place)
            except PermissionError:
                raise InputError(
                    f"{source} cannot be replaced. Close any program that has it open."
                ) from None
    except BaseException as error:
        for source, place in reversed(begun):
            if not source.exists():
                place.replace(source)
        _explain_full_disk(error, next(iter(targets.values())))
        raise
    else:
        for aside in earlier.values():
            aside.unlink()
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _explain_full_disk(error: BaseException, target: Path) -> None:
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        raise OSError(
            error.errno,
            f"There is no room to write in {target.parent}: {os.strerror(error.errno)}. The files "
            "that were there are whole. Free some space, or choose another folder.",
        ) from None


def _target(path: str | PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()  # through a link, so that the link survives
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file in it.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Give another name.")
    return target


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}")
