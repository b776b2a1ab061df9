"""The known covariance of the errors in the ``me`` terms."""

from collections.abc import Sequence

import numpy as np

from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.formula import Noisy
from saeme_pymc.inputs.table import Table


def read_error_cov(terms: Sequence[Noisy], table: Table) -> np.ndarray:
    """Rows × terms × terms. A term whose error variance is not given has zeros."""
    names = [term.column for term in terms]
    cov = np.zeros((len(table.frame), len(terms), len(terms)))
    pairs: set[frozenset[str]] = set()
    for j, term in enumerate(terms):
        if term.var is not None:
            meaning = (
                f"It must be the error variance of {term.column}; for a standard error, use se=."
            )
            cov[:, j, j] = table.amounts(term.var, meaning)
        elif term.se is not None:
            cov[:, j, j] = (
                table.amounts(term.se, f"It is the standard error of {term.column}.") ** 2
            )
        for other, source in term.cov.items():
            pair = frozenset([other, term.column])
            if other not in names or len(pair) == 1 or pair in pairs:
                raise InputError(
                    f"cov in me({term.column}) names {other}. It must name another me term, "
                    "and each pair only once."
                )
            pairs.add(pair)
            values = table.numbers(source) if isinstance(source, str) else source
            cov[:, j, names.index(other)] = cov[:, names.index(other), j] = values
    if pairs:
        sd = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), 1e-100))
        smallest = np.linalg.eigvalsh(cov / sd[:, :, None] / sd[:, None, :])[:, 0]
        table.refuse(
            smallest < -1e-6,
            f"The error covariance of {listing(names)} is not positive semi-definite",
            "A covariance cannot exceed the product of the two standard errors.",
        )
    return cov
