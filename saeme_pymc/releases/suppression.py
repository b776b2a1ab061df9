"""The fewest further figures to withhold, so that published sums give back no confidential one.

An intruder knows the published figures, the sums, and the outcome's range. Their best bounds on a
withheld figure are two linear programmes. Where those are too close, their duals give a condition
that any safe choice meets, and an integer programme finds the cheapest choice that meets all the
conditions so far (Fischetti and Salazar 2001). HiGHS solves both.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from saeme_pymc.arrays import Bools, Floats

_SECONDS = 20  # for one choice, after which the best so far is taken
_TRIALS = 6
_NEARLY = 0.999


class Puzzle(NamedTuple):
    """The figures may all move by any d for which ``sums`` × d = 0, each within its own room."""

    sums: sparse.csr_array
    down: Floats
    up: Floats
    needed: Floats  # the range over which a confidential figure must be free to move, or else 0


def cover(
    puzzle: Puzzle, hidden: Bools, costs: Floats, conditions: sparse.csr_array
) -> Bools | None:
    """All that is withheld, or ``None`` if nothing will do. A figure of infinite cost is known.

    Each row of ``conditions`` must come to at least 1 over the withheld figures.
    """
    cuts = sparse.vstack([conditions, _of_single_sums(puzzle)], format="csr")
    last = ~hidden
    while True:
        chosen = _cheapest(cuts, hidden, costs)
        if chosen is None or np.array_equal(chosen, last):
            return None
        if not (more := _unmet(puzzle, chosen)):
            return chosen
        cuts, last = sparse.vstack([cuts, *more], format="csr"), chosen


def _of_single_sums(puzzle: Puzzle) -> sparse.csr_array:
    """In each sum, the others must have room to take up a confidential figure's range."""
    entries = puzzle.sums.tocoo()
    kept = (puzzle.needed[entries.col] > 0) & (entries.data != 0)
    sums, own = entries.row[kept], entries.col[kept]
    scale = 1 / (np.abs(entries.data[kept]) * puzzle.needed[own])
    cuts = (abs(puzzle.sums[sums]) * scale[:, None] * (puzzle.down + puzzle.up)).tocoo()
    cuts.data = np.where(cuts.col == own[cuts.row], 0, cuts.data.clip(max=1))
    return cuts.tocsr()


def _cheapest(cuts: sparse.csr_array, hidden: Bools, costs: Floats) -> Bools | None:
    short = 1 - cuts @ hidden
    cuts, short = cuts[short > 1e-9], short[short > 1e-9]
    if not len(short):
        return hidden
    free = np.flatnonzero((cuts.sum(axis=0) > 0) & ~hidden & np.isfinite(costs))
    if not len(free):
        return None
    found = milp(
        costs[free],
        constraints=LinearConstraint(cuts[:, free], short),
        integrality=1,
        bounds=Bounds(0, 1),
        options={"time_limit": _SECONDS},
    )
    if found.x is None:
        return None
    chosen = hidden.copy()
    chosen[free] = found.x > 0.5
    return chosen


def _unmet(puzzle: Puzzle, hidden: Bools) -> list[sparse.csr_array]:
    """A condition for each confidential figure that the intruder can still pin down."""
    cells, sums = np.flatnonzero(hidden), puzzle.sums[:, hidden]
    used = np.diff(sums.indptr) > 0
    sums, whole = sums[used], puzzle.sums[used]
    rooms = np.column_stack([-puzzle.down[cells], puzzle.up[cells]])
    least, most, needed = np.zeros(len(cells)), np.zeros(len(cells)), puzzle.needed[cells]

    def furthest(direction: Floats) -> Floats:
        """Move that way, and note how far each figure went. Returns the sums' duals."""
        found = linprog(-direction, A_eq=sums, b_eq=np.zeros(sums.shape[0]), bounds=rooms)
        np.minimum(least, found.x, out=least)
        np.maximum(most, found.x, out=most)
        return found.eqlin.marginals

    # One programme moves many figures to their limits, so a few clear most of them.
    for direction in np.random.default_rng(0).standard_normal((_TRIALS, len(cells))):
        furthest(direction)
        furthest(-direction)
    cuts = []
    for at in np.flatnonzero(needed):
        reach = np.zeros(len(hidden))
        for way in (1, -1):
            if most[at] - least[at] < _NEARLY * needed[at]:
                reduced = furthest(way * (np.arange(len(cells)) == at)) @ whole
                reduced[cells[at]] += way
                reach += np.where(reduced > 0, puzzle.up, -puzzle.down) * reduced
        if most[at] - least[at] < _NEARLY * needed[at]:
            reach = (reach / needed[at]).clip(max=1)
            cuts.append(sparse.csr_array(np.where(reach > 1e-9, reach, 0)[None]))
    return cuts
