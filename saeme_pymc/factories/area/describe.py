"""What an area-level model says of itself."""

from collections.abc import Sequence

from saeme_pymc.components.effects.effect import describe_effects
from saeme_pymc.components.errors.berkson import describe_berkson
from saeme_pymc.errors import plural
from saeme_pymc.factories.area.data import AreaData
from saeme_pymc.inputs.area_survey import CommonBias


def describe(data: AreaData, more: Sequence[str] = ()) -> list[str]:
    """The hierarchy's lines of ``print(model)``, with ``more`` about the covariates."""
    areas, columns, link = data.areas, data.reader, data.transform.name
    variance = str(columns.sampling_var)
    if columns.sampling_se is not None:
        variance = f"{columns.sampling_se}²"
    if columns.sampling_moe is not None:
        variance = f"behind the {100 * columns.moe_level:g}% margin {columns.sampling_moe}"
    if columns.survey is not None:
        variance = "smoothed from the survey's"
    inexact = [*areas.noisy_names, *(term.column for term in columns.design.formula.berkson)]
    terms = [f"true {name}" if name in inexact else name for name in areas.names]
    effects = [f"{effect.grouping.name} effect" for effect in data.effects]
    if areas.panel is not None:
        effects[0] += (
            " + drift" if columns.area_scale is None else f" + {columns.area_scale} × drift"
        )
    if columns.area_scale is not None:
        effects[0] = f"{columns.area_scale} × {effects[0]}"
    mean = "theta" if link is None else f"{link}(theta)"
    return [
        f"{plural(len(areas.index), 'area')} by {columns.area}, {areas.sampled.sum():,} with a "
        "direct estimate",
        f"{columns.design.formula.outcome} ~ {data.transform.describe(variance)}",
        *_bias_lines(columns.bias),
        f"{mean} = {' + '.join([*terms, *effects])}",
        *data.covariates.describe(areas),
        *describe_berkson(columns.design),
        *more,
        *describe_effects(data.effects),
    ]


def _bias_lines(bias: CommonBias | None) -> list[str]:
    if bias is None:
        return []
    return [
        "the direct estimates are off by direct_bias in a typical area; less with more clusters",
        f"direct_bias ~ Normal({bias.mean:.3g}, sd {bias.variance**0.5:.3g}), from the jackknife",
    ]
