"""Functions without branches or library calls, so that a loop over them becomes SIMD.

They take most of a gradient's time otherwise. exp, log and log1p are within a few units in
the last place; numbers below 1e-307 count as zero.
"""

import math

import numba
import numpy as np

from saeme_pymc.sampling.interpreter.casts import bits_of, number_of

LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_SERIES = tuple(2 / k for k in range(21, 0, -2))

_inlined = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)


@_inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """The first eleven coefficients by Horner's rule, written out so that no loop remains."""
    high = ((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]
    return ((((high * x + c[6]) * x + c[7]) * x + c[8]) * x + c[9]) * x + c[10]


@_inlined
def exp(x: float) -> float:
    """2^k exp(r), with r small enough for a short Taylor series."""
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    r = x - k * LN2_HIGH - k * LN2_LOW
    series = ((_polynomial(EXP_SERIES, r) * r + 0.5) * r + 1.0) * r + 1.0
    value = series * number_of((bits_of(rounded) + 1023) << 52)
    value = 0.0 if x < -707.0 else value
    return math.inf if x > 709.0 else value


@_inlined
def log(x: float) -> float:
    """k log 2 + log m, with m near enough to 1 for a short series in (m − 1) / (m + 1)."""
    exponent = (bits_of(x) - ROOT_HALF) >> 52
    m = number_of(bits_of(x) - (exponent << 52))
    s, k = (m - 1.0) / (m + 1.0), float(np.int32(exponent))
    value = k * LN2_HIGH + (s * _polynomial(LOG_SERIES, s * s) + k * LN2_LOW)
    value = -math.inf if x < 1e-307 else value
    value = math.nan if x < 0.0 else value
    return value if x < math.inf else x


@_inlined
def log1p(x: float) -> float:
    """log(1 + x), corrected for what the sum loses to rounding."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + (lost if 0.0 < total < math.inf else 0.0)


@_inlined
def log_gamma(x: float) -> float:
    """Stirling's series, after Γ(x + 1) = x Γ(x) has raised a small x by 10. For finite x > 0."""
    t = x * (x + 9.0)  # (x + k)(x + 9 − k) = t + k(9 − k)
    rising = t * (t + 8.0) * (t + 14.0) * (t + 18.0) * (t + 20.0) if x < 10.0 else 1.0
    z = x + 10.0 if x < 10.0 else x
    w = 1.0 / (z * z)
    tail = 1 / 1188 - w * (691 / 360360)
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * tail)))) / z
    return (z - 0.5) * log(z) - z + _HALF_LOG_TWO_PI + series - log(rising)


@_inlined
def digamma(x: float) -> float:
    """The derivative of ``log_gamma``, term by term. For finite x > 0."""
    t = x * (x + 9.0)
    first, second = (t + 8.0) * (t + 20.0), (t + 14.0) * (t + 18.0)
    pairs = 1.0 / t + (2.0 * t + 28.0) / first + (2.0 * t + 32.0) / second
    rising = (2.0 * x + 9.0) * pairs if x < 10.0 else 0.0
    z = x + 10.0 if x < 10.0 else x
    w = 1.0 / (z * z)
    tail = 1 / 132 - w * (691 / 32760)
    series = w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w * tail))))
    return log(z) - 0.5 / z - series - rising
