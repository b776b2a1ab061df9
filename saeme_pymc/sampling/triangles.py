"""Loops over a sparse Cholesky factor. Numba compiles them once and keeps them on disk.

The factor is H = L D L', where L has ones on its diagonal. It comes by columns, each with its rows
in order, as ``starts``, ``rows`` and ``values``.
"""

import numpy as np

from saeme_pymc.arrays import Floats, Ints, Singles
from saeme_pymc.sampling.interpreter.machine import kernel


@kernel
def _place(starts: Ints, rows: Ints, one: int, other: int) -> int:
    """Where the factor holds the entry of two variables, or −1."""
    column, row = min(one, other), max(one, other)
    low, high = starts[column], starts[column + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low if rows[low] == row else -1


@kernel
def selected_inverse(starts: Ints, rows: Ints, values: Floats, pivots: Floats) -> Floats:
    """The entries of H⁻¹ that the factor has (Takahashi, Fagan and Chin 1973), and last a zero."""
    inverse = np.zeros(len(values) + 1)
    for column in range(len(pivots) - 1, -1, -1):
        first, stop, diagonal = starts[column], starts[column + 1], 1 / pivots[column]
        for i in range(first + 1, stop):
            for k in range(first + 1, stop):
                inverse[i] -= values[k] * inverse[_place(starts, rows, rows[i], rows[k])]
            diagonal -= values[i] * inverse[i]
        inverse[first] = diagonal
    return inverse


@kernel
def row_variances(
    starts: Ints, rows: Ints, inverse: Floats, ends: Ints, columns: Ints, entries: Floats
) -> Floats:
    """z'H⁻¹z for each row z of a matrix whose products are in H. That matrix comes by rows."""
    found = np.zeros(len(ends) - 1)
    for row in range(len(found)):
        for i in range(ends[row], ends[row + 1]):
            total = entries[i] * inverse[starts[columns[i]]]
            for k in range(ends[row], i):
                total += 2 * entries[k] * inverse[_place(starts, rows, columns[i], columns[k])]
            found[row] += entries[i] * total
    return found


@kernel
def solve_back(starts: Ints, rows: Ints, values: Floats, sides: Singles) -> None:
    """Replace each row b of ``sides`` by the x of L'x = b."""
    for x in sides:
        for column in range(len(x) - 1, -1, -1):
            total = x[column]
            for k in range(starts[column] + 1, starts[column + 1]):
                total -= values[k] * x[rows[k]]
            x[column] = total
