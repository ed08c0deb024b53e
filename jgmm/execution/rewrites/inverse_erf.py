"""The inverse error function in float64, which turns uniform numbers into normal ones.

It is the approximation that XLA uses (Giles 2011, "Approximating the erfinv function"), and gives
the same values up to rounding. Here all of it is arithmetic in short chains, which runs on whole
vector registers and keeps them busy.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _numbers(text: str) -> list[float]:
    return list(map(float, text.split()))


# Giles's polynomials, highest power first, for w = -log(1 - x^2) below 6.25, below 16, and beyond.
_CENTRE = _numbers("""
    -3.64441206401782e-21 -1.6850591381820166e-19 1.28584807152564e-18 1.1157877678025181e-17
    -1.333171662854621e-16 2.0972767875968562e-17 6.637638134358324e-15 -4.054566272975207e-14
    -8.151934197605472e-14 2.6335093153082323e-12 -1.2975133253453532e-11 -5.415412054294628e-11
    1.0512122733215323e-09 -4.112633980346984e-09 -2.9070369957882005e-08 4.2347877827932404e-07
    -1.3654692000834679e-06 -1.3882523362786469e-05 0.00018673420803405714 -0.000740702534166267
    -0.006033670871430149 0.24015818242558962 1.6536545626831027
""")
_TAIL = _numbers("""
    2.2137376921775787e-09 9.075656193888539e-08 -2.7517406297064545e-07 1.8239629214389228e-08
    1.5027403968909828e-06 -4.013867526981546e-06 2.9234449089955446e-06 1.2475304481671779e-05
    -4.7318229009055734e-05 6.828485145957318e-05 2.4031110387097894e-05 -0.0003550375203628475
    0.0009532893797373805 -0.0016882755560235047 0.002491442096107851 -0.003751208507569241
    0.005370914553590064 1.0052589676941592 3.0838856104922208
""")
_FAR_TAIL = _numbers("""
    -2.7109920616438573e-11 -2.555641816996525e-10 1.5076572693500548e-09 -3.789465440126737e-09
    7.61570120807834e-09 -1.496002662714924e-08 2.914795345090108e-08 -6.771199775845234e-08
    2.2900482228026655e-07 -9.9298272942317e-07 4.526062597223154e-06 -1.968177810553167e-05
    7.599527703001776e-05 -0.00021503011930044477 -0.00013871931833623122 1.0103004648645344
    4.849906401408584
""")
_LOG_SERIES = [(-1) ** k / (k + 1) for k in reversed(range(32))]  # enough for |t| <= 1/3
_MANTISSA_BITS, _TWO_THIRDS = 52, np.float64(2 / 3).view(np.int64)


def erf_inv_of_bits(bits: Array) -> Array:
    """`lax.erf_inv` of the float64 numbers that have these bits, given as int64.

    XLA would write the result over an input of its own type, and then take one number at a time.
    """
    x = lax.bitcast_convert_type(bits, np.float64)
    square = x * x
    # The minimum makes the square round, as it does in the releases of JAX that lose those digits.
    w = -_log((1 - x) * (1 + x) if _is_accurate() else 1 - jnp.minimum(square, 1))
    root = jnp.sqrt(w)
    tail = jnp.where(w < 16, _polynomial(_TAIL, root - 3.25), _polynomial(_FAR_TAIL, root - 5))
    inside = jnp.where(w < 6.25, _polynomial(_CENTRE, w - 3.125), tail)
    return x * jnp.where(square < 1, inside, jnp.where(square == 1, np.inf, np.nan))


def _is_accurate() -> bool:
    """Whether JAX's own function keeps all digits of 1 - x^2 near the ends."""
    return getattr(jax.config, "jax_accurate_erf_inv", jax.__version_info__ >= (0, 12, 2))


def _log(value: Array) -> Array:
    """The logarithm of a positive number, written as 2^e (1 + t) with |t| at most a third."""
    bits = lax.bitcast_convert_type(value, np.int64)
    exponent = (bits - _TWO_THIRDS) >> _MANTISSA_BITS
    t = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64) - 1
    # A CPU without AVX-512 converts only the shorter integers by the vector.
    whole = exponent.astype(np.int32).astype(np.float64)
    return whole * np.log(2) + t * _polynomial(_LOG_SERIES, t)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Estrin's scheme, which joins the terms in pairs, so that the CPU can overlap them."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
