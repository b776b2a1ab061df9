"""Large penalised regressions, in a time that follows their size."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.numerics.groups import parents_of

_FEW_LEVELS = 300  # that may cross anything, since a dense matrix of them is quick
_SETTLED, _MOST_STEPS = 1e-10, 2000


def are_nested(groupings: Sequence[Ints]) -> bool:
    """Whether those with many levels are. Eliminated from the finest, they then fill in nothing."""
    many = sorted((codes for codes in groupings if codes.max() >= _FEW_LEVELS), key=np.max)
    return all(parents_of(fine, coarse) is not None for coarse, fine in pairwise(many))


class Penalised:
    """A ridge regression that is solved many times. Its dense columns are kept apart."""

    def __init__(self, columns: sparse.csr_array, by_level: Ints, is_nested: bool) -> None:
        """``by_level`` lists the sparse columns, from the finest grouping."""
        self.by_level, self.is_nested = by_level, is_nested
        self.others = np.setdiff1d(np.arange(columns.shape[1]), by_level)
        self.sparse, self.dense = columns[:, by_level], columns[:, self.others].toarray()
        self.transposed = self.sparse.T.tocsr()

    def solved(self, target: Floats, weights: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """The coefficients under these prior precisions, and each column's weighted squares."""
        weighted, both = (
            columns_times(self.transposed, weights),
            np.column_stack([self.dense, target]),
        )
        own, across, dense = (
            weighted @ self.sparse,
            weighted @ both,
            (self.dense.T * weights) @ both,
        )
        matrix = (own + sparse.diags_array(prior[self.by_level])).T
        slopes = (
            factor_of(matrix).solve(across) if self.is_nested else _by_gradients(matrix, across)
        )
        schur = dense - across[:, :-1].T @ slopes
        rest = np.linalg.solve(schur[:, :-1] + np.diag(prior[self.others]), schur[:, -1])
        mode, squares = np.empty((2, len(prior)))
        mode[self.others], mode[self.by_level] = rest, slopes[:, -1] - slopes[:, :-1] @ rest
        squares[self.others], squares[self.by_level] = dense.diagonal(), own.diagonal()
        return mode, squares


def columns_times(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Each column times its factor."""
    entries = matrix.data * factors[matrix.indices]
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def factor_of(matrix: sparse.csc_array) -> SuperLU:
    """L and DL' of a positive definite matrix, in the order that it has."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)


def solve_penalised(matrix: sparse.csc_array, sides: Floats, is_nested: bool) -> Floats:
    """For a positive definite matrix. The factor of many crossed levels would be dense."""
    if not is_nested:
        return _by_gradients(matrix, sides)
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    return factor_of(matrix[order][:, order]).solve(sides[order])[np.argsort(order)]


def _by_gradients(matrix: sparse.csc_array, sides: Floats) -> Floats:
    """Conjugate gradients with Jacobi's preconditioner. SciPy's take only one side at a time."""
    scale, solved, residual = 1 / matrix.diagonal()[:, None], np.zeros(sides.shape), sides.copy()
    direction = scale * residual
    first = size = (residual * direction).sum(axis=0) + 1e-300
    for _ in range(_MOST_STEPS):
        moved = matrix @ direction
        step = size / ((direction * moved).sum(axis=0) + 1e-300)
        solved += step * direction
        residual -= step * moved
        before, size = size, (scale * residual**2).sum(axis=0) + 1e-300
        if (size <= _SETTLED**2 * first + 1e-290).all():
            break
        direction = scale * residual + size / before * direction
    return solved
