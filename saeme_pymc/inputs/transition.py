"""Transition matrices: the true category in the rows, the observed one in the columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, label_text, listing, plural
from saeme_pymc.inputs.frames import as_matrix
from saeme_pymc.inputs.labels import positions

_ROUNDING = 0.005  # how far an entry printed with two decimals can be from its value
_MOST_ROUNDING = 0.025  # in a whole row: any more is a mistake, however long the row
_NEARLY_SINGULAR = 0.01  # inverting would multiply the noise in some contrast by 100


def transition_labels(matrix: object) -> pd.Index | None:
    """The categories that a matrix names, in the order of its rows; ``None`` for plain numbers."""
    frame = _labelled(matrix)
    return None if frame is None else frame.index


def read_transition(matrix: object, column: str, levels: pd.Index) -> np.ndarray:
    """A column's transition matrix in the order of ``levels``, with rows that sum to exactly 1."""
    what = f"The transition matrix of {column}"
    values = read_square(matrix, what, levels)
    slack = min(_ROUNDING * len(levels), _MOST_ROUNDING) + 1e-9
    sums = values.sum(axis=1)
    off = np.abs(sums - 1)
    off_by_column = np.abs(values.sum(axis=0) - 1)
    # Rows that are only nearly right beside columns that are exactly right are no rounding.
    exact_columns = off_by_column.max() < 1e-9 and off.max() > 1e-6
    if exact_columns or off.max() > slack >= off_by_column.max():
        raise InputError(
            f"{what} looks transposed: its columns sum to 1 and its rows do not. Put the true "
            "category in the rows and the observed one in the columns."
        )
    if off.max() > slack:
        rows = [
            f"{label_text(levels[row])} sums to {sums[row]:.4g}"
            for row in np.flatnonzero(off > slack)
        ]
        percentages = np.allclose(sums, 100, atol=100 * slack)
        remedy = "Divide percentages by 100." if percentages else "Correct those rows."
        raise InputError(
            f"{what} must have rows that sum to 1, but {listing(rows)}. A row holds the chances "
            f"of each observed category for one true category. {remedy}"
        )
    return values / sums[:, None]


def read_square(matrix: object, what: str, levels: pd.Index) -> np.ndarray:
    """A non-negative matrix with a row and a column for each of ``levels``, in their order.

    A DataFrame or a nested mapping is matched by label; plain numbers are taken as they come.
    ``what`` opens the error messages, as in "The transition matrix of z".
    """
    frame = _labelled(matrix)
    if frame is not None:
        rows = _order(frame.index, levels, what, "row")
        matrix = frame.iloc[rows, _order(frame.columns, levels, what, "column")]
    try:
        values = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a square table of numbers: a DataFrame with the categories as its "
            "index and its columns, a nested mapping, or an array."
        ) from None
    size = len(levels)
    if values.shape != (size, size):
        raise InputError(
            f"{what} has shape {values.shape}, but must be {size} × {size}, for "
            f"{listing(levels)}. Give a DataFrame to match the categories by label."
        )
    for flagged, fault in [(~np.isfinite(values), "missing or infinite"), (values < 0, "negative")]:
        if flagged.any():
            cells = [
                f"{label_text(levels[row])} → {label_text(levels[column])}"
                for row, column in np.argwhere(flagged)
            ]
            raise InputError(
                f"{what} is {fault} at {listing(cells)}. Give a number of at least 0 there."
            )
    return values


def read_by_category(
    given: object, what: str, levels: pd.Index, absent: float | None = None
) -> np.ndarray:
    """A non-negative number for each level: by label, or a plain list in their order.

    A level that a Series or a mapping leaves out gets ``absent``, or is refused without it.
    """
    if isinstance(given, Mapping | pd.Series):
        by_text = {as_key(label): value for label, value in given.items()}
        wanted = [as_key(level) for level in levels]
        unknown = [label for label in by_text if label not in wanted]
        lacking = [label for label in wanted if label not in by_text and absent is None]
        if unknown or lacking:
            fault = (
                f"has the unknown {listing(unknown)}" if unknown else f"lacks {listing(lacking)}"
            )
            raise InputError(f"{what} {fault}. The categories are {listing(levels)}.")
        given = [by_text.get(label, absent) for label in wanted]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(levels),) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{what} must have a number of at least 0 for each of {listing(levels)}.")
    return values


def check_invertible(transition: np.ndarray, column: str, levels: pd.Index) -> None:
    """Refuse a matrix under which different true shares give (nearly) the same observed ones."""
    left, strengths, _ = np.linalg.svd(transition)
    lost = left[:, strengths < _NEARLY_SINGULAR]
    if not lost.size:
        return
    weight = np.linalg.norm(lost, axis=1)
    confused = levels[weight > 0.1 * weight.max()]
    how = "singular"
    if strengths[-1] > 1e-10:
        how = f"nearly singular (undoing it multiplies the noise by {1 / strengths[-1]:,.0f})"
    raise InputError(
        f"The transition matrix of {column} is {how}: the true categories {listing(confused)} "
        f"can no longer be told apart, so {plural(lost.shape[1], 'contrast')} among them cannot "
        "be recovered from any amount of data. Merge those categories, or leave the column out."
    )


def scaled_transition(transition: np.ndarray, factor: float, column: str) -> np.ndarray:
    """With so many times the chance of each error."""
    identity = np.eye(len(transition))
    scaled = identity + factor * (transition - identity)
    if scaled.min() < 0 or np.linalg.eigvals(scaled).real.min() < _NEARLY_SINGULAR:
        raise InputError(
            f"With {factor:g} times its errors, {column} would say nothing of its true category. "
            "Use smaller factors."
        )
    return scaled


def as_key(label: object) -> str:
    """A label as a spec's key or a file's header has it. Codes read as floats lose their ".0"."""
    if isinstance(label, tuple):
        return label_text(tuple(map(as_key, label)))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _labelled(matrix: object) -> pd.DataFrame | None:
    """The matrix as a DataFrame, if it has labels. A mapping may leave out its zeros."""
    matrix = as_matrix(matrix)
    if isinstance(matrix, pd.DataFrame):
        return matrix
    if not isinstance(matrix, Mapping) or not matrix:
        return None
    if not all(isinstance(row, Mapping) for row in matrix.values()):
        return None
    seen = list(dict.fromkeys([*matrix, *(label for row in matrix.values() for label in row)]))
    return pd.DataFrame(
        [[row.get(label, 0.0) for label in seen] for row in matrix.values()],
        index=pd.Index(list(matrix)),
        columns=pd.Index(seen),
    )


def _order(labels: pd.Index, levels: pd.Index, what: str, side: str) -> np.ndarray:
    """Where each level is among a matrix's row or column labels."""
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"{what} has more than one {side} for {repeated}. Keep one of each.")
    found = _by_text(labels, levels)
    if found is None:
        found = positions(levels, labels, "The data", what[0].lower() + what[1:])
    absent, extra = levels[found < 0], labels.delete(found[found >= 0])
    faults = []
    if len(absent):
        faults.append(f"lacks a {side} for {listing(absent)}")
    if len(extra):
        faults.append(f"has a {side} for the unknown {listing(extra)}")
    if faults:
        raise InputError(
            f"{what} {' and '.join(faults)}. Its index and its columns must both be the "
            f"categories: {listing(levels)}."
        )
    return found


def _by_text(labels: pd.Index, levels: pd.Index) -> np.ndarray | None:
    """A file's header and a spec's keys are always text, so "1" may be 1, and "a / x" a pair."""
    spelt = pd.Index([as_key(level) for level in levels])
    if spelt.is_unique and set(labels) == set(spelt):
        return labels.get_indexer(spelt)
    return None
