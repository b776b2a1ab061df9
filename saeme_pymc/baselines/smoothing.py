"""A generalised variance function: steadier sampling variances, and some for every area."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from saeme_pymc.baselines.direct import DirectMoments
from saeme_pymc.errors import InputError, check_choice, counted
from saeme_pymc.inputs.table import table_of
from saeme_pymc.inputs.variances import is_code, settled
from saeme_pymc.results.result import Result

Form = Literal["constant", "proportion", "relative"]

_FEWEST_AREAS = 3
_REWEIGHTINGS = 25


def smooth_variances(
    data: Result | pd.DataFrame,
    *,
    outcome: str | None = None,
    area: str | None = None,
    sampling_var: str | None = None,
    sampling_se: str | None = None,
    size: str = "n",
    form: Form | None = None,
    strength: float = 20.0,
) -> pd.DataFrame:
    """Area-level data with smoothed sampling variances, ready for ``area_level``.

    The variance function is a / units + b / clusters, with both counts adjusted for unequal
    weights. It is fitted to all areas, allowing for the downward bias of a variance from few
    clusters. For a table, which says nothing of the design, it is a / ``size``. Each area then
    gets a weighted mean of the function and of its own variance.

    Parameters
    ----------
    data
        The result of ``baselines.direct``, or a table with one row for each area.
    outcome, area, sampling_var, sampling_se, size
        For a table only: its columns, with one of ``sampling_var`` and ``sampling_se``. The
        variance may be missing or zero. ``size`` is the sample size.
    form
        How the variance depends on the area's mean μ: ``"constant"``, ``"proportion"``
        (as μ(1 − μ)) or ``"relative"`` (as μ², for incomes and the like). By default it is
        ``"proportion"`` for the proportions of ``direct``, and otherwise ``"constant"``.
    strength
        The degrees of freedom at which an area's own variance gets half the weight.
        ``float("inf")`` uses the function alone.

    Returns
    -------
    DataFrame
        For a result, its ``tables["area_data"]`` with the areas as a column, each ``x_var`` and
        ``x_y_cov`` smoothed, and the former variances in ``x_raw_var``. For a table, a copy with
        the variance's or standard error's column smoothed, and the former in ``<column>_raw``.
        A proportion also gets ``x_effective_size``, for ``area_level``'s ``effective_size``.

    References
    ----------
    Wolter (2007). Introduction to Variance Estimation, 2nd edition, chapter 7. Springer.

    Examples
    --------
    The variances from two or three schools are erratic, and a county with one school has none.

    >>> import saeme_pymc as sae
    >>> sample = sae.datasets.load("schools_stratified_sample")
    >>> direct = sae.baselines.direct("score", sample, area="county", weight="weight")
    >>> smooth = sae.smooth_variances(direct).set_index("county")
    >>> smooth[["score_raw_var", "score_var"]].head(3).round()
             score_raw_var  score_var
    county
    Alameda         2736.0     2686.0
    Amador             NaN    13707.0
    Butte              NaN    13707.0
    """
    check_choice("form", form, (None, *get_args(Form)))
    if isinstance(strength, bool) or not isinstance(strength, int | float) or not strength > 0:
        raise InputError(f"strength must be a positive number, such as 20, not {strength!r}.")
    if not isinstance(data, Result):
        columns = _Columns(outcome, area, sampling_var, sampling_se, size)
        return _smooth_table(data, columns, form, strength)
    if data._context.direct_moments is None and not data._context.is_direct:
        raise InputError(
            f"smooth_variances takes the result of baselines.direct or a table, not {data.method}."
        )
    raw = joint_moments(data)
    if any(column is not None for column in (outcome, area, sampling_var, sampling_se)):
        raise InputError("A direct result knows its own columns. Pass only form and strength.")
    former = {f"{name}_raw_var": raw.cov[:, j, j] for j, name in enumerate(raw.names)}
    found = smooth(raw, [form] * len(raw.names), strength)
    n = data.tables["area_data"]["n"]
    return found.moments.columns().assign(n=n, **found.sizes, **former).reset_index()


def joint_moments(direct: Result) -> DirectMoments:
    """The direct estimator's own record of its estimates and their covariances."""
    raw = direct._context.direct_moments
    if not isinstance(raw, DirectMoments) or "area_data" not in direct.tables:
        raise InputError(
            "This result of baselines.direct does not hold its outcomes' joint sampling errors. "
            "It was saved without its microdata, or its outcomes are of different units under "
            "on_missing='each'. Estimate again, with one outcome or with on_missing='exclude'."
        )
    return raw


class _Columns(NamedTuple):
    outcome: str | None
    area: str | None
    sampling_var: str | None
    sampling_se: str | None
    size: str


def _smooth_table(
    data: pd.DataFrame, columns: _Columns, form: Form | None, strength: float
) -> pd.DataFrame:
    outcome, area, sampling_var, sampling_se, size = columns
    table = table_of(data, "data", area)
    if outcome is None or area is None or (sampling_var is None) == (sampling_se is None):
        raise InputError(
            "To smooth a table, pass outcome, area and exactly one of sampling_var and sampling_se."
        )
    column, power = (sampling_var, 1) if sampling_se is None else (sampling_se, 2)
    table.column(column)
    estimate = table.numbers(outcome, needed=False)
    given = table.amounts(column, "A variance or standard error cannot be.", needed=False)
    rows = ~np.isnan(estimate) & ~is_code(estimate)
    variance = settled(np.where(rows, given**power, np.nan))
    huge = rows & np.isnan(variance) & ~np.isnan(given)  # kept, so that a model leaves them out
    rows &= ~huge
    n = table.positive(size, "It is the area's sample size.", needed=rows)[rows]
    raw = DirectMoments(
        table.area_index()[rows],
        (outcome,),
        estimate[rows, None],
        variance[rows, None, None],
        np.array([False]),
        np.maximum(n - 1, 0),
        1 / n[:, None],
        1 / n[:, None],
    )
    smoothed, sizes, _ = smooth(raw, [form], strength)
    frame = table.frame.assign(**{f"{column}_raw": given})
    for name, values in {str(column): smoothed.cov[:, 0, 0] ** (1 / power), **sizes}.items():
        frame[name] = np.nan
        frame.loc[rows, name] = values
    frame.loc[huge, column] = given[huge]
    return frame


class Smoothed(NamedTuple):
    """Moments whose covariances are still positive semi-definite."""

    moments: DirectMoments
    sizes: dict[str, np.ndarray]  # the effective sizes of proportions, by their columns' names
    shapes: list[np.ndarray]  # each variable's μ(1 − μ), μ² or 1


def smooth(raw: DirectMoments, given: Sequence[Form | None], strength: float) -> Smoothed:
    """Smooth the matrices as wholes, with a form for each variable or else its default."""
    usable = ~np.isnan(raw.cov).any(axis=(1, 2)) & (raw.freedom > 0) & (raw.seen_terms[:, 0] > 0)
    if usable.sum() < _FEWEST_AREAS:
        raise InputError(
            f"Smoothing needs a variance from at least {_FEWEST_AREAS} areas with two or more "
            f"units or clusters, but has {usable.sum()}. Use larger areas."
        )
    forms = [
        form or ("proportion" if rate else "constant")
        for form, rate in zip(given, raw.proportion, strict=True)
    ]
    fits = [_variance_function(raw, j, usable, own) for j, own in enumerate(forms)]
    true, seen = np.sqrt(np.stack([fitted for fitted, _ in fits], axis=-1))
    scaled = np.zeros_like(raw.cov)
    scaled[usable] = raw.cov[usable] / _outer(seen[usable])
    freedom = np.where(usable, raw.freedom, 0)
    pooled = np.average(scaled, axis=0, weights=freedom)
    correlation = pooled / _outer(np.sqrt(pooled.diagonal()))
    own = (freedom / (freedom + strength))[:, None, None]
    cov = (own * scaled + (1 - own) * correlation) * _outer(true)
    # From the function alone: an area's own variance would give a rate of zero a larger size.
    sizes = {
        f"{name}_effective_size": fits[j][1] / np.where(true[:, j] > 0, true[:, j] ** 2, np.nan)
        for j, name in enumerate(raw.names)
        if forms[j] == "proportion"
    }
    return Smoothed(replace(raw, cov=cov), sizes, [shape for _, shape in fits])


def _variance_function(
    raw: DirectMoments, j: int, usable: np.ndarray, form: str
) -> tuple[np.ndarray, np.ndarray]:
    """For one variable: the fitted variances with their estimates' means, and the form's value."""
    name, estimate, variance = raw.names[j], raw.estimate[:, j], raw.cov[usable, j, j]
    if not variance.any():
        raise InputError(f"The variance of {name} is zero in every area, so none can be fitted.")
    terms = np.stack([raw.true_terms, raw.seen_terms])
    freedom = raw.freedom[usable]
    constant = terms @ _coefficients(terms[1, usable], variance, freedom)
    if form == "constant":
        return constant, np.ones(len(estimate))
    outside = (estimate < 0) | ((estimate > 1) & (form == "proportion"))
    if outside.any():
        allowed = "between 0 and 1" if form == "proportion" else "that are not negative"
        raise InputError(
            f"form={form!r} needs estimates {allowed}, unlike those of {name} in "
            f"{counted(raw.index[outside])}. Rescale them, or pass form='constant'."
        )
    mean, doubt = _shrunk(estimate, constant[0])
    binomial = mean * (1 - mean)
    shape = np.maximum(binomial - doubt, binomial / 2) if form == "proportion" else mean**2 + doubt
    # A rate and its variance err together, so equal weights on their ratio would bias it down.
    weights = freedom * shape[usable] if form == "proportion" else freedom
    terms = terms * shape[:, None]
    return terms @ _coefficients(terms[1, usable], variance, weights), shape


def _coefficients(terms: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A gamma regression with the identity link and no negative coefficient. Zeros count."""
    scale = np.where(terms.any(axis=0), terms.mean(axis=0), 1)
    terms, unit = terms / scale, variance.mean()
    coefficients = np.ones(terms.shape[1])
    for _ in range(_REWEIGHTINGS):
        # The floor keeps an area from ruling the fit when a term that it lacks takes over.
        root = np.sqrt(weights) / np.maximum(terms @ coefficients, 1e-6 * terms[:, 0])
        update = nnls(terms * root[:, None], variance / unit * root)[0]
        coefficients = (coefficients + update) / 2 if terms.shape[1] > 1 else update
    return coefficients * unit / scale


def _shrunk(estimate: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough area means and their variances. Unshrunk, a low estimate would seem precise."""
    between = max(estimate.var(ddof=1) - variance.mean(), 0)
    total = np.maximum(between + variance, 1e-12 * variance.max())
    centre = np.average(estimate, weights=1 / total)
    return centre + between / total * (estimate - centre), between / total * variance


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
