"""How much more sample each area needs, with a model and without."""

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.checks.pairs import moderated
from saeme_pymc.checks.scores.covariance import Unscored, covariance_of
from saeme_pymc.checks.scores.placed import placed_parts
from saeme_pymc.checks.scores.stein import scores_of
from saeme_pymc.checks.scores.yardstick import yardstick_of
from saeme_pymc.errors import InputError, announce, counted
from saeme_pymc.inputs.kinds import ByLabel
from saeme_pymc.notices import Notice
from saeme_pymc.results.lineup import Lineup, line_up, numbers_by_area
from saeme_pymc.results.result import Result, check_result

_SLACK = 1e-9  # of a unit, so that rounding error asks for none


def sample_sizes(fit: Result, cv: float = 0.2, *, n: ByLabel | None = None) -> pd.DataFrame:
    """How many more units each area needs to reach a coefficient of variation (CV).

    The further units are drawn as the survey's were, so its design effect holds: in a clustered
    survey they come in more clusters of the same size. The model's fit is held as it is, and its
    standard errors are believed; a warning says if the survey shows them to be too small.

    Parameters
    ----------
    fit
        A model's result that has its direct estimates, or the direct estimates themselves.
    cv
        The standard error over the estimate that each area should reach.
    n
        The sampled units, as a Series by area. It is needed only if ``fit`` does not know them, as
        when it was given a table of areas.

    Returns
    -------
    DataFrame
        By area: the sample ``n``; ``direct_cv``, which the survey alone has on average, and the
        units ``more_without_model``; then the fit's ``cv`` and ``more_with_model``.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> survey = schools.groupby("county").sample(3, random_state=1)
    >>> fit = sae.baselines.nested_error("score ~ meals", survey, area="county", population=schools)
    >>> needed = sae.studies.sample_sizes(fit, cv=0.03)
    >>> needed[["more_without_model", "more_with_model"]].sum().to_dict()
    {'more_without_model': 532.0, 'more_with_model': 329.0}
    """
    check_result(fit)
    if isinstance(cv, bool) or not isinstance(cv, int | float) or not 0 < cv < 1:
        raise InputError(f"cv must be a share between 0 and 1, such as 0.2 for 20%, not {cv!r}.")
    lineup, context = line_up({fit.method: fit}), fit._context
    if lineup.is_table or lineup.is_change:
        raise InputError(
            "A sample is planned for an area's own figure, and not for a table's cells or a change."
        )
    estimate, se = fit.estimates[["estimate", "se"]].to_numpy(float).T
    sampled, (variance, sizes, share) = _sampled(fit, n), _design(lineup)
    sizes = np.maximum(sizes, sampled)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A direct estimate's variance is V (1/n − 1/N), where V has the design effect in it.
        thinness = 1 / sampled - 1 / sizes
        unit, target = _unit_variance(fit, variance / thinness, sampled), (cv * estimate) ** 2

        def more(unit: Floats, precision: Floats) -> Floats:
            needed = 1 / (1 / (precision * unit) + 1 / sizes)
            return np.where(estimate == 0, np.nan, np.ceil(needed - sampled - _SLACK).clip(min=0))

        table = {
            "n": sampled,
            "direct_cv": np.where(sampled > 0, np.sqrt(unit * thinness) / np.abs(estimate), np.nan),
            "more_without_model": more(unit, 1 / target),
        }
        if not context.is_direct:
            # Precisions add: the model's own stays, and that of the area's sample grows.
            precision = 1 / target - 1 / se**2 + 1 / (share * unit * thinness)
            table["cv"] = fit.estimates["cv"].to_numpy()
            table["more_with_model"] = np.where(se**2 <= target, 0, more(share * unit, precision))
    found = pd.DataFrame(table, fit.estimates.index)
    announce(_notes(lineup, found))
    return found


def _sampled(fit: Result, n: ByLabel | None) -> Floats:
    table, known = fit.estimates, fit._context.estimand.respondents
    if n is not None:
        known = numbers_by_area(n, table.index, "n")
        has_sample = table.get("direct", table["estimate"]).notna()
        if (wrong := (known < 0) | (has_sample & ~(known > 0))).any():
            raise InputError(f"n must be a positive count for {counted(table.index[wrong])}.")
    elif "n" in table:
        known = table["n"]
    if known is None:
        raise InputError(
            f"{fit.method} does not know its areas' sample sizes. Pass n=, a Series by area."
        )
    return known.reindex(table.index).fillna(0).to_numpy(float)


def _design(lineup: Lineup) -> tuple[Floats, Floats, float]:
    """The direct variances, the population sizes, and the variance's share that a model leaves.

    An estimate with slope a in a sample of variance ψ has an error of aψ, if it is a best
    predictor. Covariates of the units make that ψ a share of the direct estimate's.
    """
    (name, fit), *_ = lineup.results.items()
    table, parts = fit.estimates, placed_parts(lineup).get(name, [])
    variance = table.reindex(columns=["direct_se"])["direct_se"].to_numpy(float) ** 2
    sizes, share = np.full(len(table), np.inf), 1.0
    if parts:
        yardstick = yardstick_of(parts)
        variance = yardstick.variance
        for part in (part for part in parts if part.response.sizes is not None):
            sizes = part.by_row(np.asarray(part.response.sizes), np.inf)
        try:
            estimate, claimed = table["estimate"].to_numpy(), table["se"].to_numpy() ** 2
            moved = np.sum([covariance_of(p, estimate, yardstick, parts) for p in parts], axis=0)
            both = ~np.isnan(moved + claimed + variance)
            share = min(claimed[both].sum() / max(moved[both].sum(), 1e-300), 1) or 1.0
        except Unscored:
            pass  # so the model is credited with no covariates of the units, which is cautious
    if not (variance > 0).any():
        raise InputError(
            f"{fit.method} has no direct estimates with a sampling variance, from which to plan. "
            "Use the fit that it came from."
        )
    return variance, sizes, share


def _unit_variance(fit: Result, own: Floats, sampled: Floats) -> Floats:
    """Each area's own, steadied by the others'. A rate's follows p(1 − p), and a total's itself."""
    context, estimate = fit._context, fit.estimates["estimate"].to_numpy(float)
    scale = np.ones(len(own))
    if context.estimand.pooling == "sum":
        scale = estimate**2
    elif context.estimand.bounds == (0, 1):
        scale = estimate * (1 - estimate)
    relative = pd.Series(np.where(sampled > 0, own / scale, np.nan)).replace(np.inf, np.nan)
    if context.sampling_variance == "given" and not context.is_direct:
        return scale * relative.where(relative > 0, relative.mean()).to_numpy()
    n = pd.Series(np.maximum(sampled, 1))
    return scale * (moderated(relative / n, n) * n).to_numpy()


def _notes(lineup: Lineup, table: pd.DataFrame) -> list[Notice]:
    (name, fit), *_ = lineup.results.items()
    scores, notes = scores_of(lineup), []
    if (name in scores.errors and scores.are_narrow(name)) or not fit.converged:
        text = (
            f"The standard errors of {name} cannot be trusted, so its areas may need more sample "
            "than this says. sae.compare shows why."
        )
        notes.append(Notice("plan_too_small", text))
    if (unknown := table.filter(like="more").isna().any(axis=1)).any():
        text = (
            f"No sample size is given for {counted(table.index[unknown], lineup.noun)}, where the "
            "estimate is zero or has no standard error."
        )
        notes.append(Notice("plan_incomplete", text))
    return notes
