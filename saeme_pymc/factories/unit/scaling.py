"""The same model with larger or smaller errors, for a study of sensitivity."""

from dataclasses import replace

from saeme_pymc.errors import InputError
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.transition import scaled_transition


def has_assumed_errors(data: UnitData) -> bool:
    """Whether any error has a size to scale. A matrix that is learnt has none."""
    noisy = data.noisy
    has_variances = noisy.error_cov.any() or noisy.models or noisy.berkson_var is not None
    of_outcome = data.reports is not None and data.reports.scaled(1.0) is not None
    return bool(has_variances or data.categories.transitions or of_outcome)


def with_errors_times(data: UnitData, factor: float) -> UnitData:
    """Variances are multiplied, and so are the chances of a wrong category."""
    for term in data.sample.design.formula.noisy:
        if term.per == "area" and not factor:
            raise InputError(
                f"With no error, the units of an area could not differ in {term.column}, which has "
                "per='area'. Use factors above zero."
            )
    known = data.categories.transitions
    if known and not factor and data.sample.units.validated is not None:
        raise InputError(
            "With no errors, no validated unit could have a wrong category. Use factors above zero."
        )
    known = {name: scaled_transition(matrix, factor, name) for name, matrix in known.items()}
    return replace(
        data,
        noisy=data.noisy.scaled(factor),
        shares=replace(data.shares, categories=replace(data.categories, transitions=known)),
        reports=data.reports and (data.reports.scaled(factor) or data.reports),
    )
