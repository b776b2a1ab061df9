"""PRAM matrices, as DataFrames with the true category in the rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import product
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from saeme_pymc.errors import InputError, check_whole, listing
from saeme_pymc.inputs.kinds import ByCategory, Label
from saeme_pymc.inputs.labels import locate
from saeme_pymc.inputs.transition import read_by_category, read_transition, transition_labels
from saeme_pymc.limits import MOST_CATEGORIES, check_memory

Entry = TypeVar("Entry")


def diagonal_matrix(categories: Iterable[Label], diagonal: float | ByCategory) -> pd.DataFrame:
    """Keep a category with probability ``diagonal``, and else move to any other alike.

    Parameters
    ----------
    categories
        The labels, each once.
    diagonal
        One probability, or one for each category: a mapping, or a list in their order.

    Returns
    -------
    DataFrame
        A matrix for ``pram``: the probability of each released category (column), given the true
        one (row).

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> sae.masking.diagonal_matrix(["own", "rent", "other"], 0.8)
    released  own  rent  other
    true
    own       0.8   0.1    0.1
    rent      0.1   0.8    0.1
    other     0.1   0.1    0.8
    """
    labels = _labels(categories)
    return _spread(np.ones((len(labels), len(labels))), diagonal, labels)


def banded_matrix(
    categories: Iterable[Label], diagonal: float | ByCategory, width: int = 1
) -> pd.DataFrame:
    """For ordered categories: move at most ``width`` steps, to each of those alike.

    Parameters
    ----------
    categories
        The labels in their order, each once.
    diagonal
        The probability that a record keeps its category: one number, or one for each category, as a
        mapping or as a list in their order.
    width
        The most steps that a record can move.

    Returns
    -------
    DataFrame
        A matrix for ``pram``: the probability of each released category (column), given the true
        one (row).

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> sae.masking.banded_matrix(["low", "middle", "high"], 0.8)
    released  low  middle  high
    true
    low       0.8     0.2   0.0
    middle    0.1     0.8   0.1
    high      0.0     0.2   0.8
    """
    check_whole("width", width)
    labels = _labels(categories)
    place = np.arange(len(labels))
    return _spread(np.abs(place[:, None] - place) <= width, diagonal, labels)


def invariant_matrix(matrix: pd.DataFrame, frequencies: ByCategory) -> pd.DataFrame:
    """Thin the moves of ``matrix`` until the expected released frequencies are the true ones.

    Between each two categories, the larger expected flow of records is cut to the smaller,
    so that P'T = T. No zero of ``matrix`` is filled in and no diagonal entry falls: a rare
    category keeps its protection, and a common one changes less.

    Parameters
    ----------
    matrix
        The matrix to start from.
    frequencies
        The true counts or shares (T) by category, such as ``records["z"].value_counts()``.

    Returns
    -------
    DataFrame
        A matrix P for ``pram``, under which a plain count of the released file is unbiased.

    References
    ----------
    Gouweleeuw, Kooiman, Willenborg and de Wolf (1998). Post randomisation for statistical
    disclosure control: theory and implementation. Journal of Official Statistics 14, 463–478.

    Examples
    --------
    >>> import pandas as pd
    >>> import saeme_pymc as sae
    >>> counts = pd.Series({"common": 900, "rare": 100})
    >>> start = sae.masking.diagonal_matrix(counts.index, 0.8)
    >>> matrix = sae.masking.invariant_matrix(start, counts)
    >>> (counts @ matrix).round().to_dict()
    {'common': 900.0, 'rare': 100.0}
    """
    start, labels = _read(matrix)
    counts = read_by_category(frequencies, "frequencies", labels, absent=0.0)[:, None]
    flows = np.minimum(counts * start, (counts * start).T)
    moves = np.divide(flows, counts, out=start.copy(), where=counts > 0)
    np.fill_diagonal(moves, 0)
    return _frame(moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0)), labels)


def kronecker_matrix(matrices: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The joint matrix of columns that are masked independently, from each column's own.

    Parameters
    ----------
    matrices
        Maps each column to its matrix.

    Returns
    -------
    DataFrame
        Their Kronecker product, with a row for each true combination of the columns.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> sex = sae.masking.diagonal_matrix(["f", "m"], 0.9)
    >>> age = sae.masking.diagonal_matrix(["young", "old"], 0.8)
    >>> joint = sae.masking.kronecker_matrix({"sex": sex, "age": age})
    >>> joint.loc[("f", "young")].round(2).tolist()
    [0.72, 0.18, 0.08, 0.02]
    """
    values, labels = zip(*map(_read, _several(matrices, "matrices").values()), strict=True)
    _check_size(math.prod(map(len, labels)))
    names = [part for key in matrices for part in _parts(key)]
    joint = [sum(map(_parts, parts), ()) for parts in product(*labels)]
    return _frame(reduce(np.kron, values), pd.MultiIndex.from_tuples(joint, names=names))


def compound_matrix(
    categories: Mapping[str, Iterable[Label]], diagonal: float | ByCategory
) -> pd.DataFrame:
    """Mask several columns as one: keep the whole combination, or move to any other alike.

    Parameters
    ----------
    categories
        Maps each column to its labels.
    diagonal
        The probability that a record keeps its combination: one number, or one for each.

    Returns
    -------
    DataFrame
        A matrix with a row for each true combination. In ``transition``, it goes under the tuple of
        those columns.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> matrix = sae.masking.compound_matrix({"sex": ["f", "m"], "age": ["young", "old"]}, 0.7)
    >>> matrix.loc[("f", "young")].round(2).tolist()
    [0.7, 0.1, 0.1, 0.1]
    """
    levels = [_labels(labels) for labels in _several(categories, "categories").values()]
    _check_size(math.prod(map(len, levels)))
    return diagonal_matrix(pd.MultiIndex.from_product(levels, names=list(categories)), diagonal)


def block_diagonal_matrix(
    blocks: Sequence[pd.DataFrame] | Mapping[Label, pd.DataFrame],
) -> pd.DataFrame:
    """Matrices side by side, so that no record leaves its block and each block keeps its size.

    Parameters
    ----------
    blocks
        A list joins matrices of different categories of one column. A mapping from the labels of a
        column that stays as it is gives a compound, which goes in ``transition`` under the key
        ``(kept, masked)``.

    Returns
    -------
    DataFrame
        A matrix for ``pram``, with the true category in the rows.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> active = sae.masking.diagonal_matrix(["employed", "unemployed"], 0.9)
    >>> inactive = sae.masking.diagonal_matrix(["student", "retired"], 0.8)
    >>> sae.masking.block_diagonal_matrix([active, inactive]).loc["employed"].round(2).to_dict()
    {'employed': 0.9, 'unemployed': 0.1, 'student': 0.0, 'retired': 0.0}
    """
    by_label = isinstance(blocks, Mapping)
    parts = [_read(block) for block in (blocks.values() if isinstance(blocks, Mapping) else blocks)]
    if not parts:
        raise InputError("blocks is empty. Give a list or a mapping of matrices.")
    labels = [
        (key, *_parts(label)) if by_label else label
        for key, (_, categories) in zip(blocks, parts, strict=True)
        for label in categories
    ]
    index = _labels(labels)
    return _frame(linalg.block_diag(*(values for values, _ in parts)), index)


def with_structural_zeros(
    matrix: pd.DataFrame,
    *,
    impossible: Iterable[Label] = (),
    forbidden: Iterable[Sequence[Label]] = (),
) -> pd.DataFrame:
    """Rule out some categories or moves. A row's other moves share what those had.

    The diagonal stays as it is, unless a category has nowhere left to go.

    Parameters
    ----------
    matrix
        The matrix to start from.
    impossible
        Categories that cannot exist, such as ``("child", "married")``. They are removed.
    forbidden
        Moves that must not happen, as (true, released) pairs.

    Returns
    -------
    DataFrame
        A matrix for ``pram``, whose rows still add up to 1.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> matrix = sae.masking.diagonal_matrix(["child", "adult", "retired"], 0.8)
    >>> ruled = sae.masking.with_structural_zeros(matrix, forbidden=[("child", "retired")])
    >>> ruled.loc["child"].round(2).to_dict()
    {'child': 0.8, 'adult': 0.2, 'retired': 0.0}
    """
    values, labels = _read(matrix)

    def places(given: list[Label], argument: str) -> np.ndarray:
        wanted = pd.Index(given, dtype=object, tupleize_cols=False)
        return locate(wanted, labels, argument, "The matrix", "category", "Use its own labels.")

    allowed = values.copy()
    for move in forbidden:
        if not isinstance(move, tuple | list) or len(move) != 2 or move[0] == move[1]:
            raise InputError(f"forbidden must hold pairs of different categories, not {move!r}.")
        allowed[*places(list(move), "forbidden")] = 0
    kept = np.delete(np.arange(len(labels)), places(list(impossible), "impossible"))
    return _spread(allowed[np.ix_(kept, kept)], values.diagonal()[kept], _labels(labels[kept]))


def _spread(weights: np.ndarray, diagonal: float | ByCategory, labels: pd.Index) -> pd.DataFrame:
    """What the diagonal leaves of each row, shared in proportion to ``weights``."""
    given = [diagonal] * len(labels) if isinstance(diagonal, Real) else diagonal
    keep = read_by_category(given, "diagonal", labels)
    if keep.max() > 1:
        raise InputError(
            f"diagonal is the chance of keeping a category, so it cannot be {keep.max():g}. "
            "Give a fraction such as 0.8."
        )
    weights = weights * (1 - np.eye(len(labels)))
    total = weights.sum(axis=1)
    moves = weights * ((1 - keep) / np.where(total > 0, total, 1))[:, None]
    return _frame(moves + np.diag(np.where(total > 0, keep, 1)), labels)


def _labels(categories: object) -> pd.Index:
    if isinstance(categories, str) or not isinstance(categories, Iterable):
        raise InputError(f"categories must be a list of labels, not {categories!r}.")
    labels = categories if isinstance(categories, pd.MultiIndex) else pd.Index(list(categories))
    _check_size(len(labels))
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"The categories repeat {repeated}. Give each label once.")
    if len(labels) == 0:
        raise InputError("There are no categories. Give at least one label.")
    return labels


def _check_size(categories: int) -> None:
    remedy = "Mask the columns one by one, or within strata, or merge categories."
    if categories > MOST_CATEGORIES:
        raise InputError(
            f"The matrix would have {categories:,} categories, and the limit is "
            f"{MOST_CATEGORIES:,}. {remedy}"
        )
    if categories > 1000:
        check_memory(4 * categories**2, f"A matrix of {categories:,} categories", remedy)


def _read(matrix: object) -> tuple[np.ndarray, pd.Index]:
    labels = transition_labels(matrix)
    if labels is None:
        raise InputError(
            "The matrix needs labels. Wrap it as pd.DataFrame(matrix, categories, categories)."
        )
    return read_transition(matrix, listing(labels, 3), labels), labels


def _several(given: Mapping[str, Entry], argument: str) -> Mapping[str, Entry]:
    if not isinstance(given, Mapping) or len(given) < 2:
        raise InputError(f"{argument} must be a mapping with an entry for each of several columns.")
    return given


def _parts(label: Label) -> tuple[Label, ...]:
    return label if isinstance(label, tuple) else (label,)


def _frame(values: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    if isinstance(labels, pd.MultiIndex):
        return pd.DataFrame(values, labels, labels)
    return pd.DataFrame(values, labels.rename("true"), labels.rename("released"))
