"""The exponential and the logarithm on lanes, to a few units in the last place."""

import math

from pg_quotsel.kernels.primitives.entry import kernel
from pg_quotsel.kernels.primitives.lanes import (
    biased_exponent,
    if_less,
    low_bits_as_exponent,
    maximum,
    minimum,
    spread,
)
from pg_quotsel.kernels.record import Lanes

# Beyond this, exp returns zero or stops growing. Subnormal numbers are slow, and this avoids them.
EXPONENT_LIMIT = 600.0

_BIAS = 1023.0
# Adding this rounds to an integer, and leaves that integer plus the bias in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + _BIAS
# log 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple(1.0 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(2.0 / n for n in range(21, 0, -2))


@kernel
def exp(x: Lanes) -> Lanes:
    """Return e^x, as 2^n e^r with |r| <= log(2) / 2."""
    bounded = minimum(maximum(x, -EXPONENT_LIMIT), EXPONENT_LIMIT)
    rounded = bounded * (1.0 / math.log(2.0)) + _ROUNDER
    n = rounded - _ROUNDER
    r = bounded - n * _LOG2_HIGH - n * _LOG2_LOW
    series = spread(0.0)
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    return if_less(x, -EXPONENT_LIMIT, 0.0, series * low_bits_as_exponent(rounded))


@kernel
def log(x: Lanes) -> Lanes:
    """Return log x for x in [1e-307, 1e307], as n log 2 + 2 atanh((m - 1) / (m + 1))."""
    n = biased_exponent(x * math.sqrt(2.0)) - _BIAS
    m = x * low_bits_as_exponent(_ROUNDER - n)
    r = (m - 1.0) / (m + 1.0)
    series = spread(0.0)
    for coefficient in _ATANH_SERIES:
        series = series * (r * r) + coefficient
    return n * _LOG2_HIGH + (series * r + n * _LOG2_LOW)
