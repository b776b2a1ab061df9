"""Signs of life during long work, on standard error or in the notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic

_QUIET_SECONDS = 1.0  # work that ends sooner needs no bar
_REDRAW_SECONDS = 0.25


@contextmanager
def progress_bar(description: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount done so far."""
    if not show:
        yield lambda _done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:
        with _notebook_bar(description, total) as report:
            yield report
        return
    bar = Progress(console=console, transient=True)
    task, began = bar.add_task(description, total=total), monotonic()

    def redraw(done: int) -> None:
        if console.is_terminal and monotonic() - began > _QUIET_SECONDS:
            bar.start()
        bar.update(task, completed=done)

    try:
        yield redraw
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _notebook_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """The browser's own element, since Rich's bar would need ipywidgets."""
    from IPython.display import DisplayHandle

    handle, due, is_shown = DisplayHandle(), monotonic() + _QUIET_SECONDS, False

    def redraw(done: int) -> None:
        nonlocal due, is_shown
        if monotonic() >= due:
            bar = f'{escape(description)} <progress value="{done}" max="{total}"></progress>'
            (handle.update if is_shown else handle.display)({"text/html": bar}, raw=True)
            due, is_shown = monotonic() + _REDRAW_SECONDS, True

    try:
        yield redraw
    finally:
        if is_shown:
            handle.update({"text/html": ""}, raw=True)


def say(message: str, show: bool) -> None:
    """Announce a step of unknown length."""
    if show:
        print(message, file=sys.stderr)


@contextmanager
def running_bar(description: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount done since it was last called."""
    done = 0
    with progress_bar(description, total, show) as report:

        def advance(amount: int) -> None:
            nonlocal done
            report(done := done + amount)

        yield advance
