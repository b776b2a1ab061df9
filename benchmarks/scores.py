"""What scoring adds to the fits, at 3,000 areas."""

from collections.abc import Callable
from contextlib import ExitStack
from pkgutil import resolve_name
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.timing import figure, seconds

# The part of each fit that only the scores need.
_RESPONSES = (
    "saeme_pymc.baselines.direct.estimator.surveyed_by",
    "saeme_pymc.factories.area.predict.response_of_areas",
    "saeme_pymc.factories.unit.predict.hook.response_of_means",
)


def _people(areas: int) -> pd.DataFrame:
    """Eight clusters of four in each area."""
    rng, unit = np.random.default_rng(1), np.arange(32 * areas)
    area, x = unit // 32, rng.normal(size=areas)[unit // 32] + rng.normal(size=len(unit))
    effects = rng.normal(0, 0.5, areas)[area] + rng.normal(0, 0.5, 8 * areas)[unit // 4]
    return pd.DataFrame({"area": area, "home": unit // 4, "x": x, "y": rng.normal(x + effects)})


def measure(tiny: bool) -> list[dict[str, Any]]:
    """A direct estimator and two Bayesian fits with default settings, on a clustered survey."""
    import saeme_pymc as sae

    areas, spent = 30 if tiny else 3000, []
    people = _people(areas)
    sample, means = people[people["home"] % 8 < 3], people.groupby("area")["x"].mean().reset_index()
    design = {"area": "area", "design": sae.Design(cluster="home")}
    options = {"seed": 1, "progress": False, **({"draws": 20, "tune": 40} if tiny else {})}

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **keywords: Any) -> Any:
            began = perf_counter()
            value = function(*arguments, **keywords)
            spent.append(perf_counter() - began)
            return value

        return run

    with ExitStack() as stack:
        for name in _RESPONSES:
            stack.enter_context(patch(name, timed(resolve_name(name))))
        began = perf_counter()
        direct = sae.baselines.direct("y", sample, **design)
        by_area = sae.area_level("y ~ x", means, area="area", direct=direct).fit(**options)
        by_unit = sae.unit_level("y ~ x", sample, population=people, **design).fit(**options)
        fits = perf_counter() - began - sum(spent)
    results = {"direct": direct, "area": by_area, "unit": by_unit}
    scoring = sum(spent) + seconds(lambda: sae.compare(results).advice)
    work = f"Scores of three methods, {areas:,} areas and {len(sample):,} units"
    share = scoring / fits
    return [
        figure(
            work, f"{scoring:.2f} s", f"The fits: {fits:.1f} s", share, "under 0.1 ×", share < 0.1
        )
    ]
