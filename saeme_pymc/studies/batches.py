"""Many real jobs, such as the tables of a census release."""

import hashlib
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pandas as pd

from saeme_pymc.engine import WORKER_DIED, Cluster, Where, execute
from saeme_pymc.errors import InputError, announce, counted
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result, check_result
from saeme_pymc.storage.loading import load_result
from saeme_pymc.studies.resuming import Folder, claim

_LONGEST_STEM = 252  # file systems allow a name 255 bytes


class _Row(NamedTuple):
    path: Path | None
    converged: bool
    warnings: list[Notice]
    error: str


def batch(
    jobs: Mapping[str, Callable[[], Result]],
    folder: Folder,
    *,
    workers: int | None = None,
    client: Cluster | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run each job and save its result in ``folder``. Jobs saved there already are skipped.

    A failed job does not stop the others, and the next run tries it again.

    Parameters
    ----------
    jobs
        Maps each name to a function that takes no arguments and returns a result.
    folder
        Where each result is saved, as ``<name>.nc``.
    workers
        The number of processes on this machine. By default there is one for each core.
    client
        A Dask client, or a scheduler's address, to run on a cluster instead.
    progress
        Show a bar during long work.

    Returns
    -------
    DataFrame
        A row for each job: its ``path``, whether it ``converged``, its ``warnings``, and its
        ``error`` if it failed. ``sae.load`` opens a path.

    Examples
    --------
    >>> from functools import partial
    >>> import saeme_pymc as sae
    >>> survey = sae.datasets.load("us_survey")
    >>> jobs = {
    ...     name: partial(sae.baselines.direct, name, survey, area="state", weight="weight")
    ...     for name in ("income", "low_pay")
    ... }
    >>> done = sae.studies.batch(jobs, "results", workers=1)
    >>> sae.load(done.loc["low_pay", "path"]).outcome
    'low_pay'
    """
    if not isinstance(jobs, Mapping) or not all(map(callable, jobs.values())):
        raise InputError("jobs must map each name to a function that returns a result.")
    where = Where(workers, client, progress)
    paths = {name: Path(folder, _file_name(str(name))) for name in jobs}
    if len({path.name.casefold() for path in paths.values()}) < len(paths):
        raise InputError("Two jobs' names differ only in case, so they could share a file.")
    saved = [name for name, path in paths.items() if path.exists()]
    claim(Path(folder), {f"job {name}": jobs[name] for name in saved})
    rows = {name: _row(paths[name], load_result(paths[name])) for name in saved}

    def keep(name: str, outcome: Result | str) -> None:
        if isinstance(outcome, str):
            rows[name] = _Row(None, False, [], outcome)
        else:
            claim(Path(folder), {f"job {name}": jobs[name]}, replace=True)
            outcome.save(paths[name])
            rows[name] = _row(paths[name], outcome)

    tasks = {name: partial(_attempt, job) for name, job in jobs.items() if name not in rows}
    execute(tasks, keep, where, lost=lambda name: keep(name, WORKER_DIED))
    failed = [name for name in jobs if rows[name].error]
    if failed:
        announce(
            [
                Notice(
                    "fits_failed",
                    f"The batch failed for {counted(failed, 'job')}. The error column says why.",
                )
            ]
        )
    return pd.DataFrame([rows[name]._asdict() for name in jobs], pd.Index(list(jobs), name="job"))


def _file_name(job: str) -> str:
    """Percent-encoded. One that is then too long keeps its first letters, and gains a hash."""
    stem = quote(job, safe=" ", errors="surrogatepass")
    if len(stem) > _LONGEST_STEM:
        digest = hashlib.sha256(stem.encode()).hexdigest()[:16]
        stem = re.sub(r"[^\w ]+", "_", job)[:50] + f"-{digest}"
    return f"{stem}.nc"


def _row(path: Path, result: Result) -> _Row:
    return _Row(path, result.converged, result.warnings, "")


def _attempt(job: Callable[[], Result]) -> Result | str:
    try:
        result = job()
        check_result(result, "A job's value")
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return result
