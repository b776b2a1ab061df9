"""``me(x, var=v, berkson=True)``: the truth scatters around the value that was recorded.

    x ~ N(x̂, v)

So x̂ is an exact covariate, and the linear predictor gains the variance β²v.
"""

from saeme_pymc.arrays import Floats, Named, Value
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.numerics.arithmetic import total


def berkson_variance(design: DesignMatrix, variances: Floats | None, named: Named) -> Value:
    """Of each row's predictor, from ``variances`` as rows × terms."""
    if variances is None:
        return 0.0
    slopes = (design.names.index(term.column) for term in design.formula.berkson)
    return total(
        named["beta"][..., j, None] ** 2 * own for j, own in zip(slopes, variances.T, strict=True)
    )


def describe_berkson(design: DesignMatrix) -> list[str]:
    """A line for each term."""
    names = (term.column for term in design.formula.berkson)
    return [f"true {name} ~ Normal({name}, its known error variance)" for name in names]
