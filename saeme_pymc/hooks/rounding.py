"""Controlled rounding: whole numbers that still add up."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.margins import Margin, margins_table
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import membership
from saeme_pymc.numerics.ipf import linked_slices
from saeme_pymc.results.result import Result, check_result
from saeme_pymc.results.summary import cv_of

_SLACK = 1e-6  # a margin this close to a whole number is that number
_CELLS_AT_ONCE = 500
_SECONDS = 20  # for one set of linked cells


def whole_numbers(fit: Result) -> Result:
    """The nearest table of whole numbers that meets the same margins.

    Each estimate goes to the whole number just below or above it; only three or more crossing
    margins can force one further. A zero stays zero. Under three, the search stops after 20 seconds
    with the best table so far, or with an error if it has found none.

    Parameters
    ----------
    fit
        A table, or any raked result.

    Returns
    -------
    Result
        The old estimates are kept in the column ``unrounded``, and the intervals are rounded
        outwards.

    References
    ----------
    Cox and Ernst (1982). Controlled rounding. INFOR 20, 423–432.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools").query("county in ['Fresno', 'Kern', 'Orange']")
    >>> census = schools.groupby(["county", "level"]).size().reset_index(name="count")
    >>> totals = schools.groupby(["level", "award"]).size().reset_index(name="count")
    >>> columns = {"outcome": "award", "by": "level", "area": "county"}
    >>> fit = sae.table(schools[::4], **columns, margins=census, totals=totals).fit(seed=1)
    >>> counts = sae.whole_numbers(fit).estimates["estimate"]
    >>> print((counts % 1 == 0).all(), counts.sum() == len(schools))
    True True
    """
    check_result(fit)
    context = fit._context
    if not context.margins:
        raise InputError(f"{fit.method} has no margins to keep. Use a table, or rake it first.")
    old = fit.estimates
    values = old["unrounded" if context.rounded else "estimate"].to_numpy(dtype=float)
    published = context.margins
    margins, shared = [*published, *context.estimated_totals], context.shared_margins
    sums = [margin.sums(values) for margin in margins]
    loose = [margin.name for margin in shared if not _is_whole(margin)]
    sums += [margin.sums(values) if loose else margin.target for margin in shared]
    whole = _round(
        values, [*margins, *shared], np.concatenate(sums), context.least_counts(len(values))
    )
    estimates = old.assign(
        estimate=whole,
        cv=cv_of(whole, old["se"]),
        lower=np.minimum(np.floor(old["lower"] + _SLACK), whole),
        upper=np.maximum(np.ceil(old["upper"] - _SLACK), whole) + 0.0,
        unrounded=values,
    )
    notes = []
    if loose:
        notes.append(
            Notice(
                "sums_rounded",
                f"The sums shared with {listing(loose)} were rounded up or down, and rounding that "
                "table may go the other way. To agree, round it first and pass that as margins.",
            )
        )
    if broken := [margin.title for margin in published if not _is_whole(margin)]:
        notes.append(
            Notice(
                "sums_rounded",
                f"The margins by {listing(broken)} are not whole numbers, so each sum was taken to "
                "the whole number just below or above.",
            )
        )
    response = copy(context.response)  # rounding does not change how the counts move
    return fit._derive(
        notes,
        method=fit.method.removesuffix(", in whole numbers") + ", in whole numbers",
        estimates=estimates,
        _context=replace(context, rounded=True, response=response),
        tables=fit.tables | {"margins": margins_table(published, whole[None].astype(float))},
    )


def _is_whole(margin: Margin) -> bool:
    return bool(np.abs(margin.target - margin.target.round()).max() <= _SLACK)


def _round(
    values: np.ndarray, margins: list[Margin], sums: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Cells that no margin links are separate problems, which are much faster apart."""
    matrix = sparse.vstack(
        [membership(margin.codes, len(margin.target)) for margin in margins]
    ).tocsc()
    family = linked_slices([margin.codes for margin in margins])
    batch = (np.cumsum(np.bincount(family)) // _CELLS_AT_ONCE)[family]
    whole = np.zeros(len(values), dtype=np.int64)
    for number in np.unique(batch[values > 0]):
        cells = np.flatnonzero((batch == number) & (values > 0))
        part = matrix[:, cells].tocsr()
        rows = np.flatnonzero(part.sum(axis=1))
        for reach in (0, np.inf):
            found = _nearest(values[cells], part[rows], sums[rows], floor[cells], reach)
            if found is not None:
                whole[cells] = found
                break
        else:
            titles = listing([margin.title for margin in margins])
            raise InputError(
                f"No whole numbers meet the margins by {titles} "
                "all at once. Rake to fewer of them, and round again."
            )
    return whole


def _nearest(
    values: np.ndarray, matrix: sparse.csr_array, sums: np.ndarray, floor: np.ndarray, reach: float
) -> np.ndarray | None:
    """Least absolute change. A cell rounds up or not, then moves up to ``reach`` either way."""
    base, ones = np.floor(values + 1e-9), np.ones(len(values))
    slack = _SLACK + 1e-8 * sums
    low, high = np.floor(sums + slack), np.ceil(sums - slack)
    low, high = (np.where(low > high, sums.round(), end) - matrix @ base for end in (low, high))
    most = [values - base > 1e-9, reach * ones, np.clip(base - floor, 0, reach)]
    solution = milp(
        np.concatenate([1 - 2 * (values - base), ones, ones]),
        constraints=LinearConstraint(sparse.hstack([matrix, matrix, -matrix]), low, high),
        integrality=1,
        bounds=Bounds(0, np.concatenate(most)),
        options={"time_limit": _SECONDS},
    )
    if solution.x is None and solution.status == 1:
        raise InputError(
            f"No whole numbers were found in {_SECONDS} seconds for {len(values):,} cells that "
            "three or more margins link. Round the table before raking it to the third, or round "
            "one region at a time."
        )
    if solution.x is None:
        return None
    rounded_up, up, down = solution.x.round().reshape(3, -1)
    return base + rounded_up + up - down
