"""Every check that applies to a result."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from saeme_pymc.checks.assumptions import morans_i, residuals
from saeme_pymc.checks.brown import calibration, goodness_of_fit, overlap, regression
from saeme_pymc.checks.check import Check, Inapplicable
from saeme_pymc.checks.differential import differential_errors
from saeme_pymc.checks.precision import BANDS, reliability
from saeme_pymc.checks.predictive import posterior_predictive
from saeme_pymc.checks.weights import weights
from saeme_pymc.inputs.kinds import ByLabel, Neighbours, Regions
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.results.result import Result


def run_all(
    result: Result,
    *,
    regions: Regions | None = None,
    sizes: ByLabel | None = None,
    neighbours: Neighbours | Graph | None = None,
    bands: Sequence[float] = BANDS,
) -> dict[str, Check]:
    """The checks by name, without those for which the result lacks something.

    Call a missing check by itself to be told what that is.

    Parameters
    ----------
    result
        Any result.
    regions, sizes
        For ``calibration``: each area's larger region and its population, as Series by area.
    neighbours
        For ``morans_i``: which areas touch. By default the fit's own.
    bands
        For ``reliability``: the coefficients of variation above which an estimate needs caution,
        and is unreliable.

    Returns
    -------
    dict of Check
        By the name of each check's function. ``"unit_residuals"`` is ``residuals`` of the units.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> pooled = sae.baselines.fay_herriot("spending ~ 1", milk, **columns)
    >>> checks = sae.checks.run_all(pooled, regions=milk.set_index("area")["region"])
    >>> [name for name, check in checks.items() if check.fired]
    ['calibration']
    """
    calls: dict[str, Callable[[], Check]] = {
        "regression": lambda: regression(result),
        "goodness_of_fit": lambda: goodness_of_fit(result),
        "overlap": lambda: overlap(result),
        "calibration": lambda: calibration(result, regions, sizes=sizes),
        "residuals": lambda: residuals(result),
        "unit_residuals": lambda: residuals(result, units=True),
        "posterior_predictive": lambda: posterior_predictive(result),
        "morans_i": lambda: morans_i(result, neighbours),
        "weights": lambda: weights(result),
        "differential_errors": lambda: differential_errors(result),
        "reliability": lambda: reliability(result, bands),
    }
    found = {}
    for name, call in calls.items():
        with suppress(Inapplicable):
            found[name] = call()
    return found
