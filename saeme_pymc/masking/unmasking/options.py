"""What the user says about the masking."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.errors import InputError, check_choice, check_whole
from saeme_pymc.inputs.kinds import ByCategory, Transitions

GivenShares: TypeAlias = Literal["by_area", "uniform"] | Mapping[str | tuple[str, ...], ByCategory]


class Masking(NamedTuple):
    """The arguments of ``masked_area_level`` that concern the records."""

    transition: Transitions | None
    strata: str | None
    shares: GivenShares
    covariate: Literal["shares", "counts"]
    population_size: str | float | None
    max_makeups: int | None

    @property
    def is_by_area(self) -> bool:
        """Whether the true shares may differ by area."""
        return isinstance(self.shares, str) and self.shares == "by_area"


def checked(masking: Masking, transform: Transform) -> Masking:
    """Refuse options that do not go together. The exact sum needs a normal likelihood."""
    check_choice("covariate", masking.covariate, ("shares", "counts"))
    if isinstance(masking.shares, str):
        check_choice("shares", masking.shares, ("by_area", "uniform"))
    if masking.population_size is not None and not masking.is_by_area:
        raise InputError(
            "population_size needs shares='by_area': under common shares, a sample says nothing "
            "about the rest of its area."
        )
    if masking.max_makeups is not None:
        check_whole("max_makeups", masking.max_makeups, least=0)
        if masking.max_makeups and (masking.is_by_area or not transform.is_normal):
            raise InputError(
                "max_makeups is for the exact sum, which needs common shares and is not "
                "available with transform='logit'. Leave it out."
            )
    return masking if transform.is_normal else masking._replace(max_makeups=0)
