"""The intrinsic autoregression on a graph, without a dense matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from saeme_pymc.numerics.blocks import blocks


def adjacency(edges: np.ndarray, nodes: int) -> sparse.csr_array:
    """The symmetric matrix of a list of pairs, each given once."""
    one_way = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    return (one_way + one_way.T).tocsr()


def components_and_scales(edges: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component, and the factor that gives the component a typical variance of 1.

    Typical is the geometric mean of the variances when the component sums to zero (Riebler
    and others 2016). An island's factor is 0.
    """
    graph = adjacency(edges, nodes)
    _, component = connected_components(graph, directed=False)
    scales = np.zeros(nodes)
    for number in np.flatnonzero(np.bincount(component) > 1):
        members = np.flatnonzero(component == number)
        variances = _variances(laplacian(graph[members][:, members]).tocsc())
        scales[members] = np.exp(-0.5 * np.log(variances).mean())
    return component, scales


def _variances(precision: sparse.csc_array) -> np.ndarray:
    """The diagonal of the pseudo-inverse: pin the first node at zero, invert, then centre."""
    n = precision.shape[0]
    solve = splu(precision[1:, 1:], permc_spec="MMD_AT_PLUS_A").solve
    diagonal = np.zeros(n)
    for block in blocks(n - 1, n):
        unit_vectors = np.eye(n - 1, block.stop - block.start, -block.start)
        diagonal[1:][block] = solve(unit_vectors)[block].diagonal()
    row_means = np.append(0.0, solve(np.ones(n - 1))) / n
    return diagonal - 2 * row_means + row_means.mean()
