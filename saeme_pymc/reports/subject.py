"""A comparison with all that its report needs, checked before anything is drawn."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import (
    Protocol,
)

import pandas as pd

from saeme_pymc.arrays import Bools
from saeme_pymc.checks import Check, run_all
from saeme_pymc.checks.precision import checked_bands, flags
from saeme_pymc.checks.scores.scores import Scores
from saeme_pymc.errors import InputError
from saeme_pymc.hooks.sizes import own_sizes
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import ByLabel, Regions
from saeme_pymc.inputs.neighbours import Graph, read_graph
from saeme_pymc.notices import Notice
from saeme_pymc.reports.choice import Choice
from saeme_pymc.results.boundaries import Boundaries, Shapes, check_mappable, read_boundaries
from saeme_pymc.results.lineup import Compared, Lineup
from saeme_pymc.results.result import Result
from saeme_pymc.results.rows import Dimensions


class Scored(Compared, Protocol):
    """What the report reads of a comparison, which lies above it and asks for the page."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each method."""

    @property
    def warnings(self) -> list[Notice]:
        """What makes the comparison uneven."""

    @property
    def _quick_loo(self) -> pd.DataFrame: ...

    @property
    def _pointwise(self) -> dict[str, pd.DataFrame]: ...

    @property
    def _few(self) -> dict[str, Bools]: ...

    @property
    def _lineup(self) -> Lineup: ...

    @property
    def _scores(self) -> Scores: ...

    @property
    def _choice(self) -> Choice: ...

    @property
    def _verdict(self) -> list[str]: ...


@dataclass(frozen=True)
class Subject:
    """What the sections read."""

    comparison: Scored
    lineup: Lineup
    bands: tuple[float, float]
    shapes: Shapes | None
    regions: Regions | None
    sizes: ByLabel | None
    graphs: dict[str, Graph | None]
    dimensions: Dimensions | None  # of a multi-way table
    checks: dict[str, dict[str, Check]]

    @property
    def results(self) -> dict[str, Result]:
        """The results by name."""
        return self.lineup.results

    def flags(self, estimates: pd.DataFrame) -> pd.Series:
        """Each row's reliability. If the levels differ, the lowest is the cautious one to take."""
        return flags(estimates, self.bands, min(fit.level for fit in self.results.values()))

    @property
    def intervals(self) -> str:
        """``95% interval``, or just ``interval`` if the levels differ."""
        levels = {result.level for result in self.results.values()}
        return f"{100 * levels.pop():g}% interval" if len(levels) == 1 else "interval"


def parameter_scale(fit: Result) -> str | None:
    """What to call the scale of the parameters, unless it is the outcome's own."""
    if fit._context.transform.name:
        return fit._context.transform.name
    modelled = fit.provenance.get("modelled")
    if modelled and modelled != parse(fit.provenance["formula"]).outcome:
        return str(modelled)
    if modelled or fit._context.normal_unit_residuals:
        return None
    return f"{str(fit.provenance.get('family', 'outcome')).replace('_', ' ')} family's link"


def subject_of(
    comparison: Scored,
    boundaries: Boundaries | None,
    regions: Regions | None,
    sizes: ByLabel | None,
    cv_bands: Sequence[float],
) -> Subject:
    """Read the options, and run the checks."""
    lineup, bands = comparison._lineup, checked_bands(cv_bands)
    dimensions, shapes, touching = _dimensions(lineup), None, None
    if boundaries is not None:
        has_own_maps = dimensions is not None or lineup.rows.kind == "area_period"
        has_own_maps |= lineup.rows.categories is not None
        if not has_own_maps and any(own_sizes(fit) is None for fit in lineup.results.values()):
            check_mappable(lineup.rows)
        areas = lineup.index.unique(dimensions.area if dimensions else 0)
        shapes = read_boundaries(boundaries, areas)
        with suppress(InputError):  # no two areas touch, so there is no Moran's I
            touching = read_graph(shapes, areas)
    graphs = {name: fit._context.graph or touching for name, fit in lineup.results.items()}
    checks = {
        name: run_all(result, regions=regions, sizes=sizes, neighbours=graphs[name], bands=bands)
        for name, result in lineup.results.items()
    }
    return Subject(comparison, lineup, bands, shapes, regions, sizes, graphs, dimensions, checks)


def _dimensions(lineup: Lineup) -> Dimensions | None:
    """Those of the first table whose area and outcomes are in the shared index."""
    names = list(lineup.index.names)
    for result in lineup.results.values():
        if table := result._context.rows.table:
            outcomes = [name for name in table.outcomes if name in names]
            if outcomes and table.area in names:
                return replace(table, outcomes=outcomes)
    return None
