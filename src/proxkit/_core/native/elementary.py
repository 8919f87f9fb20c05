"""exp and log1p as polynomials, which vectorise where calls to the C library do not.

Both are accurate to a few units in the last place.
"""

import math

import numpy as np

from proxkit._core.native.kernels import inlined

# ln 2 in two parts, of which the first times any exponent is exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(2 / k for k in range(1, 22, 2))
_OVERFLOW, _UNDERFLOW = 709.0, -708.0


@inlined
def exp(x: float) -> float:
    """Return eˣ = 2ᵏ·eʳ with |r| ≤ ½ ln 2. It is zero below −708, and infinite above 709."""
    inside = _OVERFLOW if x > _OVERFLOW else x if x > _UNDERFLOW else _UNDERFLOW
    k = np.rint(inside * (1 / _LN2_HIGH))
    r = (inside - k * _LN2_HIGH) - k * _LN2_LOW
    # The even and the odd terms are two chains, which the processor runs side by side.
    c, s = _EXP, r * r
    even = c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * (c[10] + s * c[12]))))
    odd = c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * (c[11] + s * c[13]))))
    series = 1 + (r + s * (even + r * odd))
    power = float(np.int64((np.int32(k) + 1023) << 52).view(np.float64))
    beyond = 0.0 if x < _UNDERFLOW else x + math.inf  # A NaN stays one.
    return series * power if inside == x else beyond


@inlined
def log1p_of_fraction(t: float) -> float:
    """Return ln(1 + t) for 0 ≤ t ≤ 1: 2 artanh(t/(2 + t)) or ln 2 + 2 artanh((t − 1)/(t + 3))."""
    is_large = t > math.sqrt(2) - 1
    r = (t - 1 if is_large else t) / (t + 3 if is_large else t + 2)
    c, s, q = _ATANH, r * r, (r * r) * (r * r)
    even = c[0] + q * (c[2] + q * (c[4] + q * (c[6] + q * (c[8] + q * c[10]))))
    odd = c[1] + q * (c[3] + q * (c[5] + q * (c[7] + q * c[9])))
    return r * (even + s * odd) + (math.log(2) if is_large else 0.0)
