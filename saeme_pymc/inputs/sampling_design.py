"""How a survey was drawn, as its user states it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

from saeme_pymc.errors import InputError, listing
from saeme_pymc.notices import Notice

Lonely = Literal["conservative", "certainty", "refuse"]
Scheme = Literal["jackknife", "brr", "fay", "bootstrap", "successive_differences"]
Centre = Literal["estimate", "replicate_mean"]

_ESSENTIAL = ("weight", "cluster", "replicates")  # without them, a figure seems better than it is


@dataclass(frozen=True, kw_only=True)
class Design:
    """How a survey was drawn. It names columns, and holds no data.

    Every estimator of microdata takes one as ``design=``, and warns of any part that it cannot use.

    Attributes
    ----------
    weight, strata, cluster
        Columns. ``cluster`` is the first-stage unit; its labels may repeat across strata.
    cluster_size
        The units in a sampled cluster's population, as in ``unit_level``.
    stratum_size, lonely
        The finite-population correction, and the rule for a stratum with one cluster, as in
        ``baselines.direct``.
    replicates, replicate_scale, replicate_scheme, fay_rho, replicate_centre
        Replicate weights, as in ``baselines.direct``.
    calibrated_on
        The terms whose totals the weights were calibrated or raked to, such as ``"sex + C(age)"``.

    Examples
    --------
    >>> import pandas as pd
    >>> import saeme_pymc as sae
    >>> homes = pd.DataFrame({"income": [4, 7, 9, 8], "w": [1, 2, 1, 1], "street": [1, 1, 2, 3]})
    >>> design = sae.Design(weight="w", cluster="street")
    >>> sae.baselines.direct("income", homes, area=None, design=design).estimates["estimate"].item()
    7.0
    """

    weight: str | None = None
    strata: str | None = None
    cluster: str | None = None
    cluster_size: str | float | None = None
    stratum_size: str | float | None = None
    lonely: Lonely = "conservative"
    replicates: Sequence[str] | str | None = None
    replicate_scale: float | Sequence[float] | None = None
    replicate_scheme: Scheme | None = None
    fay_rho: float | None = None
    replicate_centre: Centre = "estimate"
    calibrated_on: str | None = None


def one_design(design: Design | None, short: Design) -> Design:
    """``design=``, or else what the keywords that are its short form say."""
    if design is None:
        return short
    if not isinstance(design, Design):
        raise InputError(
            f"design must be a sae.Design, such as sae.Design(weight='w'), not {design!r:.60}."
        )
    if twice := stated(short):
        raise InputError(
            f"Both design= and {listing([f'{name}=' for name in twice])} describe the survey. "
            "Put all of it in the design."
        )
    return design


def stated(design: Design) -> list[str]:
    """The fields that are not at their defaults."""
    return [
        field.name
        for field in fields(design)
        if (value := getattr(design, field.name)) is not None
        and not (isinstance(value, str) and value == field.default)
    ]


def unused_notes(design: Design, estimator: str, used: Sequence[str]) -> list[Notice]:
    """A warning of what the design states and the estimator passes over."""
    unused = [name for name in stated(design) if name not in used]
    text = f"{estimator} does not use the design's {listing(unused, 12)}."
    if set(unused) & set(_ESSENTIAL):
        advice = "Its estimates may be biased, or its intervals too narrow."
        return [Notice("design_ignored", f"{text} {advice}")]
    return [Notice("design_part_unused", text)] if unused else []
