"""The one place where the name of a transform or a family becomes a component."""

from collections.abc import Mapping
from typing import Literal

from saeme_pymc.components.outcomes.arcsine import Arcsine
from saeme_pymc.components.outcomes.bernoulli import Bernoulli
from saeme_pymc.components.outcomes.beta_binomial import BetaBinomial
from saeme_pymc.components.outcomes.binomial import Binomial
from saeme_pymc.components.outcomes.categorical import Categorical
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.gaussian import Gaussian
from saeme_pymc.components.outcomes.identity import Identity
from saeme_pymc.components.outcomes.likelihood import Likelihood
from saeme_pymc.components.outcomes.log import Log
from saeme_pymc.components.outcomes.logit import Logit
from saeme_pymc.components.outcomes.negative_binomial import NegativeBinomial
from saeme_pymc.components.outcomes.ordinal import Ordinal
from saeme_pymc.components.outcomes.poisson import Poisson
from saeme_pymc.components.outcomes.quadrature import Quadrature
from saeme_pymc.components.outcomes.robust import RobustGaussian
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.errors import InputError, check_choice, listing, read_flag
from saeme_pymc.inputs.trials import Trials, TrialsKeyword

TransformName = Literal["log", "logit", "arcsine"]
FamilyName = Literal[
    "gaussian", "bernoulli", "binomial", "beta_binomial", "poisson", "negative_binomial",
    "categorical", "ordinal",
]  # fmt: skip

_TRANSFORMS: dict[str | None, Transform] = {
    transform.name: transform for transform in (Identity(), Log(), Logit(), Arcsine())
}
_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Bernoulli(),
        Binomial(),
        BetaBinomial(),
        Poisson(),
        NegativeBinomial(),
        Categorical(),
        Ordinal(),
    )
}
_ROBUST_FORMS: dict[str, Family] = {RobustGaussian.name: RobustGaussian()}


def transform_named(name: str | None) -> Transform:
    """The component for an area-level model's ``transform=``."""
    check_choice("transform", name, _TRANSFORMS)
    return _TRANSFORMS[name]


def family_named(name: str, robust: bool = False, *, misclassified: bool = False) -> Family:
    """The component for a unit-level model's ``family=`` and ``robust=``."""
    check_choice("family", name, _FAMILIES)
    if not read_flag("robust", robust):
        return _FAMILIES[name]
    if name not in _ROBUST_FORMS or not misclassified:
        raise InputError("robust=True is for the Gaussian family with an mc term. Leave it out.")
    return _ROBUST_FORMS[name]


def likelihood_of(family: Family) -> Likelihood:
    """In closed form, if it has one."""
    return family if isinstance(family, Gaussian) else Quadrature(family)


def trials_of(family: Family, given: Mapping[TrialsKeyword, str | float | None]) -> Trials | None:
    """The ``trials=`` or ``exposure=`` that a family takes."""
    for keyword, source in given.items():
        if source is not None and keyword != family.size_keyword:
            takers = [repr(name) for name, one in _FAMILIES.items() if one.size_keyword == keyword]
            raise InputError(f"{keyword}= is for the families {listing(takers)}. Choose one.")
    if family.size_keyword is None:
        return None
    source = given[family.size_keyword]
    if source is None and family.size_keyword == "trials":
        raise InputError(
            f"family={family.name!r} needs trials=, the column that says how many each count is "
            "out of. For an outcome of 0 and 1, use family='bernoulli'."
        )
    return Trials(family.size_keyword, 1.0 if source is None else source)
