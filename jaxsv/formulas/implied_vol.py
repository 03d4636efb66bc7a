"""The inverse of Black's formula, in a fixed number of steps.

The equation solved is for the log of the out-of-the-money price or, above half of that price's
upper bound, for the log of its distance from the bound. Both are nearly quadratic in Black's d,
which gives the first guess, and neither underflows.
"""

import functools
import math
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real
from jaxsv.formulas.black import (
    black_slopes,
    checked_quote,
    log_distance,
    mills_bracket,
    nan_unless_valid,
)
from jaxsv.formulas.nan_reasons import NanReasons, nan_reasons
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import safe_divide, safe_sqrt
from jaxsv.programs.elementwise import elementwise
from jaxsv.programs.entry_point import entry_point
from jaxsv.programs.jit import program
from jaxsv.transforms.fusion import computed_once
from jaxsv.transforms.settings import custom_jvp

# Each step is of fourth order, so three take a guess that is good to a third down to rounding.
_STEPS = 3
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Carrying a spot forward, discounting a price and undoing that each round the intrinsic value.
_ROUNDINGS = 4


@overload
def implied_vol(
    price: Real,
    forward: Real,
    strike: Real,
    maturity: Real,
    kind: Any = ...,
    *,
    explain: Literal[False] = ...,
) -> jax.Array: ...


@overload
def implied_vol(
    price: Real,
    forward: Real,
    strike: Real,
    maturity: Real,
    kind: Any = ...,
    *,
    explain: Literal[True],
) -> tuple[jax.Array, NanReasons]: ...


@entry_point
def implied_vol(
    price: Real,
    forward: Real,
    strike: Real,
    maturity: Real,
    kind: Any = "call",
    *,
    explain: bool = False,
) -> jax.Array | tuple[jax.Array, NanReasons]:
    """The vol σ at which `black(forward, strike, maturity, σ, kind)` equals `price`.

    A price within rounding of the intrinsic value gives 0. A price that no vol gives, or NaN, gives
    NaN for that element alone, with derivatives of zero. Derivatives come from the implicit
    function theorem.

    Args:
        price: The undiscounted price. The four numbers broadcast against each other.
        forward: The forward price of the underlying.
        strike: The strike.
        maturity: The time to expiry in years.
        kind: "call" or "put", or an array of them.
        explain: True returns a pair: the vols, and the reason for each NaN. The reasons read as an
            array of sentences, empty where there is a vol, and their `code` is 0 there.

    >>> vols = sv.implied_vol([3.589108, 95], forward=100, strike=90, maturity=1, kind="put")
    >>> print(vols.round(6))
    [0.2 nan]
    >>> vol, reason = sv.implied_vol(9.5, forward=100, strike=90, maturity=1, explain=True)
    >>> print(reason)
    the price is below the intrinsic value
    """
    quote = checked_quote(kind, price=price, forward=forward, strike=strike, maturity=maturity)
    rounding = rounding_of(price, forward, strike)
    vol = elementwise(functools.partial(_implied_vol, rounding), *quote)
    return (vol, nan_reasons(vol, *quote)) if explain else vol


def rounding_of(*numbers: Real) -> np.ndarray:
    """That of an intrinsic value in the coarsest precision: JAX's own, or one of the numbers'."""
    types = [jnp.result_type(float), *(getattr(x, "dtype", None) for x in numbers)]
    floats = (x for x in types if isinstance(x, np.dtype) and x.kind == "f")
    return np.asarray(_ROUNDINGS * max(float(np.finfo(x).eps) for x in floats))


@program(label="implied vols")
def _implied_vol(
    rounding: Real, price: Real, forward: Real, strike: Real, maturity: Real, sign: Real
) -> jax.Array:
    intrinsic = jnp.maximum(sign * (forward - strike), 0.0)
    # Out of the money the least price above zero is still exact, and has a vol if there is time.
    is_exact = (intrinsic == 0) & (price > 0) & (maturity > 0)
    is_intrinsic = ~is_exact & (abs(price - intrinsic) <= rounding * jnp.maximum(forward, strike))
    deviation = jnp.where(is_intrinsic, 0.0, implied_deviation(price, forward, strike, sign))
    solved = (deviation == 0) | ((deviation > 0) & (maturity > 0))
    vol = safe_divide(jnp.where(solved, deviation, 0.0), safe_sqrt(maturity))
    validity = nan_unless_valid(forward=forward, strike=strike, maturity=maturity)
    return jnp.where(solved, vol, jnp.nan) * validity


@custom_jvp
def implied_deviation(price: Real, forward: Real, strike: Real, sign: Real) -> jax.Array:
    """`implied_vol` without checks, as σ√T, given a sign: 1 for a call, −1 for a put."""
    intrinsic = jnp.maximum(sign * (forward - strike), 0.0)
    time_value, room = price - intrinsic, jnp.where(sign > 0, forward, strike) - price
    gap, unit = jnp.minimum(time_value, room), jnp.minimum(forward, strike)
    deviation = _solve(computed_once(log_distance(forward, strike)), gap, unit, room < time_value)
    on_bound = jnp.where(time_value == 0, 0.0, jnp.nan)
    return jnp.where((time_value > 0) & (room > 0), deviation, on_bound)


@implied_deviation.defjvp
def _implied_jvp(primals: tuple[Real, ...], tangents: tuple[Real, ...]) -> tuple[Real, Real]:
    _, forward, strike, sign = primals
    deviation = implied_deviation(*primals)
    solved = deviation > 0
    by_forward, by_strike, vega = black_slopes(
        forward, strike, jnp.where(solved, deviation, 0.0), sign
    )
    unexplained = tangents[0] - by_forward * tangents[1] - by_strike * tangents[2]
    moves = solved & (vega > 0)
    return deviation, jnp.where(moves, unexplained, 0.0) / jnp.where(moves, vega, 1.0)


def _solve(distance: jax.Array, gap: jax.Array, unit: jax.Array, reflected: jax.Array) -> jax.Array:
    """The deviation at which `unit` × φ(d) × `mills_bracket` equals `gap`."""
    tiny = 16 * jnp.finfo(gap.dtype).tiny
    share = jnp.maximum(gap / unit, tiny)
    underflow = fast_log(jnp.maximum(tiny * unit / gap, 1.0))

    def improve(_: int, deviation: jax.Array) -> jax.Array:
        """Householder's step of fourth order. Derivatives are scaled by powers of the deviation."""
        z, half = distance / deviation, deviation / 2
        d = half - z
        # Dividing once keeps XLA from compiling the bracket into each of its readers.
        inverse = 1 / mills_bracket(d, deviation, reflected)
        miss = underflow - d * d / 2 - fast_log(_ROOT_TWO_PI * share * inverse)
        slope = jnp.where(reflected, -deviation, deviation) * inverse
        second = z * z - half * half - slope
        third = second * (second - slope) - 3 * z * z - half * half
        top = 6 * slope * slope - 3 * second * miss * slope
        bottom = 6 * slope * slope * (slope - second * miss) + third * miss * miss * slope
        return deviation * (1 - miss * top / bottom)

    return lax.fori_loop(0, _STEPS, improve, _guess(distance, share, reflected))


def _guess(distance: jax.Array, share: jax.Array, reflected: jax.Array) -> jax.Array:
    """Invert the Gaussian factor, with a rough stand-in for the bracket."""
    weight = jnp.where(reflected, 0.5, 0.2 * distance / (1 + 0.4 * distance))
    exponent = 2 * fast_log(jnp.where(reflected, 0.0, 1.0) + weight / share)
    size = jnp.sqrt(exponent) * (exponent + 2) / (exponent + 4)
    spread = size + jnp.sqrt(size * size + 2 * distance)
    below = safe_divide(2 * distance, spread) + _ROOT_TWO_PI * share
    return jnp.where(reflected, jnp.maximum(spread, 1.35), below)
