"""The sizes that weight means, when a result carries its own."""

import numpy as np
import pandas as pd
from scipy import sparse

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.cells import area_weights
from saeme_pymc.inputs.kinds import ByLabel
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import membership
from saeme_pymc.results.estimand import QUOTIENT
from saeme_pymc.results.result import Result


def own_sizes(fit: Result) -> Floats | None:
    """Poststratified estimates are means, each with its units, trials or exposure beside it."""
    estimand = fit._context.estimand
    if not estimand.has_sizes or estimand.pooling == "sum" or "size" not in fit.estimates:
        return None
    return fit.estimates["size"].to_numpy(dtype=float)


def refuse_unpooled(fit: Result) -> None:
    """The median of several areas is no average of their medians."""
    estimand = fit._context.estimand
    if estimand.pooling == "none":
        raise InputError(
            f"The {estimand.statistic_of(fit.outcome)} of a larger group does not follow from that "
            "of its parts, so it cannot be aggregated or benchmarked. For a larger geography, call "
            "indicators with by=, or direct with that area=. Means, totals and measures of poverty "
            "can be aggregated and benchmarked, and a derived figure must be derived from those."
        )


def refuse_quotient(fit: Result) -> None:
    """A region's ratio is that of its totals, and not the mean of its areas' ratios."""
    if fit._context.estimand.statistic == QUOTIENT:
        raise InputError(
            f"{fit.outcome} is a ratio, which is no average of its parts'. Aggregate, benchmark or "
            "rake the figures that it came from, and then derive it."
        )
    if fit._context.estimand.is_quotient:
        raise InputError(
            "A relative change is no average of its parts'. Aggregate or benchmark the estimates "
            "by period first, and then take their change."
        )


def pooling_notes(fit: Result, sizes: ByLabel | None, warn_unknown: bool) -> list[Notice]:
    """Warn if means are added up, or totals averaged. A plain table does not say which it has."""
    pooling = fit._context.estimand.pooling
    if pooling == "unrecorded":
        text = (
            "The version that made this result did not record which statistic it has. If that is a "
            "quantile or a measure of inequality, these figures are wrong. Estimate again."
        )
        return [Notice("statistic_not_recorded", text)]
    if pooling == "sum" and sizes is not None:
        text = "The estimates are totals, and were averaged. To add them up, pass sizes=None."
        return [Notice("totals_averaged", text)]
    is_unweighted = sizes is None and own_sizes(fit) is None
    if is_unweighted and pooling == "mean" and fit._context.estimand.statistic == QUOTIENT:
        raise InputError(f"{fit.outcome} is a ratio of means. To pool it, pass sizes.")
    if is_unweighted and (pooling == "mean" or (pooling is None and warn_unknown)):
        text = "The areas' estimates were added up. If they are means or rates, pass sizes."
        return [Notice("estimates_added", text)]
    return []


def weights_of(
    fit: Result, sizes: ByLabel | None, codes: Ints, groups: pd.Index
) -> sparse.csr_array:
    """Groups × rows: means weighted by ``sizes`` or by the result's own, and otherwise sums."""
    refuse_unpooled(fit)
    estimand = fit._context.estimand
    if estimand.pooling == "sum" and estimand.has_sizes and sizes is not None:
        raise InputError("sizes is for means. Totals are simply added, so pass sizes=None.")
    own = own_sizes(fit)
    if own is not None and sizes is None:
        shares = own / np.bincount(codes, own)[codes]
        return (membership(codes, len(groups)) @ sparse.diags_array(shares)).tocsr()
    if own is not None and not fit._context.rows.are_areas:
        raise InputError("Poststratified cells are weighted by their own size. Pass sizes=None.")
    return area_weights(sizes, fit.estimates.index, codes, groups)
