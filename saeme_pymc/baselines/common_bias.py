"""The bias that a survey's weighted means share, which shrinkage would keep.

A weighted mean is a ratio, and is biased by about a constant over its number of clusters. One
area's jackknife estimate of that is mostly noise, but all of them together give the constant.
Each function is about the last variable of the moments.
"""

from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.baselines.direct import DirectMoments
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.inputs.area_survey import CommonBias
from saeme_pymc.inputs.areas import Direct
from saeme_pymc.notices import Notice

FOLLOWS_OUTCOME = 2.5  # standard errors of the bias, beyond which the weights are informative

_NEGLIGIBLE = 0.02  # of a typical area's standard error
_FEW_CLUSTERS = 4


def bias_scales(raw: DirectMoments) -> Floats:
    """Each area's multiple of the common bias. Their mean is 1, and a census has none."""
    scale = (raw.true_terms[:, 0] > 0) / _clusters(raw)
    return scale / scale.mean()


def common_bias(
    raw: DirectMoments, direct: Direct, transform: Transform
) -> tuple[CommonBias | None, float]:
    """The bias on the link scale, unless it is negligible, and its size in standard errors."""
    if raw.ratio_bias is None:
        return None, 0.0
    usable = ~np.isnan(raw.cov[:, -1, -1] + raw.ratio_bias[:, -1]) & (direct.variance > 0)
    own, scale = (
        (raw.ratio_bias[:, -1] * transform.link_slope(direct))[usable],
        bias_scales(raw)[usable],
    )
    mean = own.sum() / scale.sum()
    noise = len(own) * np.var(own - mean * scale, ddof=1) / scale.sum() ** 2
    # The jackknife finds only part of the bias, so the rest may well be as large again.
    variance = noise + mean**2
    if not variance > _NEGLIGIBLE**2 * transform.to_link(direct).variance[usable].mean():
        return None, 0.0
    return CommonBias(float(mean), float(variance)), float(abs(mean) / max(noise**0.5, 1e-300))


def with_typical_weights(raw: DirectMoments, units: Ints) -> DirectMoments:
    """The moments as if every area's weights were as unequal as they are on average."""
    counts, sampled = np.column_stack([units, _clusters(raw)]), raw.true_terms[:, :1] > 0
    effects = (raw.true_terms * counts)[sampled[:, 0]].mean(axis=0)
    return replace(raw, true_terms=sampled * effects / counts)


def bias_notes(raw: DirectMoments, units: Ints, evidence: float) -> list[Notice]:
    """Warn of the two designs under which the correction is known to fall short."""
    name, clusters = raw.names[-1], np.median(_clusters(raw))
    remedy = "Where the areas' sizes are known, use sae.benchmark with the whole survey's estimate"
    if raw.overall is not None and raw.overall_cov is not None:
        remedy += f", {raw.overall[-1]:.6g}, and target_se={raw.overall_cov[-1, -1] ** 0.5:.3g}"
    if evidence > FOLLOWS_OUTCOME:
        return [
            Notice(
                "common_bias",
                f"The weights go with {name}, so the direct estimates of small samples share a "
                f"bias ({evidence:.1f} standard errors). The fit allows for it, but a sample shows "
                f"only part of it, and the intervals may still be too narrow. {remedy}.",
            )
        ]
    if raw.ratio_bias is not None and clusters <= _FEW_CLUSTERS and clusters < np.median(units):
        return [
            Notice(
                "common_bias",
                f"A typical area has only {clusters:g} of the survey's clusters. Means of so few "
                "share a bias that the sample shows only in part, and their variances are "
                f"uncertain, so the intervals may be too narrow. {remedy}.",
            )
        ]
    return []


def _clusters(raw: DirectMoments) -> Ints:
    return raw.freedom + 1 if raw.clusters is None else raw.clusters
