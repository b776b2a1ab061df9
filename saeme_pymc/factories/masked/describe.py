"""What a masked model says of itself."""

from saeme_pymc.errors import listing, plural
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.masking.unmasking.options import Masking
from saeme_pymc.masking.unmasking.reader import MaskedReader
from saeme_pymc.masking.unmasking.shares import Common


def title(formula: Formula, masking: Masking) -> str:
    """The result's ``method``."""
    if not formula.misclassified:
        return "Masked area-level model"
    kind = "shares by area" if masking.is_by_area else "common shares"
    return f"Masked area-level model with {kind}"


def describe(reader: MaskedReader) -> list[str]:
    """The records' lines of ``print(model)``."""
    unmasking, means = reader.unmasking, reader.fitted
    coverage = "the whole of each area"
    if reader.population_size is not None:
        coverage = f"a simple random sample of {reader.population_size} in each area"
    lines = [
        f"{plural(int(means.size.sum()), 'record')}, {means.size.min():,} to {means.size.max():,} "
        f"an area, taken as {coverage}"
    ]
    for part in unmasking.categorical:
        mask, kept = part.mask, part.mask.matrices.diagonal(axis1=1, axis2=2)
        diagonal = " to ".join(dict.fromkeys(f"{p:.3g}" for p in (kept.min(), kept.max())))
        by = "" if mask.strata is None else f" by {mask.strata}"
        lines.append(
            f"released {mask.name} ~ PRAM(true {mask.name}){by}, with diagonal {diagonal}; "
            f"the covariates are its {'counts' if reader.counts else 'shares'}"
        )
        if isinstance(part, Common):
            shown = listing([f"{share:.3g}" for share in part.shares])
            lines.append(f"true {mask.name} ~ Categorical({shown}) in every area")
    if (unmasking.is_common & (unmasking.is_masked | means.incomplete.any(axis=0))).any():
        lines.append(
            f"true counts are summed out exactly in {plural(int(means.summed.sum()), 'area')}, "
            f"and as a normal in {(~means.summed).sum():,}"
        )
    for column, variance in zip(unmasking.numeric, unmasking.noise_cov.diagonal(), strict=True):
        lines.append(
            f"released {column} ~ Normal(true {column}, variance {variance:.4g}) in each record; "
            "the covariate is its mean"
        )
    return lines
