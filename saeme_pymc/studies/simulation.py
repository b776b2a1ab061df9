"""Estimators tried on many data sets whose truth is known."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saeme_pymc.engine import WORKER_DIED, Cluster, Where
from saeme_pymc.errors import InputError, announce, check_whole, label_text, listing
from saeme_pymc.limits import check_count
from saeme_pymc.notices import Notice
from saeme_pymc.results.direct_shares import VARIABLE
from saeme_pymc.results.result import Result, check_result
from saeme_pymc.studies.metrics import RESERVED, FitRow, Study
from saeme_pymc.studies.resuming import Folder, run_resumably

Estimator = Callable[[Any, int], Result]
Measure: TypeAlias = Callable[["Trial", Result], float]
Scenarios: TypeAlias = Mapping[str, Sequence[object]] | Sequence[Mapping[str, object]]
SIZES = "sizes"  # among the attributes of a truth that is shares of categories
_SCORED = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Trial:
    """One data set with its truth.

    Attributes
    ----------
    data
        Whatever the estimators take.
    truth
        The true values, indexed as ``estimates`` is. Only these rows are scored.
    parameters
        True parameters, by their names in ``Result.parameters``.
    groups
        A name for each row of ``truth``, to score kinds of area apart.
    """

    data: Any
    truth: pd.Series
    parameters: Mapping[str, float] = field(default_factory=dict)
    groups: Sequence[str] | None = None


def run(
    draw: Callable[..., Trial],
    estimators: Mapping[str, Estimator],
    *,
    replicates: int,
    seed: int,
    scenarios: Scenarios | None = None,
    measures: Mapping[str, Measure] | None = None,
    folder: Folder | None = None,
    workers: int | None = None,
    client: Cluster | None = None,
    progress: bool = True,
) -> Study:
    """A simulation study. The results depend on the seed, and not on where it runs.

    Parameters
    ----------
    draw
        ``draw(rng, **scenario)`` returns a ``Trial``.
    estimators
        By name, ``estimator(data, seed)`` returns a result. One that raises is counted as failed.
    replicates
        The number of data sets to draw.
    seed
        The seed of the data sets and of the fits.
    scenarios
        Lists of values by argument, for every combination, or a list of scenarios.
    measures
        By name, further numbers to take from each fit: ``measure(trial, result)``.
    folder
        Keeps finished replicates, so that a run resumes or takes more replicates.
    workers, client
        The number of local processes (by default one a core), or a Dask client or address.
    progress
        Show a bar during long work.

    Returns
    -------
    Study
        Its ``table`` has each estimator's bias, mean squared error (``mse``), mean absolute error
        (``mae``), coverage and width of interval, each with its Monte Carlo error.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
    Statistics in Medicine 38, 2074–2102.

    Examples
    --------
    Samples of three schools from each county. Five replicates keep this quick; take hundreds for
    figures that you will quote.

    >>> import saeme_pymc as sae
    >>> schools = sae.datasets.load("schools")
    >>> draw = sae.studies.repeated_samples(schools, outcome="score", area="county", size=3)
    >>> def direct(sample, seed):
    ...     return sae.baselines.direct("score", sample, area="county", weight="weight")
    >>> def eblup(sample, seed):
    ...     return sae.baselines.nested_error(
    ...         "score ~ meals", sample, area="county", population=schools
    ...     )
    >>> estimators = {"direct": direct, "eblup": eblup}
    >>> study = sae.studies.run(draw, estimators, replicates=5, seed=1, workers=1)
    >>> study.table.set_index("estimator")["mae"].round().to_dict()
    {'direct': 39.0, 'eblup': 18.0}
    """
    check_count("replicates", replicates)
    check_whole("seed", seed, least=0)
    grid, measures = _grid(scenarios), dict(measures or {})
    check_estimators(estimators)
    clashes = [name for name in (*grid[0], *measures) if name in RESERVED]
    if clashes:
        raise InputError(f"{listing(clashes)} is a column of the study's tables. Use another name.")
    tasks = {
        f"{number}-{replicate}": partial(
            _replicate, draw, estimators, measures, scenario, [seed, number, replicate]
        )
        for replicate in range(replicates)
        for number, scenario in enumerate(grid)
    }
    design = {
        "draw": draw,
        "estimators": estimators,
        "scenarios": grid,
        "measures": measures,
        "seed": seed,
    }

    def killed(task: str) -> list[FitRow]:
        number, replicate = map(int, task.split("-"))
        failure: FitRow = {"scenario": number, "replicate": replicate, "error": WORKER_DIED}
        return [failure | {"estimator": name} for name in estimators]

    outcomes = run_resumably(tasks, design, folder, Where(workers, client, progress), killed)
    study = Study.collect(grid, outcomes)
    failed = study.fits[study.fits["error"] != ""]
    if len(failed):
        first = failed.iloc[0]
        announce(
            [
                Notice(
                    "fits_failed",
                    f"{len(failed):,} of {len(study.fits):,} fits failed; study.fits has their "
                    f"errors. The first, of {first['estimator']}: {first['error']}",
                )
            ]
        )
    return study


def check_estimators(estimators: object) -> None:
    """Refuse anything but functions by name."""
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(map(callable, estimators.values()))
    ):
        raise InputError("estimators must map each name to a function of the data and a seed.")


def _grid(scenarios: Scenarios | None) -> list[dict[str, object]]:
    if isinstance(scenarios, Mapping):
        if not all(isinstance(values, list | tuple | range) for values in scenarios.values()):
            raise InputError("scenarios must map each argument to a list of its values.")
        combinations = itertools.product(*scenarios.values())
        scenarios = [dict(zip(scenarios, values, strict=True)) for values in combinations]
    grid = [{}] if scenarios is None else [dict(scenario) for scenario in scenarios]
    if not grid or any(set(scenario) != set(grid[0]) for scenario in grid):
        raise InputError("There must be at least one scenario, and all need the same arguments.")
    return grid


def _replicate(
    draw: Callable[..., Trial],
    estimators: Mapping[str, Estimator],
    measures: Mapping[str, Measure],
    scenario: Mapping[str, object],
    entropy: list[int],
) -> list[FitRow]:
    rng = np.random.default_rng(entropy)
    seed, trial = int(rng.integers(2**31)), draw(rng, **scenario)
    if not isinstance(trial, Trial):
        raise InputError(f"draw must return a sae.studies.Trial, not {type(trial).__name__}.")
    fits = []
    for name, estimator in estimators.items():
        fit: FitRow = {"scenario": entropy[1], "replicate": entropy[2], "estimator": name}
        began = perf_counter()
        try:
            result = estimator(trial.data, seed)
            fit["seconds"] = perf_counter() - began
            check_result(result, "An estimator's value")
            fit |= {key: float(measure(trial, result)) for key, measure in measures.items()}
            fit |= {"converged": float(result.converged), "warned": float(bool(result.warnings))}
            fit |= {"error": "", "scores": _scores(trial, result)}
        except Exception as error:  # counted, so that hard data sets are not quietly left out
            fit["error"] = f"{type(error).__name__}: {error}"
        fits.append(fit)
    return fits


def _scores(trial: Trial, result: Result) -> dict[str, list[object]]:
    truth, estimates = trial.truth, result.estimates
    if SIZES in truth.attrs and VARIABLE in estimates.index.names:
        level = truth.index.names[-1]
        labels = {f"{level}_{label}": label for label in truth.index.unique(level)}
        estimates = estimates.rename(labels, level=VARIABLE).rename_axis(index={VARIABLE: level})
    if truth.index.nlevels > 1 and set(truth.index.names) == set(estimates.index.names) - {None}:
        estimates = estimates.reorder_levels(truth.index.names)
    if SIZES in truth.attrs and result._context.estimand.pooling == "sum":
        estimates = estimates[_SCORED].div(pd.Series(truth.attrs[SIZES], truth.index), axis=0)
    if not truth.index.to_flat_index().isin(estimates.index.to_flat_index()).any():
        raise InputError("The truth and the estimates have no label in common.")
    names = [name for name in trial.parameters if name in result.parameters.index]
    groups = ["areas"] * len(truth) if trial.groups is None else map(str, trial.groups)
    found = np.vstack(
        [estimates[_SCORED].reindex(truth.index), result.parameters.loc[names, _SCORED]]
    )
    return {
        "quantity": [*groups, *names],
        "label": [*map(label_text, truth.index), *names],
        "truth": [*map(float, truth), *(float(trial.parameters[name]) for name in names)],
        **dict(zip(_SCORED, found.T.tolist(), strict=True)),
    }
