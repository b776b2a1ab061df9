"""Area-level estimates from covariates that were masked for confidentiality."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from saeme_pymc.equations.masked_areas import MaskedReader, masked_reader
from saeme_pymc.equations.masked_shares import Common
from saeme_pymc.equations.masked_terms import noise_terms
from saeme_pymc.errors import InputError, check_choice, check_whole, listing, plural
from saeme_pymc.factories.area_level import area_model
from saeme_pymc.factories.model import Model
from saeme_pymc.factories.parts.priors import Prior, Priors
from saeme_pymc.inputs.areas import area_reader
from saeme_pymc.inputs.formula import parse

_PAPER: dict[str, Prior] = {
    "coefficient": {"dist": "Normal", "mu": 0.0, "sigma": 1e5**0.5},
    "scale": {"dist": "InverseGamma", "alpha": 0.001, "beta": 0.001, "on": "variance"},
}


class _MaskedPriors(Priors):
    """This paper's priors also cover the model of the true covariates."""

    def choose(self, name: str, kind: str, default: Prior, *, in_paper: bool = True) -> Prior:
        return super().choose(name, kind, default)


def masked_area_level(
    formula: str,
    data: pd.DataFrame,
    *,
    area: str,
    records: pd.DataFrame | None = None,
    transition: Mapping[Any, Any] | None = None,
    sampling_var: str | float | None = None,
    sampling_se: str | float | None = None,
    shares: str | Mapping[Any, Any] = "by_area",
    priors: Any = None,
    covariate: str = "shares",
    strata: str | None = None,
    population_size: str | float | None = None,
    max_makeups: int | None = None,
    transform: str | None = None,
    neighbours: Any = None,
    heavy_tails: bool = False,
    effective_size: str | None = None,
    area_scale: str | None = None,
) -> Model:
    """The area-level model with covariates from records masked by PRAM and noise addition.

    The covariates are the true shares and means of each area's released records, which are
    taken to be the whole area unless ``population_size`` is given. The direct estimates'
    errors must be independent of the masking and of which records were released.

    Parameters
    ----------
    formula
        Such as ``"y ~ x + mc(z) + me(w, alpha=0.2) + me(v, var=v_var)"``. ``mc`` terms and
        ``me`` terms with ``alpha`` are columns of ``records``, and the rest are columns of
        ``data``. Terms with the same ``alpha`` were masked together, with Σ_η = αΣ.
    data
        One row for each area. A row with no direct estimate is an area to predict.
    area
        The column of area labels, in both tables.
    records
        One row for each released record.
    transition
        Maps each ``mc`` column to its PRAM matrix (P), with the true category in the rows. A
        tuple of columns maps to the matrix of their compound. Entries are independent.
    sampling_var, sampling_se
        The column of the direct estimates' variances (ψ) or of their standard errors.
    shares
        ``"by_area"`` lets the true shares differ by area. ``"uniform"``, the paper's form,
        draws every record with equal shares, and ``{"z": {"a": 0.2, ...}}`` with given ones
        (π). Common shares inflate the coefficients if the areas really differ.
    priors
        Priors by parameter name, or ``"paper"``: N(0, 10⁵), and IG(0.001, 0.001) on variances.
        They are not scaled to the data, so they are far from vague in some units.
    covariate
        ``"shares"``, or the paper's ``"counts"``, for an outcome that is a total. With counts,
        put the areas' sizes in the formula too if they differ.
    strata
        A column of ``records``. An entry of ``transition`` may then map each of its labels to
        a matrix.
    population_size
        The column of ``data`` that counts each area's units, if the records are a simple
        random sample of them. The covariates are then those of the whole area, and their
        error includes the sampling.
    max_makeups
        Under common shares, an area with at most this many possible sets of true counts gets
        the exact sum over them, and any other a normal with the same mean and variance. By
        default 128, or fewer beyond 390 areas. ``transform="logit"`` always uses the normal.
    transform, neighbours, heavy_tails, effective_size, area_scale
        As for ``area_level``.
    """
    parsed = parse(formula)
    from_records = [*parsed.misclassified, *(term.column for term in noise_terms(parsed))]
    _check_options(shares, covariate, population_size, max_makeups, transform)
    columns: dict[str, Any] = {
        "area": area,
        "sampling_var": sampling_var,
        "sampling_se": sampling_se,
        "area_scale": area_scale,
        "transform": transform,
        "effective_size": effective_size,
    }
    reader: Any
    notes: list[str] = []
    lines: list[str] = []
    if not from_records:
        reader = area_reader(formula, data, **columns)
    elif records is None:
        raise InputError(
            f"The formula reads {listing(from_records)} from the masked records. Pass records=, "
            "with a row for each: its area and its released values."
        )
    else:
        reader, notes = masked_reader(
            formula,
            data,
            records,
            counts=covariate == "counts",
            population_size=population_size,
            max_makeups=0 if transform == "logit" else max_makeups,
            columns=columns,
            transition=transition,
            strata=strata,
            shares=shares,
        )
        lines = _describe(reader)
    kind = "shares by area" if _is_by_area(shares) else "common shares"
    return area_model(
        "Masked area-level model" + f" with {kind}" * bool(parsed.misclassified),
        reader,
        reader.read(data, "data"),
        _MaskedPriors(priors, _PAPER),
        structural=True,
        neighbours=neighbours,
        heavy_tails=heavy_tails,
        notes=tuple(notes),
        lines=tuple(lines),
    )


def _is_by_area(shares: Any) -> bool:
    return isinstance(shares, str) and shares == "by_area"


def _check_options(
    shares: Any, covariate: str, population_size: Any, max_makeups: Any, transform: Any
) -> None:
    check_choice("covariate", covariate, ("shares", "counts"))
    if isinstance(shares, str):
        check_choice("shares", shares, ("by_area", "uniform"))
    if population_size is not None and not _is_by_area(shares):
        raise InputError(
            "population_size needs shares='by_area': under common shares, a sample says nothing "
            "about the rest of its area."
        )
    if max_makeups is not None:
        check_whole("max_makeups", max_makeups, least=0)
        if max_makeups and (_is_by_area(shares) or transform == "logit"):
            raise InputError(
                "max_makeups is for the exact sum, which needs common shares and is not "
                "available with transform='logit'. Leave it out."
            )


def _describe(reader: MaskedReader) -> list[str]:
    unmasking, means = reader.unmasking, reader.fitted
    whole = f"a simple random sample of {reader.population_size} in each area"
    lines = [
        f"{plural(int(means.size.sum()), 'record')}, {means.size.min():,} to {means.size.max():,} "
        f"an area, taken as {'the whole of each area' if reader.within_cov is None else whole}"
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
    if (unmasking.is_common & unmasking.is_masked).any():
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
