"""Clocks, memory and fresh processes for the benchmarks."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest wall time of some runs."""
    times = []
    for _ in range(repeats):
        began = perf_counter()
        work()
        times.append(perf_counter() - began)
    return min(times)


def peak_gb() -> float:
    """The most memory that this process has held."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def in_new_process(function: str, *arguments: Any, **environment: str) -> Any:
    """Call ``module.function`` of this folder in a new interpreter. It must return plain data."""
    module, name = function.split(".")
    program = (
        "import json, warnings; warnings.simplefilter('ignore'); "
        f"from benchmarks.{module} import {name}; print(json.dumps({name}(*{arguments!r})))"
    )
    output = subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def figure(
    work: str,
    ours: str,
    peer: str = "",
    ratio: float | None = None,
    target: str = "",
    met: bool | None = None,
) -> dict[str, Any]:
    """One row of the table."""
    shown = "" if ratio is None else f"{ratio:,.0f} ×" if ratio >= 20 else f"{ratio:.2g} ×"
    return {
        "work": work,
        "ours": ours,
        "peer": peer,
        "ratio": shown,
        "target": target,
        "met": None if met is None else bool(met),
    }
