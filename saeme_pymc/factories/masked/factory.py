"""Area-level estimates from covariates that were masked for confidentiality."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from saeme_pymc.baselines.area_survey import area_survey
from saeme_pymc.building.priors import GivenPriors, Kind, Prior, Priors
from saeme_pymc.components.covariates.exact import Exact
from saeme_pymc.components.covariates.noisy_areas import Structural
from saeme_pymc.components.effects.named import area_effect
from saeme_pymc.components.outcomes.named import TransformName, transform_named
from saeme_pymc.errors import InputError, listing
from saeme_pymc.factories.area.blueprint import area_blueprint
from saeme_pymc.factories.area.data import AreaData, effects_of
from saeme_pymc.factories.area.predict import AreaHook
from saeme_pymc.factories.masked.describe import describe, title
from saeme_pymc.factories.masked.hierarchy import hierarchy
from saeme_pymc.factories.masked.predict import MaskedHook
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.inputs.area_checks import check_areas
from saeme_pymc.inputs.area_reader import AreaColumns, area_reader
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import Neighbours, Transitions
from saeme_pymc.masking.unmasking.options import GivenShares, Masking, checked
from saeme_pymc.masking.unmasking.reader import masked_reader
from saeme_pymc.masking.unmasking.terms import noise_terms
from saeme_pymc.notices import Notice
from saeme_pymc.results.result import Result

_PAPER: Mapping[Kind, Prior] = {
    "coefficient": {"dist": "Normal", "mu": 0.0, "sigma": 1e5**0.5},
    "scale": {"dist": "InverseGamma", "alpha": 0.001, "beta": 0.001, "on": "variance"},
}


class _MaskedPriors(Priors):
    """This paper's priors also cover the model of the true covariates."""

    def choose(self, name: str, kind: Kind, default: Prior, *, in_paper: bool = True) -> Prior:
        return super().choose(name, kind, default)


def masked_area_level(
    formula: str,
    data: pd.DataFrame,
    *,
    area: str,
    records: pd.DataFrame | None = None,
    transition: Transitions | None = None,
    sampling_var: str | float | None = None,
    sampling_se: str | float | None = None,
    sampling_moe: str | float | None = None,
    moe_level: float = 0.9,
    direct: Result | None = None,
    shares: GivenShares = "by_area",
    priors: GivenPriors = None,
    covariate: Literal["shares", "counts"] = "shares",
    strata: str | None = None,
    population_size: str | float | None = None,
    max_makeups: int | None = None,
    transform: TransformName | None = None,
    neighbours: Neighbours | None = None,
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
        One row for each released record. Those with a missing value are taken to be like the
        others of their area, and the covariate's error grows to allow for them.
    transition
        Maps each ``mc`` column to its PRAM matrix (P), with the true category in the rows. A
        tuple of columns maps to the matrix of their compound. Entries are independent.
    sampling_var, sampling_se
        The column of the direct estimates' variances (ψ) or of their standard errors.
    sampling_moe, moe_level, direct
        As for ``area_level``.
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

    Returns
    -------
    Model
        Not yet sampled. ``print`` shows its equations and priors, and its ``fit`` gives the
        estimates.

    References
    ----------
    Polettini and Arima (2015). Small area estimation with covariates perturbed for disclosure
    limitation. Statistica 75, 57–72.

    Gouweleeuw, Kooiman, Willenborg and de Wolf (1998). Post randomisation for statistical
    disclosure control: theory and implementation. Journal of Official Statistics 14, 463–478.

    Examples
    --------
    Noise is added to the schools' records before release, and the model is told how much.

    >>> import saeme_pymc as sae
    >>> counties = sae.datasets.load("school_counties")[["county", "score", "score_var"]]
    >>> schools = sae.datasets.load("schools")
    >>> schools = schools[schools["county"].isin(counties["county"])]
    >>> released = sae.masking.add_noise(schools, "meals", alpha=0.5, seed=1)
    >>> model = sae.masked_area_level(
    ...     "score ~ me(meals, alpha=0.5)", counties, area="county",
    ...     records=released, sampling_var="score_var",
    ... )
    >>> round(model.fit(seed=1).parameters.loc["meals", "estimate"])
    -3
    """
    parsed, link = parse(formula), transform_named(transform)
    from_records = [*parsed.misclassified, *(term.column for term in noise_terms(parsed))]
    masking = Masking(transition, strata, shares, covariate, population_size, max_makeups)
    masking = checked(masking, link)
    columns = AreaColumns(
        area=area,
        sampling_var=sampling_var,
        sampling_se=sampling_se,
        sampling_moe=sampling_moe,
        moe_level=moe_level,
        survey=area_survey(direct, formula, link),
        predicts_gaps=True,
        area_scale=area_scale,
        transform=link,
        effective_size=effective_size,
    )
    if not from_records:
        masked, notes = None, list[Notice]()
        reader = area_reader(formula, data, takes_effects=True, **columns)
    elif records is None:
        raise InputError(
            f"The formula reads {listing(from_records)} from the masked records. Pass records=, "
            "with a row for each: its area and its released values."
        )
    else:
        masked, notes = masked_reader(formula, data, records, masking, columns)
        reader = masked.columns
    areas, chosen = (masked or reader).read(data, "data"), _MaskedPriors(priors, _PAPER)
    notes = [*check_areas(areas, reader), *notes]
    effect = area_effect(areas.index, areas.index[areas.sampled], neighbours, heavy_tails)
    covariates = Structural() if areas.noisy else Exact()
    effects = effects_of(reader, areas, effect)
    read = AreaData(reader, areas, link, covariates, effects, keeps_means=not link.is_normal)
    hook, lines = (MaskedHook(read, masked), describe(masked)) if masked else (AreaHook(read), [])
    blueprint = area_blueprint(title(parsed, masking), hook, chosen, notes, lines)
    build = hierarchy(read, chosen)
    return finished(build.model, blueprint, build.shortcuts)
