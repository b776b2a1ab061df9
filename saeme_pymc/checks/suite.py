"""Every check that applies to a result."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from saeme_pymc.checks.assumptions import morans_i, residuals
from saeme_pymc.checks.brown import calibration, goodness_of_fit, overlap, regression
from saeme_pymc.checks.check import ALPHA, Check, Inapplicable, p_text
from saeme_pymc.checks.differential import differential_errors
from saeme_pymc.checks.precision import BANDS, reliability
from saeme_pymc.checks.predictive import posterior_predictive
from saeme_pymc.checks.weights import weights
from saeme_pymc.hooks.categories import are_shares, by_category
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

    Call a missing check by itself to be told what that is. Shares are checked category by category,
    and the clearest finding stands, with its p-value multiplied by their number.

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
    if not are_shares(result):
        return found
    each = {
        label: run_all(one, regions=regions, sizes=sizes, neighbours=neighbours)
        for label, one in by_category(result).items()
    }
    further = dict.fromkeys(name for own in each.values() for name in own if name not in found)
    return {name: _clearest(name, each) for name in further} | found


def _clearest(name: str, each: Mapping[str, Mapping[str, Check]]) -> Check:
    checks = {label: own[name] for label, own in each.items() if name in own}
    label = min(checks, key=lambda label: (not checks[label].fired, checks[label].p_value))
    check, tests = checks[label], len(checks) if len(each) > 2 else 1
    p_value = float(np.minimum(tests * check.p_value, 1))
    sentence, fired = f"For {label}: {check.sentence}", check.fired and not p_value >= ALPHA
    if check.fired and not fired:
        sentence = f"No category stands out among {tests} ({p_text(p_value)}, for {label})."
    return replace(check, p_value=p_value, fired=fired, sentence=sentence, category=label)
