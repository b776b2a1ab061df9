"""Any estimators, judged by the part of one survey that each fit did not see."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.baselines import direct
from saeme_pymc.checks.scores.covariance import Unscored
from saeme_pymc.checks.scores.placed import Placed
from saeme_pymc.checks.scores.refits import Refits
from saeme_pymc.checks.scores.scores import Scores, implied_variance, no_scores
from saeme_pymc.checks.scores.stein import MISREPORTED, scored_rows, scores_from
from saeme_pymc.checks.scores.yardstick import Yardstick, yardstick_of
from saeme_pymc.engine import WORKER_DIED, Cluster, Where, execute
from saeme_pymc.errors import InputError, check_choice, check_seed, check_whole, held_warnings
from saeme_pymc.inputs.sampling_design import Design, one_design
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.numerics.groups import crossed
from saeme_pymc.results.lineup import on_index
from saeme_pymc.results.response import Response
from saeme_pymc.results.result import check_result
from saeme_pymc.studies.folds import Folds, of_areas, of_clusters
from saeme_pymc.studies.simulation import Estimator, check_estimators
from saeme_pymc.studies.validated import CrossValidation, validated

_WHOLE = -1  # in place of a fold: the fit to the whole survey


class Fit(NamedTuple):
    """What a worker sends back. The arrays are by sampled area."""

    estimate: Floats
    se: Floats
    direct: Floats
    implied: Floats  # the variance that its intervals allow for
    sizes: Floats | None
    is_direct: bool
    converged: bool
    level: float
    corrects_reports: bool


def cross_validate(
    estimators: Mapping[str, Estimator],
    survey: pd.DataFrame,
    *,
    outcome: str,
    area: str,
    design: Design | None = None,
    folds: int = 5,
    hold_out: Literal["clusters", "areas"] = "clusters",
    seed: int | None = None,
    workers: int | None = None,
    client: Cluster | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Estimate each method's mean squared error for the areas' means, by fitting it again.

    ``sae.compare`` scores most results with no refit. This serves any estimator, whatever it does
    with the sample, and is the only way to judge the areas that have none.

    Parameters
    ----------
    estimators
        By name, ``estimator(sample, seed)`` returns a result by area. It must take all that it
        knows of the outcome from ``sample``, which is part of the survey with its weights scaled.
    survey, outcome, area, design
        The whole survey, as for ``baselines.direct``. For a rate, ``outcome`` holds 0 and 1.
    folds
        Each estimator is fitted without each fold in turn, and once to the whole survey.
    hold_out
        ``"clusters"`` deals whole clusters within strata, or units if there are none. ``"areas"``
        deals whole areas, which each method must then estimate with no sample.
    seed
        For the folds and the fits.
    workers, client
        The number of local processes (by default one a core), or a Dask client or address.
    progress
        Show a bar during long work.

    Returns
    -------
    CrossValidation
        Its ``table`` has ``estimated_mse`` and ``estimated_mse_se`` by estimator.

    References
    ----------
    Efron (2004). The estimation of prediction error: covariance penalties and cross-validation.
    Journal of the American Statistical Association 99, 619–632.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> survey = schools.groupby("county").sample(3, random_state=1)
    >>> def eblup(formula):
    ...     columns = {"area": "county", "population": schools}
    ...     return lambda sample, seed: sae.baselines.nested_error(formula, sample, **columns)
    >>> estimators = {"meals": eblup("score ~ meals"), "nothing": eblup("score ~ 1")}
    >>> found = sae.studies.cross_validate(
    ...     estimators, survey, outcome="score", area="county", hold_out="areas", seed=1, workers=1
    ... )
    >>> found.recommended
    'meals'
    """
    check_estimators(estimators)
    check_whole("folds", folds, least=2)
    check_choice("hold_out", hold_out, ("clusters", "areas"))
    check_seed(seed)
    where, design = Where(workers, client, progress), one_design(design, Design())
    table, rng = table_of(survey, "survey", area), np.random.default_rng(seed)
    response = _direct(table, outcome, area, design)
    assert response.units is not None
    index, by_area = response.index, hold_out == "areas"
    dealt = (of_areas if by_area else of_clusters)(response.units, folds, rng)
    try:
        scored_rows(_yardstick(response), index, np.ones(len(index), dtype=bool))
    except Unscored as reason:
        raise InputError(str(reason)) from None

    fit_seed, found = int(rng.integers(2**31)), dict[str, Fit | str]()
    parts = range(folds) if by_area else range(_WHOLE, folds)
    tasks = {
        f"{name} {fold}": partial(
            _fit, estimator, table.frame, design.weight, dealt, fold, fit_seed, index
        )
        for name, estimator in estimators.items()
        for fold in parts
    }
    execute(tasks, found.__setitem__, where, lambda task: found.__setitem__(task, WORKER_DIED))
    fits, failed = dict[str, list[Fit]](), dict[str, str]()
    for name in estimators:
        own = [found[f"{name} {fold}"] for fold in parts]
        if errors := [fit for fit in own if isinstance(fit, str)]:
            failed[name] = f"{len(errors)} of its {len(own)} fits failed. {errors[0]}"
        else:
            fits[name] = [fit for fit in own if isinstance(fit, Fit)]
    sizes = next((own[0].sizes for own in fits.values() if own[0].sizes is not None), None)
    scores = _scores(replace(response, sizes=sizes), dealt, fits, failed, by_area)
    return validated(
        scores,
        converged={
            name: name in fits and all(f.converged for f in fits[name]) for name in estimators
        },
        direct=[name for name, own in fits.items() if own[0].is_direct],
        levels={name: own[0].level for name, own in fits.items()} if by_area else None,
        sampled=len(index),
    )


def _direct(table: Table, outcome: str, area: str, design: Design) -> Response:
    """The direct estimates, with a unit for each row of the survey."""
    if design.replicates is not None:
        raise InputError(
            "Replicate weights do not say which units belong together, so no fold can be made of "
            "them. State the design by its strata and clusters, or use the scores of sae.compare."
        )
    if not isinstance(outcome, str) or not isinstance(area, str):
        raise InputError("outcome and area must each name one column of the survey.")
    table.numbers(outcome)
    if design.weight is not None:
        table.positive(design.weight, "Leave out the units that have no weight.")
    with held_warnings():  # they are about its own intervals, which are not used
        response = direct(
            outcome, table.frame, area=area, design=replace(design, cluster_size=None)
        )._context.response
    assert response is not None and response.units is not None
    if design.cluster_size is None:
        return response
    cluster = crossed(response.units.stratum, response.units.cluster)[0]
    size = table.positive(design.cluster_size, "It is the number of units in a cluster.")
    share = (np.bincount(cluster)[cluster] / size).clip(max=1)
    return replace(response, units=replace(response.units, second_stage=share))


def _yardstick(response: Response) -> Yardstick:
    return yardstick_of([Placed("The survey", response, response.index, is_direct=True)])


def _fit(
    estimator: Estimator,
    survey: pd.DataFrame,
    weight: str | None,
    folds: Folds,
    fold: int,
    seed: int,
    index: pd.Index,
) -> Fit | str:
    """Or why it failed, so that one estimator's failure does not cost the others' fits."""
    try:
        result = estimator(folds.without(fold, survey, weight), seed)
        check_result(result, "An estimator's value")
        context = result._context
        is_mean = context.estimand.pooling in ("mean", "unrecorded", None)
        if result.estimates.index.nlevels > 1 or not is_mean:
            raise InputError("Cross-validation judges each area's mean, and this is not one.")
        rows = on_index(result.estimates, index, "its estimates")
        estimate, se, own = rows.reindex(columns=["estimate", "se", "direct"]).to_numpy(float).T
        sizes = None
        if context.response is not None and context.response.sizes is not None:
            known = pd.Series(context.response.sizes, context.response.index)
            sizes = on_index(known, index, "its estimates").fillna(np.inf).to_numpy()
    except Exception as error:
        return f"{type(error).__name__}: {str(error).rstrip('.')}."
    own = estimate if context.is_direct else own
    implied = implied_variance(rows, result.level).to_numpy()
    facts = context.is_direct, result.converged, result.level, context.corrects_reports
    return Fit(estimate, se, own, implied, sizes, *facts)


def _scores(
    response: Response,
    folds: Folds,
    fits: dict[str, list[Fit]],
    failed: dict[str, str],
    by_area: bool,
) -> Scores:
    assert response.units is not None
    if any(own[0].corrects_reports for own in fits.values()):
        return no_scores(failed | dict.fromkeys(fits, MISREPORTED))
    yardstick, index = _yardstick(response), response.index
    fold_of_area = np.zeros(len(index), dtype=int)
    fold_of_area[response.units.row] = folds.fold
    refits, held_out = Refits(yardstick, folds.fold), (fold_of_area, np.arange(len(index)))
    estimates, covariances, claimed, implied, unscored = {}, {}, {}, {}, dict(failed)
    for name, own in fits.items():
        estimate, se, seen, allowed = (np.array([fit[j] for fit in own]) for j in range(4))
        if by_area:
            leaks = not np.isnan(seen[held_out]).all()
            found = estimate[held_out], np.zeros(len(index)), se[held_out] ** 2, allowed[held_out]
        else:
            leaks = not np.isnan(seen).all() and np.allclose(seen, seen[0], equal_nan=True)
            found = *refits.pooled(estimate[1:]), se[0] ** 2, allowed[0]
        if leaks:
            unscored[name] = (
                "It saw the data that were held out. Make its direct estimates from the sample "
                "that it is given."
            )
        elif np.isnan(found[0]).all():
            unscored[name] = "It gives no estimate for an area that was held out."
        else:
            estimates[name], covariances[name], claimed[name], implied[name] = found
    if not estimates:
        return no_scores(unscored)
    frame = pd.DataFrame(estimates, index)
    rows = frame.notna().all(axis=1).to_numpy()
    try:
        claims = pd.DataFrame(claimed, index), pd.DataFrame(implied, index)
        return scores_from(yardstick, frame, covariances, *claims, rows, unscored)
    except Unscored as reason:
        return no_scores(unscored | dict.fromkeys(estimates, str(reason)))
