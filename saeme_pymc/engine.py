"""Independent tasks, handed to a pool of processes or threads, or to a Dask cluster."""

import gc
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Protocol, TypeAlias, TypeVar, runtime_checkable

from saeme_pymc.cores import available_cores
from saeme_pymc.errors import InputError, check_whole, held_warnings, read_flag
from saeme_pymc.progress import progress_bar
from saeme_pymc.shared_state import one_blas_thread

WORKER_DIED = (
    "The process that ran it was killed, perhaps for want of memory. Use fewer workers, or fewer "
    "draws."
)
_KEPT_WARM = 300  # seconds for which an idle worker stays, with its imports, for the next study

Outcome = TypeVar("Outcome")


@runtime_checkable
class DaskClient(Protocol):
    """What is used of Dask's ``Client``."""

    def get_executor(self, *, pure: bool) -> Executor:
        """The cluster as a pool."""

    def nthreads(self) -> Mapping[str, int]:
        """The number of threads of each worker."""


Cluster: TypeAlias = DaskClient | str  # text is a scheduler's address


@dataclass(frozen=True)
class Where:
    """Where tasks run: in ``workers`` local processes, or through a Dask client or address."""

    workers: int | None
    client: Cluster | None
    progress: bool
    threads: bool = False  # in place of processes, for tasks that release the interpreter's lock

    def __post_init__(self) -> None:
        read_flag("progress", self.progress)
        if self.workers is not None:
            check_whole("workers", self.workers)
            if self.client is not None:
                raise InputError("Pass workers for this machine or client for a cluster, not both.")


def execute(
    tasks: Mapping[str, Callable[[], Outcome]],
    finished: Callable[[str, Outcome], None],
    where: Where,
    lost: Callable[[str], None] | None = None,
) -> None:
    """Run every task, and call ``finished`` here with each one's name and value.

    A task that keeps killing its worker goes to ``lost``. Without that, it is an error.
    """
    waiting, allowed = dict(tasks), where.workers or available_cores()
    workers = min(allowed, len(tasks))
    with progress_bar("Fitting", len(tasks), where.progress) as report:

        def done(name: str, value: Outcome) -> None:
            finished(name, value)
            del waiting[name]
            report(len(tasks) - len(waiting))

        def died(name: str) -> None:
            if lost is None:
                raise BrokenExecutor(WORKER_DIED)
            lost(name)
            del waiting[name]

        if where.client is not None and tasks:
            with _connected(where.client) as client:
                _on_cluster(client, dict(waiting), done, died)
        elif (workers if lost is None else allowed) <= 1:  # a lone task may be the one that kills
            for name, task in tasks.items():
                done(name, _quietly(task))
        elif where.threads:
            with ThreadPoolExecutor(workers) as threads:
                _drain(threads, dict(waiting), done, 2 * workers)
        else:
            while waiting:
                if not _in_processes(workers, dict(waiting), done):
                    # It was one of those that were out. Run alone, each answers for itself.
                    for name, task in list(islice(waiting.items(), 2 * workers)):
                        if not _in_processes(workers, {name: task}, done):
                            died(name)


def _in_processes(
    workers: int, tasks: Mapping[str, Callable[[], Outcome]], done: Callable[[str, Outcome], None]
) -> bool:
    """Whether they all finished, with no worker killed."""
    from loky import get_reusable_executor

    try:
        pool = get_reusable_executor(workers, timeout=_KEPT_WARM, initializer=_settle)
        _drain(pool, tasks, done, 2 * workers)
    except BrokenExecutor:
        return False
    return True


def _on_cluster(
    client: DaskClient,
    tasks: dict[str, Callable[[], Outcome]],
    done: Callable[[str, Outcome], None],
    died: Callable[[str], None],
) -> None:
    """Dask gives up on every task that was on a worker each time that it died."""
    from distributed import KilledWorker

    def settled(name: str, value: Outcome) -> None:
        done(name, value)
        del tasks[name]

    pool, room = client.get_executor(pure=False), 4 * max(sum(client.nthreads().values()), 16)
    while tasks:
        try:
            _drain(pool, dict(tasks), settled, room)
        except KilledWorker:
            for name, task in list(islice(tasks.items(), room)):
                try:
                    _drain(pool, {name: task}, settled, 1)
                except KilledWorker:
                    died(name)
                    del tasks[name]


def _settle() -> None:
    """Collect garbage less often, since that takes a tenth of a worker's start.

    Workers are spawned. A fork would save their imports, but can hang in a library's threads.
    """
    gc.set_threshold(50_000)


def _drain(
    pool: Executor,
    tasks: Mapping[str, Callable[[], Outcome]],
    done: Callable[[str, Outcome], None],
    room: int,
) -> None:
    """At most ``room`` tasks are out at once, so that their data is not all copied at the start."""
    queue = iter(tasks.items())
    running: dict[Future[Outcome], str] = {}
    try:
        while True:
            for name, task in islice(queue, room - len(running)):
                running[pool.submit(_quietly, task)] = name
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                done(running.pop(future), future.result())
    finally:
        for future in running:
            future.cancel()


def _quietly(task: Callable[[], Outcome]) -> Outcome:
    """One BLAS thread makes sums the same everywhere. Warnings are in the results already."""
    with one_blas_thread(), held_warnings():
        return task()


@contextmanager
def _connected(client: object) -> Iterator[DaskClient]:
    if isinstance(client, DaskClient):
        yield client
        return
    if not isinstance(client, str):
        raise InputError(f"client must be a Dask Client or a scheduler's address, not {client!r}.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'saeme-pymc[dask]'.") from None
    with Client(client, set_as_default=False) as connection:
        yield connection
