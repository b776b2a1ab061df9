"""Iterative proportional fitting of many tables at once, judged by the margins alone.

Inside, arrays are cells × draws, so that one sparse product sums every draw by slice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.numerics.groups import membership

_AIM, _MET = 1e-10, 5e-9  # relative misses: where to stop, and the most that counts as met
_SWEEPS, _NEWTON_STEPS, _PATIENCE, _INNER_STEPS = 60, 200, 6, 200
_BLEND = 0.01


class Constraint(NamedTuple):
    """The slice that each cell is in, and the slices' sums: one set, or draws × slices."""

    codes: np.ndarray
    target: np.ndarray


class Raked(NamedTuple):
    """The new draws, whether each needed its expectation, and whether each meets the margins."""

    draws: np.ndarray
    blended: np.ndarray
    met: np.ndarray


def rake_draws(
    draws: np.ndarray,
    constraints: Sequence[Constraint],
    expected: np.ndarray,
    floor: np.ndarray,
    aim: float = _AIM,
) -> Raked:
    """Scale what draws × cells have above ``floor`` until every constraint is met.

    Zeros can put the margins out of a draw's reach. An empty slice is then filled from
    ``expected``, the cells' expectation above the floor. If that is not enough, the linked
    cells that still miss get one part in a hundred of it.
    """
    parts = [membership(codes, target.shape[-1]) for codes, target in constraints]
    system = _System(parts, [codes for codes, _ in constraints], sparse.vstack(parts).tocsr())
    result = Raked(np.empty(draws.shape), *np.zeros((2, len(draws)), dtype=bool))
    taken = (system.matrix @ floor)[:, None]
    for block in blocks(len(draws), draws.shape[1] // 2):
        given = np.ascontiguousarray((draws[block] - floor).T).clip(min=0)
        whole = np.vstack([_columns(target, block) for _, target in constraints])
        goal = np.where(whole - taken > 1e-12 * whole, whole - taken, 0)
        size = np.where(whole > 0, whole, 1)
        spare = np.broadcast_to(expected[:, None], given.shape)
        if not goal.all():
            open_cells = system.matrix.T @ (goal == 0) == 0
            given, spare = given * open_cells, spare * open_cells
        empty = (system.matrix @ given == 0) & (goal > 0)
        if empty.any():
            given = np.where(system.matrix.T @ empty > 0, spare, given)
        values = _solve(system, given.copy(), goal, size, aim)
        missed = ~(np.abs(system.matrix @ values + taken - whole) <= _MET * size)
        again = missed.any(axis=0)
        result.blended[block] = empty.any(axis=0) | again
        if again.any():
            share = _BLEND * _linked_to(system, missed[:, again])
            blend = (1 - share) * given[:, again] + share * spare[:, again]
            values[:, again] = _solve(system, blend, goal[:, again], size[:, again], aim)
            missed = ~(np.abs(system.matrix @ values + taken - whole) <= _MET * size)
        result.met[block] = ~missed.any(axis=0)
        result.draws[block] = _tidy(values.T + floor, aim)
    return result


def linked_slices(codes: Sequence[np.ndarray]) -> np.ndarray:
    """For each cell, a number shared by all cells that a chain of slices joins to it."""
    starts = np.cumsum([0, *(some.max() + 1 for some in codes)])
    ends = np.concatenate([some + start for some, start in zip(codes, starts, strict=False)])
    pairs = (np.tile(codes[0], len(codes)), ends)
    graph = sparse.coo_array((np.ones(len(ends)), pairs), shape=(starts[-1], starts[-1]))
    return connected_components(graph, directed=False)[1][codes[0]]


class _System(NamedTuple):
    parts: list[sparse.csr_array]
    codes: list[np.ndarray]
    matrix: sparse.csr_array  # all the parts, one below another


def _columns(target: np.ndarray, block: slice) -> np.ndarray:
    if target.ndim == 2:
        return target[block].T
    return np.broadcast_to(target[:, None], (len(target), block.stop - block.start))


def _linked_to(system: _System, slices: np.ndarray) -> np.ndarray:
    """The cells that are linked to a flagged slice."""
    family = linked_slices(system.codes)
    return (membership(family, family.max() + 1) @ (system.matrix.T @ slices))[family] > 0


def _tidy(values: np.ndarray, aim: float) -> np.ndarray:
    """A cell that the margins fix at 5 must not be 4.9999999999, or its interval misses 5."""
    whole = np.rint(values)
    return np.where(np.abs(values - whole) <= 10 * aim * whole, whole, values)


def _solve(
    system: _System, values: np.ndarray, goal: np.ndarray, size: np.ndarray, aim: float
) -> np.ndarray:
    """Sweeps settle most draws. Newton's method takes those near a boundary, where they crawl."""
    active = np.arange(values.shape[1])
    some, best, stalled = values, np.full(len(active), np.inf), np.zeros(len(active), dtype=int)
    with np.errstate(all="ignore"):  # a draw with no solution may overflow; it is then not met
        for step in range(_SWEEPS + _NEWTON_STEPS):
            if step >= _SWEEPS:
                _newton_step(system.matrix, some, goal)
            _sweep(system, some, goal)
            if step < _SWEEPS and step % 3 != 2:
                continue
            gap = np.abs(system.matrix @ some - goal) / size
            if step >= _SWEEPS:
                total = gap.sum(axis=0)
                stalled = np.where(total < 0.99 * best, 0, stalled + 1)
                best = np.minimum(best, total)
            going = (gap.max(axis=0) > aim) & (stalled < _PATIENCE)
            if not going.all():
                values[:, active[~going]] = some[:, ~going]
                active, some, goal, size, best, stalled = (
                    array.compress(going, axis=-1)
                    for array in (active, some, goal, size, best, stalled)
                )
            if not len(active):
                break
    values[:, active] = some
    return values


def _sweep(system: _System, values: np.ndarray, goal: np.ndarray) -> None:
    """Scale to each constraint in turn, ending on the first."""
    end = len(goal)
    for part, codes in zip(system.parts[::-1], system.codes[::-1], strict=True):
        sums = part @ values
        values *= (goal[end - len(sums) : end] / np.maximum(sums, 1e-200)).take(codes, axis=0)
        end -= len(sums)


def _newton_step(matrix: sparse.csr_array, values: np.ndarray, goal: np.ndarray) -> None:
    """One damped step on the logarithms of the slices' factors, which has the sweeps' limit."""
    sums = matrix @ values
    gap = np.where(sums > 0, goal - sums, 0)
    direction = _conjugate_gradients(matrix, values, np.where(sums > 0, sums, 1), gap)
    change, gain = np.where(values > 0, matrix.T @ direction, 0), (gap * direction).sum(axis=0)
    length = 5 / np.maximum(np.abs(change).max(axis=0), 5)
    for _ in range(20):
        step = length * change
        enough = (values * (np.expm1(step) - step)).sum(axis=0) <= 0.9 * length * gain
        if enough.all():
            break
        length = np.where(enough, length, length / 2)
    values *= np.exp(np.where(enough, step, 0))


def _conjugate_gradients(
    matrix: sparse.csr_array, values: np.ndarray, diagonal: np.ndarray, gap: np.ndarray
) -> np.ndarray:
    """Roughly solve A diag(values) A' x = gap for each draw. A ridge covers redundant slices."""
    transposed, solution, residual = matrix.T, np.zeros_like(gap), gap.copy()
    search = residual / diagonal
    norm = first = (residual * search).sum(axis=0)
    for _ in range(_INNER_STEPS):
        going = norm > 1e-3 * first
        if not going.any():
            break
        image = matrix @ (values * (transposed @ search)) + 1e-12 * diagonal * search
        length = np.where(going, norm / (search * image).sum(axis=0), 0)
        solution += length * search
        residual -= length * image
        norm, previous = (residual**2 / diagonal).sum(axis=0), norm
        search = residual / diagonal + np.where(going, norm / previous, 0) * search
    return solution
