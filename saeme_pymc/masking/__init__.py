"""Masking microdata for confidentiality, undoing it in aggregate, and the risk that is left.

A transition matrix has the true category in its rows and the released one in its columns.
"""

from saeme_pymc.masking.frequencies import Frequencies, estimate_frequencies
from saeme_pymc.masking.matrices import (
    banded_matrix,
    block_diagonal_matrix,
    compound_matrix,
    diagonal_matrix,
    invariant_matrix,
    kronecker_matrix,
    with_structural_zeros,
)
from saeme_pymc.masking.noise import add_noise, original_covariance
from saeme_pymc.masking.randomisation import pram
from saeme_pymc.masking.risk import linkage_risk, match_risk

__all__ = [
    "Frequencies", "add_noise", "banded_matrix", "block_diagonal_matrix", "compound_matrix",
    "diagonal_matrix", "estimate_frequencies", "invariant_matrix", "kronecker_matrix",
    "linkage_risk", "match_risk", "original_covariance", "pram", "with_structural_zeros",
]  # fmt: skip
