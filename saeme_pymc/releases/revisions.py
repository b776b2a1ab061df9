"""A release beside the one before it."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from saeme_pymc.errors import InputError, counted, listing, plural
from saeme_pymc.notices import Notice
from saeme_pymc.publication.contents import NO_BREAKDOWN, Contents

_REDRAWN = 0.1  # the change in an area's surface that is more than another map's coarseness
_UNCHANGED, _WITHIN, _BEYOND = "unchanged", "within its uncertainty", "beyond its uncertainty"
_NEW, _GONE, _WITHHELD, _MOVED = "new", "gone", "withheld", "boundary changed"


def matched(now: Contents, before: Contents) -> pd.DataFrame:
    """Both releases' figures, with ``row`` and ``row_before`` for their places in the tables."""
    areas, earlier = _areas(now), _areas(before)
    if 2 * len(areas.index.intersection(earlier.index)) < min(len(areas), len(earlier)):
        raise InputError(
            f"The previous release is on other boundaries: it has {listing(earlier.index, 3)}, and "
            f"this one has {listing(areas.index, 3)}. Give both the same codes, or leave previous "
            "out."
        )
    levels = list(dict.fromkeys([*now.breakdowns, *before.breakdowns]))
    keys, tables = ["indicator", "kind", "code", *levels], []
    for contents in (now, before):
        rows = contents.flat()
        rows["kind"] = rows["geography"].where(rows["geography"] != contents.geography, "")
        absent = {level: NO_BREAKDOWN for level in levels if level not in rows}
        tables.append(rows.assign(row=rows.index, **absent).drop(columns="status"))
    both = tables[0].merge(tables[1], "outer", on=keys, suffixes=("", "_before"))
    return both.sort_values(["row", "row_before"], ignore_index=True)


def revisions_of(now: Contents, before: Contents) -> tuple[pd.DataFrame, list[str], list[Notice]]:
    """The table, its summary for the public, and warnings for the office.

    The two errors are taken as independent. If the releases share a sample, the change is surer.
    """
    both, redrawn = matched(now, before), _redrawn(now, before)
    is_new, is_gone = both["row_before"].isna(), both["row"].isna()
    is_withheld = (both["estimate"].isna() & ~is_gone) | (both["estimate_before"].isna() & ~is_new)
    is_moved = both["place"].isin(redrawn)
    # What is withheld now may be what was published then, so that is not shown again.
    previous = both["estimate_before"].mask(both["estimate"].isna() & ~is_gone)
    change = (both["estimate"] - previous).mask(is_moved)
    se = np.hypot(both["se"], both["se_before"]).where(change.notna())
    is_same = change.abs() <= 1e-12 * previous.abs()
    margin = se * ndtri((1 + both["indicator"].map(now.indicators["level"]).astype(float)) / 2)
    is_clear = (change.abs() > margin) & ~is_same
    kinds = {_NEW: is_new, _GONE: is_gone, _MOVED: is_moved, _WITHHELD: is_withheld}
    kinds |= {_UNCHANGED: is_same, _BEYOND: is_clear}
    columns = {key: both[key].fillna(both[f"{key}_before"]) for key in ("geography", "name")}
    table = pd.DataFrame(columns | {"code": both["code"], "previous": previous})
    table = table.assign(estimate=both["estimate"], change=change, change_se=se, is_clear=is_clear)
    table["revision"] = np.select(list(kinds.values()), list(kinds), _WITHIN)

    labels = np.concatenate(
        [now.places.index.to_numpy(object), before.places.index.to_numpy(object)]
    )
    place = both["place"].fillna(len(now.places) + both["place_before"]).astype(int)
    levels = list(dict.fromkeys([*now.breakdowns, *before.breakdowns]))
    arrays = [both["indicator"], pd.Index(list(labels[place])), *(both[x] for x in levels)]
    codes, distinct = zip(*map(pd.factorize, arrays), strict=True)
    table.index = pd.MultiIndex(distinct, codes, names=[*now.table.index.names[:2], *levels])
    summary = _summary(now, before, table, now.places["name"].iloc[redrawn].tolist())
    return table.iloc[np.lexsort(codes[::-1])], *summary


def _areas(contents: Contents) -> pd.DataFrame:
    places = contents.places.assign(place=range(len(contents.places)))
    return places[places["geography"] == contents.geography].set_index("code")


def _redrawn(now: Contents, before: Contents) -> list[int]:
    """The places of areas whose surface changed, and of regions that gained or lost an area."""
    areas, earlier = _areas(now), _areas(before)
    common = areas.index.intersection(earlier.index)
    growth = (areas["surface"][common] / earlier["surface"][common]).astype(float).dropna()
    changed = growth.index[(growth / growth.median() - 1).abs() > _REDRAWN] if len(growth) else []

    def members(contents: Contents, own: pd.DataFrame) -> dict[tuple[str, str], set[str]]:
        holders, places = own["within"][common].explode().dropna(), contents.places
        return {
            (places["geography"].iloc[place], places["code"].iloc[place]): set(codes.index)
            for place, codes in holders.groupby(holders)
        }

    ours, theirs = members(now, areas), members(before, earlier)
    keys = zip(now.places["geography"], now.places["code"], strict=True)
    regions = [at for at, key in enumerate(keys) if key in theirs and ours.get(key) != theirs[key]]
    return [*regions, *areas["place"][changed]]


def _summary(
    now: Contents, before: Contents, table: pd.DataFrame, redrawn: list[str]
) -> tuple[list[str], list[Notice]]:
    count, areas, earlier = table["revision"].value_counts(), _areas(now), _areas(before)
    compared = int(count.reindex([_UNCHANGED, _WITHIN, _BEYOND]).sum())
    notes = [
        f"Of {plural(compared, 'figure')} that can be compared with the previous release, "
        f"{count.get(_UNCHANGED, 0):,} are unchanged and {count.get(_BEYOND, 0):,} changed by more "
        "than their uncertainty. Some would do so by chance. The two releases' errors are taken to "
        "be independent."
    ]
    groups = {
        "New areas": areas["name"].drop(earlier.index, errors="ignore").tolist(),
        "Areas that are gone": earlier["name"].drop(areas.index, errors="ignore").tolist(),
        "Not compared, since their boundaries changed": redrawn,
    }
    places = [f"{heading}: {listing(names, 30)}." for heading, names in groups.items() if names]
    ours, theirs = now.indicators, before.indicators
    for heading, names in (
        ("New indicators", ours.index.difference(theirs.index, sort=False)),
        ("Indicators that are gone", theirs.index.difference(ours.index, sort=False)),
    ):
        notes += [f"{heading}: {listing(names, 30)}."] * bool(len(names))
    common = ours.index.intersection(theirs.index)
    for name in common:
        if (old := theirs["method"][name]) != (new := ours["method"][name]):
            notes.append(f"The method of {name} changed from {old} to {new}.")
    warnings = []
    if places:
        text = f"The areas differ from the previous release's. {' '.join(places)}"
        warnings.append(Notice("areas_changed", text))
    if len(unlike := common[ours["outcome"][common] != theirs["outcome"][common]]):
        text = (
            f"The previous release has another outcome under the name of "
            f"{counted(unlike, 'indicator')}. If it is not the same quantity, rename the indicator."
        )
        warnings.append(Notice("indicator_changed", text))
    return notes + places, warnings
