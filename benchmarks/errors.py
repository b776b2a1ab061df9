"""Each kind of error beside a classical one, in a unit-level fit."""

from time import process_time
from typing import Any

import numpy as np

from benchmarks.timing import figure
from models.errors import trials


def _seconds(kind: trials.Kind, units: int, draws: int, source: str = "simulated") -> float:
    began = process_time()
    model, _ = trials.unit_model(kind, source, units, np.random.default_rng(1))
    model.fit(seed=1, draws=draws, tune=max(draws // 2, 10), progress=False)
    return process_time() - began


def measure(tiny: bool) -> list[dict[str, Any]]:
    """The CPU seconds of building and fitting, with the default chains."""
    units, draws = (600, 10) if tiny else (5000, 1000)
    _seconds(trials.classical, 600, 10)  # loads the interpreter
    classical, rows = _seconds(trials.classical, units, draws), []
    cases = {kind.__name__.replace("_", " "): (kind, "simulated") for kind in trials.OF_UNITS}
    cases["proportional, with a long tail"] = trials.proportional, "earnings"
    for name, (kind, source) in list(cases.items())[: 1 if tiny else None]:
        taken = _seconds(kind, units, draws, source)
        rows.append(
            figure(
                f"Errors, {units:,} units: {name}", f"{taken:.1f} CPU s",
                f"Classical: {classical:.1f} CPU s", taken / classical, "at most 3 ×",
                taken <= 3 * classical,
            )
        )  # fmt: skip
    return rows
