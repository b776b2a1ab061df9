"""Several methods' figures as one, with their disagreement in its intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.numerics.mixtures import interval_of_mixture
from saeme_pymc.results.basis import most_guarded
from saeme_pymc.results.context import Context
from saeme_pymc.results.disclosure import sole_respondents
from saeme_pymc.results.lineup import Lineup, fewest, line_up, places_in
from saeme_pymc.results.response import Response
from saeme_pymc.results.result import Result
from saeme_pymc.results.summary import estimates_table, from_draws

if TYPE_CHECKING:
    import xarray as xr

_SHARED_COLUMNS = ("direct", "direct_se", "n", "size")
_OF_DIRECT = (  # the facts by which the checks read those columns
    "transform", "sampling_variance", "effective_sizes", "rate_of_units", "model_variances",
    "of_census",
)  # fmt: skip


def average(
    results: Mapping[str, Result] | Sequence[Result],
    weights: Mapping[str, float] | Sequence[float] | None = None,
) -> Result:
    """The mean of several methods' estimates, with intervals that include their disagreement.

    It is their mixture: with weights w, estimates t and their mean T, its variance is
    Σ w (se² + (t − T)²). Methods that read one survey share its error, so averaging does not
    shrink the intervals. The plain average of sound models is seldom far from the best of them.

    Parameters
    ----------
    results
        By name, or in a list. They must estimate the same thing for the same rows.
    weights
        By name, or in the same order. They are scaled to sum to one. By default they are equal.

    Returns
    -------
    Result
        It keeps every method's warnings. It has draws if they all do, and each draw is one
        method's, whole.

    References
    ----------
    Hoeting, Madigan, Raftery and Volinsky (1999). Bayesian model averaging: a tutorial.
    Statistical Science 14, 382–417.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> regional = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> pooled = sae.baselines.fay_herriot("spending ~ 1", milk, **columns)
    >>> both = sae.average({"regional": regional, "pooled": pooled})
    >>> [round(float(fit.estimates["estimate"][4]), 2) for fit in (regional, pooled, both)]
    [0.76, 0.69, 0.72]
    """
    named = line_up(results).results
    shares = _shares(weights, list(named))
    lineup = line_up({name: named[name] for name in shares.index})
    _check(lineup)
    first, share = next(iter(lineup.results.values())), shares.to_numpy()
    each, se, lower, upper = (
        lineup.column(name).to_numpy() for name in ("estimate", "se", "lower", "upper")
    )
    estimate = np.where(np.ptp(each, axis=1) == 0, each[:, 0], each @ share)
    spread = np.sqrt((se**2 + (each - estimate[:, None]) ** 2) @ share)
    tree = _pooled_draws(lineup, share)
    if tree is None:
        ends = interval_of_mixture(each, lower, upper, share, first.level)
    else:
        draws = tree["posterior"]["theta"].to_numpy().reshape(-1, len(estimate))
        ends = from_draws(draws, lineup.index, first.level)[["lower", "upper"]].to_numpy().T
    extras = _shared_columns(lineup)
    return Result(
        method=f"Average of {listing(shares.index, len(shares))}",
        outcome=first.outcome,
        estimates=estimates_table(lineup.index, estimate, spread, *ends).assign(**extras),
        parameters=first.parameters.iloc[:0],
        level=first.level,
        warnings=list(dict.fromkeys(n for fit in lineup.results.values() for n in fit.warnings)),
        provenance=_provenance(lineup, shares),
        converged=all(fit.converged for fit in lineup.results.values()),
        _tree=tree,
        _context=_context(lineup, shares, estimate),
    )


def _shares(weights: Mapping[str, float] | Sequence[float] | None, names: list[str]) -> pd.Series:
    """By name, without the methods that have none."""
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): weight for name, weight in weights.items()}
        if set(given) != set(names):
            raise InputError(
                f"weights has {listing(given)}, and the results are {listing(names)}. "
                "Give each result one weight."
            )
        weights = [given[name] for name in names]
    try:
        values = np.ones(len(names)) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
        raise InputError(
            f"weights must be {len(names)} numbers, one for each of {listing(names)}. None may be "
            "negative, and one must be positive."
        )
    return pd.Series(values / values.sum(), names)[values > 0]


def _check(lineup: Lineup) -> None:
    for name, absent in lineup.column("estimate").isna().items():
        if absent.any():
            raise InputError(
                f"{name} has no estimate for {counted(lineup.index[absent], lineup.noun)}. Give "
                "every method the same population, or leave that one out."
            )
    # Results with one direct estimate have one scale, however far a model shrinks it to zero.
    directs = [frame.get("direct", frame["estimate"]) for frame in lineup.frames.values()]
    is_tied = all(np.allclose(one, directs[0], equal_nan=True) for one in directs)
    if not (lineup.are_alike or (is_tied and lineup.have_one_estimand)):
        raise InputError(
            "The methods do not seem to estimate the same thing on the same scale: "
            f"{lineup.outcome}. If only their names differ, give them one with "
            "dataclasses.replace(fit, outcome=...)."
        )
    if len({fit.level for fit in lineup.results.values()}) > 1:
        raise InputError("The intervals have different levels. Estimate again with one level.")


def _pooled_draws(lineup: Lineup, share: Floats) -> "xr.DataTree | None":
    """As many as the weights allow, in one chain and shuffled, so that any part is a mixture."""
    fits = list(lineup.results.values())
    if any(fit._tree is None for fit in fits):
        return None
    import xarray as xr

    each = [fit.draws() for fit in fits]
    total = min(len(draws) / weight for draws, weight in zip(each, share, strict=True))
    parts = []
    for fit, draws, weight in zip(fits, each, share, strict=True):
        kept = np.linspace(0, len(draws) - 1, round(total * weight)).round().astype(int)
        parts.append(draws[kept][:, np.argsort(places_in(fit.estimates.index, lineup.index))])
    pooled = np.random.default_rng(0).permutation(np.concatenate(parts))
    assert fits[0]._tree is not None
    like = fits[0]._tree["posterior"].to_dataset()["theta"]
    coords = {dim: like[dim].to_numpy() for dim in like.dims[2:]}
    coords |= {"chain": np.arange(1), "draw": np.arange(len(pooled))}
    theta = xr.DataArray(pooled.reshape(1, -1, *like.shape[2:]), coords, like.dims)
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"theta": theta})})


def _provenance(lineup: Lineup, shares: pd.Series) -> dict[str, object]:
    each = [fit.provenance for fit in lineup.results.values()]
    found: dict[str, object] = {"options": {"weights": shares.to_dict()}}
    if all("data_hash" in one for one in each):
        found["data_hash"] = sha256("".join(one["data_hash"] for one in each).encode()).hexdigest()
    return found | {key: value for key, value in each[0].items() if key == "versions"}


def _shared_columns(lineup: Lineup) -> dict[str, pd.Series]:
    """Those of the first method that has them."""
    found: dict[str, pd.Series] = {}
    for frame in lineup.frames.values():
        names = [name for name in _SHARED_COLUMNS if name in frame and name not in found]
        found |= {name: frame[name] for name in names if name != "direct_se" or "direct" in names}
    return found


def _context(lineup: Lineup, shares: pd.Series, estimate: Floats) -> Context:
    """The most guarded of theirs: an average and all but one of its parts give back the last."""
    fits = list(lineup.results.values())
    contexts, first = [fit._context for fit in fits], fits[0]._context
    stated = next((c.estimand for c in contexts if c.estimand.statistic), first.estimand)
    bounds = [context.estimand.limits for context in contexts]
    estimand = replace(
        stated,
        outcome=first.estimand.outcome,
        has_sizes=any(context.estimand.has_sizes for context in contexts),
        bounds=stated.bounds and (max(low for low, _ in bounds), min(high for _, high in bounds)),
        respondents=fewest([context.estimand.respondents for context in contexts], lineup.index),
        sole_respondents=fewest([sole_respondents(fit) for fit in fits], lineup.index),
    )
    basis = most_guarded([context.basis for context in contexts])
    host = next((fit._context for fit in fits if "direct" in fit.estimates), first)
    margins = [m for m in first.margins if np.allclose(m.sums(estimate), m.target)]
    return Context(
        estimand,
        basis,
        first.rows,
        graph=first.graph,
        response=_response(contexts, shares),
        corrects_reports=any(context.corrects_reports for context in contexts),
        lacks_microdata=any(context.lacks_microdata for context in contexts),
        margins=margins,
        floor=first.floor if margins and (estimate >= first.least_counts(1)).all() else None,
        benchmarked=all(context.benchmarked for context in contexts),
        **{name: getattr(host, name) for name in _OF_DIRECT},
    )


def _response(contexts: list[Context], shares: pd.Series) -> Response | None:
    parts = []
    for context, share in zip(contexts, shares, strict=True):
        if (own := context.response) is None:
            return None
        parts.append(own.scaled(pd.Series(share, own.index)))
    return replace(parts[0], others=(*parts[0].others, *parts[1:]))
