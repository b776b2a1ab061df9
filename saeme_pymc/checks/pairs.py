"""Model estimates beside the direct estimates that they are checked against."""

import numpy as np
import pandas as pd

from saeme_pymc.checks.check import FEWEST, Inapplicable
from saeme_pymc.inputs.areas import RATE_TRANSFORMS
from saeme_pymc.inputs.units import OWN_COMPOSITION_NOTE
from saeme_pymc.results.result import Result, check_result

_LEAST_SHARE = 0.25  # of the sampling variance, since the difference of two estimates is noisy
_POOLED_UNITS = 20  # the weight of all areas' variance, beside an area's own n − 1


def paired(result: Result, *, with_errors: bool = True) -> pd.DataFrame:
    """The sampled areas' ``direct``, ``direct_var``, ``estimate``, ``var`` and ``gap_var``.

    The last is the variance of direct − estimate under a right model. The estimate contains
    the direct one, so by the law of total variance it is the sampling variance *less* the mean
    squared error, not their sum.
    """
    check_result(result, "result")
    table = result.estimates
    if "direct" not in table or table.index.nlevels > 1:
        raise Inapplicable(f"{result.method} has no direct estimates by area to check against.")
    pairs = table[["direct", "estimate"]].astype(float)
    pairs = pairs.assign(direct_var=_sampling_var(result), var=table["se"] ** 2)
    least = _LEAST_SHARE * pairs["direct_var"]
    pairs["gap_var"] = np.maximum(pairs["direct_var"] - pairs["var"], least)
    usable = pairs["gap_var"] > 0 if with_errors else pairs["estimate"].notna()
    pairs = pairs[usable & pairs["direct"].notna()]
    if len(pairs) < FEWEST:
        needs = " and standard errors" if with_errors else ""
        raise Inapplicable(
            f"The check needs {FEWEST} areas with a direct estimate{needs}, "
            f"and {result.method} has {len(pairs)}."
        )
    return pairs


def effective_sizes(result: Result) -> pd.Series | None:
    """The sample sizes behind direct rates; ``None`` if the outcome is not a rate."""
    table, origin = result.estimates, result.provenance
    if origin.get("family") == "bernoulli" and "n" in table:
        return table["n"].where(table["n"] > 0)
    if origin.get("transform") not in RATE_TRANSFORMS or "direct" not in table:
        return None
    areas = getattr(result._state.get("predictor"), "areas", None)
    if areas is not None and areas.index.equals(table.index):
        return pd.Series(areas.effective_size, table.index)
    size = (
        table["direct"] * (1 - table["direct"]) / table["direct_se"].where(lambda se: se > 0) ** 2
    )
    return size.where(size > 0, size[size > 0].min())


def _sampling_var(result: Result) -> pd.Series:
    """Variances that do not rise and fall with the direct estimate's own error."""
    table, sizes = result.estimates, effective_sizes(result)
    estimate = table["estimate"]
    if sizes is not None:
        return estimate * (1 - estimate) / sizes
    if "direct_se" not in table:
        return pd.Series(np.nan, table.index)
    variance = table["direct_se"] ** 2
    if result.provenance.get("transform") == "log":
        return variance * (estimate**2 + table["se"] ** 2) / table["direct"] ** 2
    if "sigma_unit" in result.parameters.index and "n" in table:
        n = table["n"].where(table["n"] > 0)
        if OWN_COMPOSITION_NOTE in result.warnings:
            return result.parameters["estimate"]["sigma_unit"] ** 2 / n  # covariates are as sampled
        return _moderated(variance, n).mask((variance == 0) & (table["se"] == 0), 0)
    if {"n", "size"} <= set(table):  # nearest neighbours, whose totals must first be made means
        total = result.provenance.get("options", {}).get("statistic") == "total"
        factor = table["size"] ** 2 if total else 1
        return _moderated(variance / factor, table["n"].where(table["n"] > 0)) * factor
    return variance


def _moderated(variance: pd.Series, n: pd.Series) -> pd.Series:
    """Variances from a few units each are often far too small, so they borrow from the rest."""
    own = (n - 1).where(variance.notna(), 0)
    squares = (own * n * variance).fillna(0)
    pooled = squares.sum() / own.sum() if own.sum() > 0 else np.nan
    return (squares + _POOLED_UNITS * pooled) / (own + _POOLED_UNITS) / n
