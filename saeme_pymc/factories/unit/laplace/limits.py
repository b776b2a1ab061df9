"""The models whose effects and coefficients are nearly normal, given a few variances."""

from saeme_pymc.building.priors import Priors
from saeme_pymc.errors import listing
from saeme_pymc.factories.unit.data import UnitData


def why_not(data: UnitData, priors: Priors) -> str | None:
    """What the approximation cannot take, and why."""
    formula = data.sample.design.formula
    marked = [f"me({term.column})" for term in (*formula.noisy, *formula.berkson)]
    marked += [f"mc({column})" for column in formula.misclassified]
    marked += [f"{m.function}({formula.outcome})" for m in [formula.misreported] if m is not None]
    if marked:
        return f"{listing(marked)}: an error makes the likelihood far from normal in the slopes"
    if data.likelihood.has_ridges:
        return "flexible residuals, whose likelihood can have several peaks (see residuals=)"
    if not data.spread.is_even:
        return "spread=, whose effects are on the errors' size and not on their mean"
    if not all(effect.is_normal for effect in data.effects):
        return "heavy_tails=True, whose effects are not normal"
    dists = {
        name: priors.used.get(name, {"dist": "Horseshoe"}) for name in data.sample.design.names
    }
    for name, prior in dists.items():
        if prior["dist"] not in ("Normal", "Flat"):
            return f"the {prior['dist']} prior of {name}, since it needs a normal or a flat one"
    return None
