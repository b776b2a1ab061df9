"""Which of an indicator's figures are published, and why the others are not."""

import numpy as np
import pandas as pd
from scipy import sparse

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.checks.precision import BANDS, judged_cv
from saeme_pymc.errors import InputError, counted
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import membership
from saeme_pymc.publication.contents import CAUTION, PUBLISHED, UNRELIABLE
from saeme_pymc.releases.figures import Figures
from saeme_pymc.releases.suppression import Puzzle, cover
from saeme_pymc.results.result import Result

PROTECTION = 0.2  # a confidential figure's least range, as a share of it or of a usual figure
_FURTHEST = 10  # times the largest figure, where the outcome has no bound
_OF_A_REGION = 1000  # the cost of withholding one, whose figure may well be published elsewhere


def by_precision(rows: pd.DataFrame, fit: Result, withhold_cv: float) -> np.ndarray:
    """A change has no useful CV, so it needs caution if its interval holds zero."""
    cv = judged_cv(rows, fit.level)
    if fit._context.estimand.change is not None:
        is_unclear = (rows["lower"] < 0) & (rows["upper"] > 0)
        cv = np.where(is_unclear, np.nextafter(BANDS[0], 1), 0.0)
        withhold_cv = np.inf
    is_exact = rows["lower"] == rows["upper"]
    if fit._context.is_direct:  # a sample in which all agree proves nothing of the rest
        cv = np.where(is_exact & (rows["estimate"] == 0), np.nan, cv)
    else:
        cv = np.where(is_exact, 0.0, cv)
    is_lacking = rows[["estimate", "se", "lower", "upper"]].isna().any(axis=1)
    is_lacking |= ~rows["estimate"].round(12).between(*fit._context.estimand.limits)
    is_weak = is_lacking | (np.nan_to_num(cv, nan=np.inf, posinf=np.inf) > withhold_cv)
    return np.select([is_weak, ~(cv <= BANDS[0])], [UNRELIABLE, CAUTION], PUBLISHED).astype(object)


def protected(
    name: str, figures: Figures, fit: Result, least: int, hidden: Bools, known: Bools
) -> tuple[Bools, list[Notice]]:
    """The figures to withhold. The ``hidden`` are so anyway, and the ``known`` are out already."""
    rows, notes = figures.rows, []
    is_thin, is_area = (rows["sole"] < least).to_numpy(), rows.index < len(fit.estimates)
    sums = sparse.vstack([figures.totals, *_other_sums(figures, fit)], format="csr")
    if not is_thin.any() or not sums.shape[0]:
        return is_thin, []
    low, high = fit._context.estimand.limits
    sizes = rows["estimate"].abs()
    usual = sizes[is_area & (sizes > 0)].median() if (sizes[is_area] > 0).any() else 1.0
    value, far = rows["estimate"].fillna(usual).to_numpy(), _FURTHEST * max(sizes.max(), usual)
    down, up = (value - low).clip(0, far) / usual, (high - value).clip(0, far) / usual
    needed = is_thin * PROTECTION * np.minimum(np.maximum(np.abs(value) / usual, 1), down + up)
    costs = np.where(is_area, 1 + 1e-3 * rows["size"].rank(pct=True), _OF_A_REGION)
    puzzle, pooled = Puzzle(sums, down, up, needed), _pooled_enough(figures, is_thin, least)
    hidden = is_thin | (hidden & is_area)

    is_out, known = (known & is_thin).any(), known & ~is_thin
    found = cover(puzzle, hidden & ~known, np.where(known, np.inf, costs), pooled)
    if found is None and known.any():
        found, is_out = cover(puzzle, hidden, costs, pooled), True
    if found is None:
        raise InputError(
            f"The known margins of {name} give back a confidential figure whatever is withheld. "
            f"Join or leave out some of {counted(fit.estimates.index[is_thin[is_area]], 'row')}."
        )
    if is_out:
        text = (
            f"The previous release shows figures of {name} that have not changed, and from them a "
            "confidential one can be worked out. Leave this indicator out, or join those areas."
        )
        notes.append(Notice("previous_discloses", text))
    if (found & ~is_area & ~is_thin).any():
        text = (
            f"Figures of {name} for larger areas are withheld, to protect a confidential one. They "
            "must not be published anywhere else either."
        )
        notes.append(Notice("region_withheld", text))
    return found, notes


def _other_sums(figures: Figures, fit: Result) -> list[sparse.csr_array]:
    """A table's published margins, and shares that come to one."""
    rows, labels, count = figures.rows, figures.breakdowns, len(fit.estimates)
    others = sparse.eye_array(count, len(rows))
    sums = [membership(one.codes, len(one.target)) @ others for one in fit._context.margins]
    for level in labels:
        keys = [rows["place"], *(labels[name] for name in labels if name != level)]
        groups = rows["estimate"].groupby(keys, observed=True)
        totals = groups.sum(min_count=1).dropna()
        if np.allclose(totals, 1) and groups.size().min() > 1:
            sums.append(membership(groups.ngroup().to_numpy(), groups.ngroups))
    return sums


def _pooled_enough(figures: Figures, is_thin: Bools, least: int) -> sparse.csr_array:
    """A total gives back the sum of its withheld parts, which must have enough respondents too."""
    entries = (figures.totals != 0).astype(float)
    people: Floats = figures.rows["sole"].clip(1, least).to_numpy() / least
    is_total = (figures.totals < 0).astype(float)
    parts = (entries - is_total) * people + is_total
    return parts.tocsr()[(entries - is_total) @ is_thin > 0]
