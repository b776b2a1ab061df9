"""The formula in ``spread=``."""

from dataclasses import replace

from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.design import check_rank, read_design
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.samples import SPREAD, Sample
from saeme_pymc.inputs.table import Table


def with_spread(sample: Sample, table: Table, terms: object) -> Sample:
    """The sample with those columns, and with how to read them from a population."""
    if not isinstance(terms, str) or "~" in terms.lstrip("~ ") or not terms.strip("~ "):
        raise InputError(f"spread must be terms such as 'age + rural', not {terms!r}.")
    main = sample.design.formula
    text = f"`{main.outcome}` ~ {terms.lstrip('~ ')} + 1"
    formula = parse(text)
    inexact = {*main.misclassified, *(term.column for term in main.noisy)} & {*formula.columns}
    if inexact or formula.noisy or formula.berkson or formula.misclassified:
        raise InputError(
            f"spread takes only exact covariates, unlike {listing(inexact) or 'me() and mc()'}, "
            "whose error would be ignored there. Leave those out of it."
        )
    if formula.groups or formula.smooths or formula.area_means is not None:
        raise InputError(
            "spread takes fixed terms only, and always has the areas' own effects. For a curve, "
            "write bs(x, df=4)."
        )
    if SPREAD in sample.units.groups:
        raise InputError("The name sigma_spread is taken. Rename the grouping column spread.")
    design, matrix = read_design(text, table)
    check_rank(matrix, design.names, "the sampled units, in spread")
    blocks = sample.units.blocks | {SPREAD: matrix[:, 1:]}
    return replace(sample, spread=design, units=replace(sample.units, blocks=blocks))
