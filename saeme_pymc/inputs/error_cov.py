"""The known covariance of the errors in the ``me`` terms."""

from collections.abc import Mapping, Sequence

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.variances import EXTREME, margin_variances, typical


def read_berkson(terms: Sequence[Noisy], table: Table, moe_level: float = 0.9) -> Floats | None:
    """Rows × terms: the variance of the true values around the recorded ones."""
    variances = [error_variance(term, table, True, moe_level) for term in terms]
    for term, each in zip(terms, variances, strict=True):
        fault = f"The margin of error of {term.column} is a code for none"
        table.refuse(np.isnan(each), fault, "Fill it in.")
    return np.column_stack(variances) if terms else None


def error_variance(
    term: Noisy, table: Table, needed: Bools | bool = True, moe_level: float = 0.9
) -> Floats:
    """From ``var=``, ``se=`` or ``moe=``, and otherwise zero."""
    if term.moe is not None:
        return margin_variances(table, term.moe, moe_level, needed)
    if term.var is not None:
        meaning = f"It must be the error variance of {term.column}; for a standard error, use se=."
        return table.amounts(term.var, meaning, needed=needed)
    if term.se is not None:
        meaning = f"It is the standard error of {term.column}."
        return table.amounts(term.se, meaning, needed=needed) ** 2
    return np.zeros(len(table.frame))


def joint_cov(
    terms: Sequence[Noisy],
    table: Table,
    variances: Mapping[str, Floats],
    known: Floats | None = None,
) -> Floats:
    """Rows × variables × variables, from the ``known`` covariances and the terms' own ``cov=``.

    A variable whose variance is missing in a row has zeros there.
    """
    names, rows = list(variances), len(table.frame)
    cov = np.zeros((rows, len(names), len(names))) if known is None else known.copy()
    diagonal = np.array(list(variances.values())).reshape(len(names), rows).T
    present, pairs = ~np.isnan(diagonal), set[frozenset[str]]()
    for j, term in enumerate(terms):
        for other, source in term.cov.items():
            pair = frozenset([other, term.column])
            if other not in names or len(pair) == 1 or pair in pairs:
                raise InputError(
                    f"cov in me({term.column}) names {other}. It must name another me term or, "
                    "at area level, the outcome, and each pair only once."
                )
            pairs.add(pair)
            k = names.index(other)
            if (both := present[:, j] & present[:, k]).any():
                values = table.numbers(source, needed=both) if isinstance(source, str) else source
                cov[:, j, k] = cov[:, k, j] = values
    cov[:, range(len(names)), range(len(names))] = diagonal
    cov = np.where(present[:, :, None] & present[:, None], cov, 0)
    if not pairs:
        return cov
    _check_semi_definite(cov, table, [name for name in names if any(name in p for p in pairs)])
    return cov * ((diagonal > 0)[:, :, None] & (diagonal > 0)[:, None])


def _check_semi_definite(cov: Floats, table: Table, names: list[str]) -> None:
    """A variance of zero may have been a trace of rounding, with covariances to match."""
    variances = cov.diagonal(axis1=1, axis2=2)
    traces = np.nan_to_num([typical(each) / EXTREME for each in variances.T], nan=1e-100)
    sd = np.sqrt(variances + traces)
    smallest = np.linalg.eigvalsh((cov + np.diag(traces)) / sd[:, :, None] / sd[:, None, :])[:, 0]
    table.refuse(
        smallest < -1e-6,
        f"The error covariance of {listing(names)} is not positive semi-definite",
        "A covariance cannot exceed the product of the two standard errors.",
    )
