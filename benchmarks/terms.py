"""A slope and a smooth: beside Bambi, and as the sample grows."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import figure


def respondents(count: int) -> pd.DataFrame:
    """50 areas of unequal size. The effects are the same at every size."""
    rng = np.random.default_rng(1)
    sizes, level, slope = rng.lognormal(0, 0.6, 50), rng.normal(0, 0.4, 50), rng.normal(1, 0.3, 50)
    area = rng.choice(50, count, p=sizes / sizes.sum())
    x, age = rng.normal(size=count), rng.uniform(18, 80, count)
    y = rng.normal(level[area] + slope[area] * x + np.sin(age / 10))
    return pd.DataFrame({"area": area, "x": x, "age": age, "y": y})


def _ours(count: int, draws: int) -> tuple[float, float, int]:
    """The CPU seconds of building and fitting, the least effective draws, and the divergences."""
    import saeme_pymc as sae

    sample, began = respondents(count), process_time()
    model = sae.unit_level("y ~ (1 + x | area) + s(age)", sample, area="area")
    fit = model.fit(seed=1, draws=draws, progress=False)
    ess = fit.tables["convergence"].loc[fit.parameters.index, "ess_bulk"].min()
    return process_time() - began, float(ess), int(fit.provenance["sampler"]["divergences"])


def measure(tiny: bool) -> list[dict[str, Any]]:
    """``BAMBI_PYTHON`` is an interpreter that has Bambi. Its time leaves out its compiler's."""
    size, draws = (300, 20) if tiny else (10_000, 1000)
    _ours(300, 10)  # loads the interpreter
    (taken, ess, divergences), (larger, _, _) = _ours(size, draws), _ours(4 * size, draws)
    work, ours = f"A slope and a smooth, {size:,} units: effective draws", ess / taken
    rows = [
        figure(
            f"The same, {4 * size:,} units", f"{larger:.1f} CPU s", f"A quarter: {taken:.1f} CPU s",
            larger / taken, "at most 4.5 ×", larger <= 4.5 * taken,
        )
    ]  # fmt: skip
    text = f"{ours:.0f} a CPU second, {divergences} divergences"
    if tiny or not (peer := os.environ.get("BAMBI_PYTHON")):
        return [figure(work, text, "Bambi: not run"), *rows]
    with tempfile.TemporaryDirectory() as folder:
        respondents(size).to_csv(path := Path(folder, "respondents.csv"), index=False)
        script = Path(__file__).with_name("terms_in_bambi.py")
        found = json.loads(subprocess.check_output([peer, script, path]).splitlines()[-1])
    theirs = found["ess"] / found["seconds"]
    peer_text = f"Bambi: {theirs:.2g} (ESS {found['ess']:.0f}), {found['divergences']} divergences"
    met = ours >= 5 * theirs and divergences == 0
    return [figure(work, text, peer_text, ours / theirs, "5 ×, no divergences", met), *rows]
