"""A release's areas, with their regions, names and outlines."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Ints
from saeme_pymc.errors import InputError, counted, label_text, listing
from saeme_pymc.inputs.cells import by_area, regions_by_area, row_number_notes, unused_notes
from saeme_pymc.inputs.frames import as_series
from saeme_pymc.inputs.labels import levels_of, positions
from saeme_pymc.notices import Notice
from saeme_pymc.publication.contents import WHOLE, WHOLE_NAME
from saeme_pymc.releases.outlines import outlines_of
from saeme_pymc.results.boundaries import Boundaries, read_boundaries


class Tier(NamedTuple):
    """The whole, or one kind of region."""

    name: str
    labels: pd.Index
    start: int  # its first row among the places
    of_area: Ints  # the row of the place that each area lies in


class Geography(NamedTuple):
    """``Contents`` describes ``places``."""

    areas: pd.Index
    tiers: list[Tier]  # the coarsest first
    places: pd.DataFrame

    @property
    def first_area(self) -> int:
        """The row at which the areas start."""
        return len(self.places) - len(self.areas)


def common_areas(indexes: Mapping[str, pd.Index]) -> pd.Index:
    """Refuses indicators that are not on the same areas."""
    (first, areas), *others = ((name, index.unique(0)) for name, index in indexes.items())
    for name, own in others:
        for lacking, labels, known, having in (
            (name, areas, own, first),
            (first, own, areas, name),
        ):
            if len(absent := labels[positions(labels, known, having, lacking) < 0]):
                raise InputError(
                    f"{lacking} lacks, from {having}, {counted(absent)}. Estimate every indicator "
                    "for the same areas, as with a model and one population, or release them apart."
                )
    return areas.rename("area") if areas.name is None else areas


def geography_of(
    areas: pd.Index, regions: object, names: object, boundaries: Boundaries | None, has_whole: bool
) -> tuple[Geography, list[Notice]]:
    """A region is labelled by its own code, unless another place has that too."""
    table = regions_by_area(regions, areas)
    if clash := {WHOLE} & {*table.columns, areas.name}:
        raise InputError(
            f"A level is called {listing(clash)}, which is kept for all areas together."
        )
    table = table[table.nunique().sort_values(kind="stable").index]
    if has_whole:
        table.insert(0, WHOLE, WHOLE_NAME)
    known = {} if names is None else dict(pd.Series(as_series(names, [areas.name])).items())
    tiers, parts, start, taken = [], [], 0, set(map(label_text, areas))
    for name, column in table.items():
        labels = levels_of(column)
        codes = [label_text(label) for label in labels]
        is_clear = not taken.intersection(codes)
        keys = list(labels) if is_clear else [f"{name} {code}" for code in codes]
        titles = [
            str(known[key]) if key in known else key if isinstance(key, str) else f"{name} {key}"
            for key in keys
        ]
        tiers.append(Tier(str(name), labels, start, start + labels.get_indexer(column)))
        columns = {"geography": str(name), "code": codes, "name": titles}
        parts.append(pd.DataFrame(columns, pd.Index(keys, dtype=object)))
        start, taken = start + len(labels), taken | set(map(label_text, keys))

    codes = [label_text(area) for area in areas]
    titles = codes if names is None else [*map(str, by_area(names, areas, "names"))]
    own = pd.DataFrame({"geography": str(areas.name), "code": codes, "name": titles}, areas)
    box = None
    if boundaries is not None:
        own["outline"], own["surface"], box = outlines_of(read_boundaries(boundaries, areas), areas)
    places = pd.concat([*parts, own]).reindex(columns=[*own.columns[:3], "outline", "surface"])
    places["outline"] = places["outline"].astype(object).fillna("")
    places["within"], places.attrs = _within(tiers, len(areas)), {"box": box}
    notes = row_number_notes(regions=regions, names=names) + _left_out(regions, areas)
    return Geography(areas, tiers, places.rename_axis(areas.name)), notes


def _within(tiers: list[Tier], areas: int) -> list[list[int]]:
    """For each place, those that hold all of it, the smallest first."""
    above = np.array([tier.of_area for tier in tiers], dtype=int).reshape(len(tiers), areas)
    found = []
    for depth, tier in enumerate(tiers):
        for place in range(tier.start, tier.start + len(tier.labels)):
            holders = above[:depth, tier.of_area == place][::-1]
            found.append([int(row[0]) for row in holders if (row == row[0]).all()])
    return found + above[::-1].T.tolist()


def _left_out(regions: object, areas: pd.Index) -> list[Notice]:
    if isinstance(regions, pd.DataFrame):
        labels = regions.get(areas.name, regions.index)
        regions = pd.Series(0, pd.Index(labels).unique())
    return unused_notes(regions, areas, "regions")
