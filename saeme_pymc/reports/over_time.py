"""The sections on estimates over time: each area's series, and how it changed."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from saeme_pymc import plots
from saeme_pymc.errors import InputError, held_warnings, label_text, plural
from saeme_pymc.hooks.change import change
from saeme_pymc.inputs.labels import positions
from saeme_pymc.plots.maps import map_size
from saeme_pymc.plots.series import draw_series, periods_of
from saeme_pymc.plots.style import legend
from saeme_pymc.reports.blocks import (
    Block,
    Fold,
    Gallery,
    Picture,
    Text,
    fixed,
    grid_of,
    named,
    rounding,
)
from saeme_pymc.reports.figures import CARD, HALF, THIRD, WIDE, drawn
from saeme_pymc.reports.subject import Subject
from saeme_pymc.results.boundaries import Shapes
from saeme_pymc.results.lineup import Lineup
from saeme_pymc.results.result import Result

_MOST_SERIES = 60


def series(subject: Subject) -> list[Block]:
    """A small picture for each area. Of many, those whose estimates moved most."""
    lineup = subject.lineup
    if lineup.rows.kind != "area_period":
        return []
    codes, areas = lineup.index.get_level_values(0).factorize()
    text, shown = (
        f"Estimates with {subject.intervals}s. Each area has its own scale.",
        list(range(len(areas))),
    )
    if len(areas) > _MOST_SERIES:
        models = [name for name, fit in subject.results.items() if not fit._context.is_direct]
        estimates = lineup.column("estimate")[models or list(subject.results)].mean(axis=1)
        moved = estimates.groupby(codes).max() - estimates.groupby(codes).min()
        shown = sorted(moved.nlargest(_MOST_SERIES).index)
        text += (
            f" These are the {_MOST_SERIES} of {len(areas):,} areas whose estimates moved most; "
            "sae.plots.series draws any other."
        )
    pictures = [
        Picture(
            drawn(draw_series, (CARD, 1.7), lineup, np.flatnonzero(codes == k)),
            label_text(areas[k]),
        )
        for k in shown
    ]
    key = Picture(drawn(_key, (WIDE, 0.45), lineup), "Key")
    return [Text(text), key, Gallery(pictures, 4)]


def _key(lineup: Lineup, *, ax: Axes) -> None:
    draw_series(lineup, np.arange(0), ax=ax).set_axis_off()
    legend(ax, 6)


def changes(subject: Subject) -> list[Block]:
    """To the latest period that was surveyed: from the one before, and from the first."""
    if subject.lineup.rows.kind != "area_period":
        return []
    periods, places, blocks = periods_of(subject.lineup), _surveyed(subject.lineup), list[Block]()
    for start in dict.fromkeys([*places[-2:-1], *places[:-1][:1]]):
        found = {}
        for name, result in subject.results.items():
            with held_warnings(), suppress(InputError):  # a method may lack one of the periods
                found[name] = change(result, periods.labels[start], periods.labels[places[-1]])
        if found:
            blocks.append(
                Text(f"From {periods.text(start)} to {periods.text(places[-1])}", "heading")
            )
            blocks.append(Text(" ".join(_finding(*pair) for pair in found.items()) + _CHANCE))
            blocks += [] if subject.shapes is None else [_change_maps(found, subject.shapes)]
            blocks += [Fold(f"{name}, by area", [_table(each)]) for name, each in found.items()]
    return blocks


_CHANCE = " Among many areas, a few intervals leave out zero by chance."


def latest_maps(subject: Subject, shapes: Shapes) -> list[Block]:
    """Each method's estimates and CVs in the latest period that was surveyed."""
    lineup = subject.lineup
    periods, last = periods_of(lineup), _surveyed(lineup)[-1]
    rows = _places(lineup) == last
    columns, pictures = (2 if len(subject.results) < 3 else 3), []
    size = map_size(shapes, HALF if columns == 2 else THIRD)
    for column, heading in (("estimate", "Estimate"), ("cv", "CV")):
        values = lineup.column(column)[rows].droplevel(-1)
        if values.notna().any(axis=None):
            limits = float(values.min(axis=None)), float(values.max(axis=None))
            for name, fit in subject.results.items():
                shown = values[name].rename(fit._title if column == "estimate" else column)
                source = drawn(plots.area_map, size, shown, shapes, limits=limits)
                pictures.append(Picture(source, f"{heading} in {periods.text(last)}: {name}"))
    return [
        Text("All methods share one scale. Areas with no figure are grey."),
        Gallery(pictures, columns),
    ]


def _places(lineup: Lineup) -> np.ndarray:
    return positions(
        lineup.index.get_level_values(-1), periods_of(lineup).labels, "rows", "periods"
    )


def _surveyed(lineup: Lineup) -> list[int]:
    """The periods that have direct estimates, or all if none is known."""
    rows = slice(None) if lineup.direct is None else lineup.direct["estimate"].notna().to_numpy()
    return np.unique(_places(lineup)[rows]).tolist()


def _finding(name: str, found: Result) -> str:
    table = found.estimates
    rose, fell = int((table["lower"] > 0).sum()), int((table["upper"] < 0).sum())
    return (
        f"By the intervals of {named(name)}, {rose:,} of {plural(len(table), 'area')} rose and "
        f"{fell:,} fell."
    )


def _change_maps(found: dict[str, Result], shapes: Shapes) -> Gallery:
    columns, pictures = (2 if len(found) < 3 else 3), []
    size = map_size(shapes, HALF if columns == 2 else THIRD)
    most = float(
        pd.concat([each.estimates["estimate"].abs() for each in found.values()]).quantile(0.99)
    )
    for column, heading, limits in (
        ("estimate", "Change", (-most, most)),
        ("rise_probability", "Probability of a rise", (0.0, 1.0)),
    ):
        for name, each in found.items():
            source = drawn(plots.area_map, size, each, shapes, column, limits=limits)
            pictures.append(Picture(source, f"{heading}: {name}"))
    return Gallery(pictures, columns)


def _table(found: Result) -> Block:
    show = rounding(found.estimates["se"])
    columns = {
        "estimate": ("Change", show),
        "lower": ("Lower", show),
        "upper": ("Upper", show),
        "rise_probability": ("Probability of a rise", fixed(2)),
    }
    return grid_of(found.estimates, columns, f"With {100 * found.level:g}% intervals.")
