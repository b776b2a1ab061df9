"""A population that gives a category as each level's share, in columns such as ``level[high]``."""

from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, announce, listing
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice

_ROUNDED = 0.005  # for each level: how far the shares may be from summing to one


def shares_as_cells(table: Table, count: Floats, sample: Sample) -> tuple[Table, Floats]:
    """Each row cut into cells that have those shares.

    How the categories cross is not known, and a sum of main effects does not depend on it. So exact
    ones are lined up in the way that makes the fewest cells. An ``mc`` one is independent of them.
    """
    design = sample.design
    names = [
        name
        for name, levels in design.levels.items()
        if not table.has(name) and any(table.has(f"{name}[{level}]") for level in levels)
    ]
    crossed = [part for name in design.names if ":" in name for part in name.split(":")]
    joined = {part.split("[")[0] for part in crossed} | set(sample.grouped_by)
    if refused := [name for name in names if name in joined]:
        raise InputError(
            f"{table.name} has only the shares of {listing(refused)}, which do not give its "
            "interactions or its groups. Give a register or a cross-table."
        )
    marked = design.formula.misclassified
    if names and marked and len(sample.covariates) > 1:
        text = (
            f"{table.name} has shares, so the true {listing(marked)} is taken to be unrelated to "
            "the other covariates within an area. If it is not, the coefficients are biased. A "
            "cross-table would show that."
        )
        announce([Notice("shares_taken_apart", text)])
    together = [[name] for name in names if name in marked] + [
        [x for x in names if x not in marked]
    ]
    for some in filter(None, together):
        table, count = _cut(table, count, some, sample)
    return table, count


def _cut(table: Table, count: Floats, names: list[str], sample: Sample) -> tuple[Table, Floats]:
    ends = {name: _shares(table, name, sample).cumsum(axis=1) for name in names}
    cuts = np.sort(np.hstack(list(ends.values())), axis=1)
    widths = np.diff(cuts, axis=1, prepend=0)
    row, piece = np.nonzero(widths > 1e-12)
    middle, levels = (cuts - widths / 2)[row, piece, None], sample.design.levels
    labels = {name: levels[name][(own[row] < middle).sum(axis=1)] for name, own in ends.items()}
    frame = table.frame.iloc[row].reset_index(drop=True).assign(**labels)
    return replace(table, frame=frame), count[row] * widths[row, piece]


def _shares(table: Table, name: str, sample: Sample) -> Floats:
    """Rows × levels. One level may be left out, and has the rest."""
    columns = [f"{name}[{level}]" for level in sample.design.levels[name]]
    absent = [column for column in columns if not table.has(column)]
    strays = [x for x in table.frame if str(x).startswith(f"{name}[") and x not in columns]
    if len(absent) > 1 or strays:
        raise InputError(
            f"The shares of {name} in {table.name} must be {listing(columns, 30)}, of which one "
            f"may be left out. Correct {listing(strays or absent)}."
        )
    meaning = "It must be a share, between 0 and 1."
    shares = np.column_stack(
        [np.zeros(len(table.frame)) if x in absent else table.amounts(x, meaning) for x in columns]
    )
    if absent:
        shares[:, columns.index(absent[0])] = (1 - shares.sum(axis=1)).clip(min=0)
    sums = shares.sum(axis=1)
    is_off = np.abs(sums - 1) > _ROUNDED * len(columns)
    table.refuse(is_off, f"The shares of {name} do not sum to one", "Give proportions.")
    return shares / sums[:, None]
