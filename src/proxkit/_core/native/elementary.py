"""exp and log1p as polynomials, which vectorise where calls to the C library do not.

Both are accurate to a few units in the last place.
"""

import math

import numpy as np

from proxkit._core.native.kernels import inlined

# ln 2 in two parts, of which the first times any exponent is exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(33, 0, -2))
_OVERFLOW, _UNDERFLOW = 709.0, -708.0


@inlined
def exp(x: float) -> float:
    """Return eˣ = 2ᵏ·eʳ with |r| ≤ ½ ln 2. It is zero below −708, and infinite above 709."""
    inside = _OVERFLOW if x > _OVERFLOW else x if x > _UNDERFLOW else _UNDERFLOW
    k = np.rint(inside * (1 / _LN2_HIGH))
    r = (inside - k * _LN2_HIGH) - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = float(np.int64((np.int32(k) + 1023) << 52).view(np.float64))
    beyond = 0.0 if x < _UNDERFLOW else x + math.inf  # A NaN stays one.
    return series * power if inside == x else beyond


@inlined
def log1p_of_fraction(t: float) -> float:
    """Return ln(1 + t) = 2 artanh(t/(2 + t)), for 0 ≤ t ≤ 1."""
    s = t / (2 + t)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return s * series
