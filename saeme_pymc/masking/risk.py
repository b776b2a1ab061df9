"""The chance that an intruder picks out a unit's own record in the released file.

Both measures suppose that the intruder knows the unit to be in the file, and knows its true
values and its ``by`` columns, such as its area. Neither is a guarantee against other attacks.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from saeme_pymc.errors import InputError
from saeme_pymc.inputs.frames import as_pandas
from saeme_pymc.inputs.kinds import Transitions
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.masking.gaps import moves_of
from saeme_pymc.masking.masks import read_masks
from saeme_pymc.masking.noise import column_list, covariance_of, numeric_columns, principal_axes


def match_risk(
    records: pd.DataFrame,
    transition: Transitions,
    *,
    by: str | Sequence[str] = (),
    strata: str | None = None,
) -> pd.Series:
    """For post-randomisation (``pram``), each record's probability of a correct match.

    The intruder picks at random among the released records that show the unit's true categories.
    That succeeds with probability p E[1 / (1 + M)], where p is the chance that the record keeps its
    categories, and M counts the other records that are released with them. It is computed exactly,
    over all the ways that the masking could fall. Without masking it is 1 over the size of the
    unit's cell. The intruder also knows which of its values are missing, which PRAM does not hide.

    Parameters
    ----------
    records
        The original records, before masking.
    transition, strata
        As for ``pram``. The intruder knows the stratum.
    by
        Further columns that the intruder knows and that are released as they are.

    Returns
    -------
    Series
        A probability for each record, indexed like ``records``. The mean is the file's risk.

    Examples
    --------
    Unmasked, the one judge would be found for certain.

    >>> import pandas as pd
    >>> import saeme_pymc as sae
    >>> people = pd.DataFrame({"job": ["judge"] + ["clerk"] * 9})
    >>> matrix = {"job": sae.masking.diagonal_matrix(["judge", "clerk"], 0.8)}
    >>> sae.masking.match_risk(people, matrix).head(2).round(2).tolist()
    [0.36, 0.11]
    """
    table = table_of(records, "records")
    masks = read_masks(transition, table, strata)
    group = _groups(table, [*column_list(by), *([] if strata is None else [strata])])
    moves = [moves_of(mask, table) for mask in masks]
    codes = [(mask.stratum_codes(table), of.codes) for mask, of in zip(masks, moves, strict=True)]
    cell = _joint([code for pair in codes for code in pair], len(group))
    example = np.unique(cell, return_index=True)[1]  # one record of each cell
    counts = sparse.csr_array((np.ones(len(cell)), (group, cell)))
    nodes, weights = _graded_quadrature()
    risk = np.empty(len(cell))
    for k, members in pd.Series(cell).groupby(cell).indices.items():
        arrives = np.ones(len(example))  # the chance that a record of each cell is released as k
        for of_mask, (stratum, code) in zip(moves, codes, strict=True):
            arrives *= of_mask.matrices[stratum[example], code[example], code[example[k]]]
        # E[1 / (1 + M)] is the integral over 0 to 1 of Π (1 − p t), over the other records.
        factors = np.log1p(-arrives[:, None] * nodes)
        groups, place = np.unique(group[members], return_inverse=True)
        by_group = arrives[k] * np.exp(counts[groups] @ factors - factors[k]) @ weights
        risk[members] = by_group[place]
    return pd.Series(np.minimum(risk, 1), as_pandas(records).index, name="match_risk")


def linkage_risk(
    records: pd.DataFrame,
    masked: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    by: str | Sequence[str] = (),
) -> pd.Series:
    """For noise addition, whether distance-based record linkage finds each record.

    The intruder picks the released record nearest to the unit's true values, by Mahalanobis
    distance. The result is 1 if that is the unit's own and 0 if not; a tie is shared. The mean
    is the file's risk. A record with missing values is sought among those that lack the same ones.

    Parameters
    ----------
    records, masked
        The original and the released records, in the same order.
    columns
        The numeric columns that the intruder knows.
    by
        Further columns that the intruder knows and that are released as they are.

    Returns
    -------
    Series
        A value from 0 to 1 for each record, indexed like ``records``.

    References
    ----------
    Hundepool and others (2012). Statistical Disclosure Control. Wiley.

    Examples
    --------
    More noise leaves fewer schools to be found.

    >>> import saeme_pymc as sae
    >>> schools, known = sae.datasets.load("schools")[::20], ["score", "meals"]
    >>> for alpha in (0.01, 0.5):
    ...     masked = sae.masking.add_noise(schools, known, alpha=alpha, seed=1)
    ...     print(alpha, round(sae.masking.linkage_risk(schools, masked, known).mean(), 2))
    0.01 0.39
    0.5 0.0
    """
    table, released = table_of(records, "records"), table_of(masked, "masked")
    if not table.frame.index.equals(released.frame.index):
        raise InputError("records and masked must have the same rows, with the same index.")
    names = column_list(columns)
    true, noisy = numeric_columns(table, names), numeric_columns(released, names)
    if (np.isnan(true) != np.isnan(noisy)).any():
        raise InputError("records and masked must have their missing values in the same places.")
    group, risk = _groups(table, column_list(by)), np.empty(len(true))
    for given in np.unique(~np.isnan(true), axis=0):
        rows = (np.isnan(true) != given).all(axis=1)
        # The metric is from all who have these columns, so it misses no way in which these differ.
        some, having = np.ix_(rows, given), true[np.ix_(~np.isnan(true[:, given]).any(1), given)]
        cov = covariance_of(having) if len(having) > 1 and given.any() else np.eye(given.sum())
        risk[rows] = _is_linked(true[some], noisy[some], cov, group[rows])
    return pd.Series(risk, as_pandas(records).index, name="linkage_risk")


def _is_linked(
    true: np.ndarray, noisy: np.ndarray, cov: np.ndarray, group: np.ndarray
) -> np.ndarray:
    scales, variances, axes = principal_axes(cov)
    centre = true.mean(axis=0)
    true, noisy = ((file - centre) / scales @ axes / np.sqrt(variances) for file in (true, noisy))
    # One more axis sets the groups further apart than any two records can be.
    gap = 1 + 2 * max(np.linalg.norm(file, axis=1).max() for file in (true, noisy))
    apart = gap * group
    true, noisy = np.column_stack([true, apart]), np.column_stack([noisy, apart])
    points, copies = np.unique(noisy, axis=0, return_counts=True)
    distance, nearest = KDTree(points).query(true)
    found = np.linalg.norm(true - noisy, axis=1) <= distance * (1 + 1e-12)
    return found / copies[nearest]


def _groups(table: Table, columns: list[str]) -> np.ndarray:
    return _joint([pd.factorize(table.labels(name))[0] for name in columns], len(table.frame))


def _joint(codes: list[np.ndarray], length: int) -> np.ndarray:
    """Number the combinations that occur."""
    joint = np.zeros(length, dtype=int)
    for code in codes:
        joint = pd.factorize(joint * (code.max() + 1) + code)[0]
    return joint


def _graded_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre on panels that halve towards 0, where a large cell's integrand lives."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.append(0, 2.0 ** np.arange(-28, 1))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
