"""What ``benchmark`` was given as its targets: figures or results, at one level or several."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.cells import regions_by_area
from saeme_pymc.inputs.kinds import ByLabel, Regions
from saeme_pymc.results.direct_shares import labelled_alike
from saeme_pymc.results.disclosure import MIN_RESPONDENTS, sole_respondents
from saeme_pymc.results.result import Result

Figures: TypeAlias = float | ByLabel
Target: TypeAlias = Figures | Result


class Stage(NamedTuple):
    """One level's target, as plain figures."""

    target: object
    se: object
    by: Regions | None


def is_plain(target: object) -> bool:
    """Whether it is one level's figures, whose errors are taken as independent of the fit's."""
    return not isinstance(target, Result | list | tuple)


def are_direct(target: object) -> bool:
    """Whether every level's target is a survey's own estimate."""
    targets = target if isinstance(target, list | tuple) else [target]
    return all(isinstance(one, Result) and one._context.is_direct for one in targets)


def stages_of(fit: Result, target: object, se: object, by: Regions | None) -> list[Stage]:
    """Coarsest first. Each target is for the whole, or for one of the columns of ``by``."""
    if is_plain(target):
        return [Stage(target, se, by)]
    targets = list(target) if isinstance(target, Sequence) else [target]
    errors = (
        list(se) if isinstance(se, list | tuple) else [se] * (len(targets) if se is None else 1)
    )
    if not targets or len(errors) != len(targets):
        raise InputError("Give at least one target, and in target_se one entry for each of them.")
    rows, stages = fit._context.rows, []
    depth = (rows.periods is not None) + (rows.categories is not None)  # beside the geography
    unused = dict(regions_by_area(by, fit.estimates.index).items())
    for one, error in zip(targets, errors, strict=True):
        if isinstance(one, Result):
            if error is not None:
                raise InputError("A result has its own standard errors. Leave out its target_se.")
            one, error = _figures_of(one, fit, depth, list(unused))
        index = pd.Series(one).index if isinstance(one, pd.Series | Mapping) else None
        is_whole = index is None or index.nlevels == depth
        stages.append(Stage(one, error, None if is_whole else unused.pop(_level(index, unused))))
    return stages


def _level(index: pd.Index, unused: Mapping[Hashable, object]) -> Hashable:
    name = index.names[0]
    if name in unused:
        return name
    if len(unused) == 1 or (unused and name is None):
        return next(iter(unused))
    has = f"by has {listing(unused)}" if unused else "by names no further regions"
    raise InputError(
        f"A target is by {name or 'region'}, but {has}. Pass by=, a table of the areas with a "
        "column for each level of regions."
    )


def _figures_of(
    target: Result, fit: Result, depth: int, levels: list[Hashable]
) -> tuple[Figures, Figures]:
    """Its estimates and their standard errors, without a level that only says "all"."""
    target = labelled_alike({"fit": fit, "target": target})["target"]
    table, kinds = target.estimates, [one._context.estimand.pooling for one in (fit, target)]
    if kinds[1] == "none" or set(kinds) == {"mean", "sum"}:
        theirs, ours = (one._context.estimand.statistic_of(one.outcome) for one in (target, fit))
        raise InputError(f"A target is the {theirs}, unlike the {ours}. Estimate both alike.")
    is_lacking = table[["estimate", "se"]].isna().any(axis=1)
    if (weak := is_lacking | (sole_respondents(target) < MIN_RESPONDENTS)).any():
        raise InputError(
            f"The target has no standard error, or too few respondents to be disclosed, for "
            f"{counted(table.index[weak], 'region')}. Join them to other regions."
        )
    index = table.index
    if index.nlevels > depth and index.names[0] not in levels and len(index.unique(0)) == 1:
        if index.nlevels == 1:
            return float(table["estimate"].iloc[0]), float(table["se"].iloc[0])
        table = table.droplevel(0)
    return table["estimate"], table["se"]
