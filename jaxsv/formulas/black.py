"""Black's formula, with its relative accuracy kept however small the price.

With x = |log(F/K)|, deviation s and d = s/2 − x/s, the out-of-the-money option is worth
min(F, K) φ(d) [M(−d) − M(s − d)], where M(z) = N(−z)/φ(z) is Mills' ratio. M is held as a
polynomial, whose divided difference gives the bracket without cancellation.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports a submodule only when it is used

from jaxsv.arrays import Real
from jaxsv.fields import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    as_real,
    broadcast_shape,
    option_signs,
)
from jaxsv.formulas.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.quotients import inverse
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.programs.elementwise import elementwise
from jaxsv.programs.entry_point import entry_point
from jaxsv.programs.jit import program
from jaxsv.transforms.settings import custom_jvp

# Mills' ratio is fitted for z ≥ −_MILLS_REACH, in the variable 1/(z + _MILLS_SHIFT).
_MILLS_REACH = 1.0
_MILLS_SHIFT = 6.0
_MILLS_SCALE = 2 * (_MILLS_SHIFT - _MILLS_REACH)
# The normal density underflows this many deviations out.
_FAR = 40.0

_DOMAINS = {
    "forward": POSITIVE,
    "strike": NON_NEGATIVE,
    "maturity": NON_NEGATIVE,
    "vol": NON_NEGATIVE,
    "spot": POSITIVE,
    "rate": Domain(),
    "dividend": Domain(),
}


@entry_point
def black(forward: Real, strike: Real, maturity: Real, vol: Real, kind: Any = "call") -> jax.Array:
    """The undiscounted price ±[F N(±d₁) − K N(±d₂)], with d₁,₂ = log(F/K)/(σ√T) ± σ√T/2.

    Args:
        forward: F. The four numbers broadcast against each other.
        strike: K.
        maturity: T, in years.
        vol: σ, as a decimal.
        kind: "call" or "put", or an array of them.

    >>> print(f"{sv.black(forward=100, strike=90, maturity=1, vol=0.2, kind='put'):.6f}")
    3.589108
    """
    quote = checked_quote(kind, forward=forward, strike=strike, maturity=maturity, vol=vol)
    return elementwise(_black, *quote)


@program(label="Black's formula")
def _black(forward: Real, strike: Real, maturity: Real, vol: Real, sign: Real) -> jax.Array:
    price = black_price(forward, strike, vol * safe_sqrt(maturity), sign)
    return price * nan_unless_valid(forward=forward, strike=strike, maturity=maturity, vol=vol)


def checked_quote(kind: Any, **numbers: Real) -> tuple[Real, ...]:
    """The numbers as float arrays, then the sign of `kind`. Raises for bad concrete input."""
    signs = option_signs("kind", kind)
    numbers = {name: as_real(name, value) for name, value in numbers.items()}
    broadcast_shape(**numbers, kind=signs)
    for name, value in numbers.items():
        if name in _DOMAINS:
            _DOMAINS[name].require(name, value)
    return *numbers.values(), signs


def nan_unless_valid(**numbers: Real) -> jax.Array:
    """A factor of 1, or of NaN for the elements that `checked_quote` would have refused."""
    verdicts = (_DOMAINS[name].contains(value) for name, value in numbers.items())
    return jnp.where(functools.reduce(jnp.logical_and, verdicts), 1.0, jnp.nan)


@custom_jvp
def black_price(forward: Real, strike: Real, deviation: Real, sign: Real) -> jax.Array:
    """`black` without checks, given the deviation σ√T and a sign: 1 for a call, −1 for a put."""
    d = deviation / 2 - log_distance(forward, strike) / deviation
    reflected = d > _MILLS_REACH
    tail = normal_pdf(d) * mills_bracket(d, deviation, reflected)
    share = jnp.where(reflected, 1 - tail, tail)
    worthless = (deviation == 0) | (strike == 0) | (d < -_FAR)
    time_value = jnp.where(worthless, 0.0, jnp.minimum(forward, strike) * share)
    return jnp.maximum(sign * (forward - strike), 0.0) + time_value


@black_price.defjvp
def _black_price_jvp(primals: tuple[Real, ...], tangents: tuple[Real, ...]) -> tuple[Real, Real]:
    by_forward, by_strike, vega = black_slopes(*primals)
    tangent = by_forward * tangents[0] + by_strike * tangents[1] + vega * tangents[2]
    return black_price(*primals), tangent


def black_slopes(forward: Real, strike: Real, deviation: Real, sign: Real) -> tuple[Real, ...]:
    """The derivatives of `black_price` in its first three arguments, safe to differentiate."""
    free = strike == 0
    log_ratio = fast_log(forward / jnp.where(free, forward, strike))
    is_certain = free | (abs(log_ratio) >= deviation * (_FAR + deviation / 2))
    deviation = jnp.where(is_certain, 1.0, deviation)
    limit = _FAR * jnp.sign(forward - strike)
    d1 = jnp.where(is_certain, limit, log_ratio / deviation + deviation / 2)
    d2 = jnp.where(is_certain, limit, d1 - deviation)
    return sign * normal_cdf(sign * d1), -sign * normal_cdf(sign * d2), forward * normal_pdf(d1)


def log_distance(forward: Real, strike: Real) -> jax.Array:
    """|log(forward/strike)|, to full relative accuracy near the money."""
    excess = abs(forward - strike) / jnp.minimum(forward, strike)
    ratio = 1 + excess
    # The second term puts back what rounding took from the ratio; `maximum` stops XLA folding it.
    return fast_log(ratio) + (excess - (jnp.maximum(ratio, 1.0) - 1)) / ratio


def mills_bracket(d: jax.Array, deviation: Real, reflected: jax.Array) -> jax.Array:
    """M(−d) − M(s − d), or M(d) + M(s − d) where `reflected`.

    Times φ(d), the first is the out-of-the-money price over its upper bound and the second is one
    less that. The first argument of M must be at least −_MILLS_REACH.
    """
    near = 1 / (_MILLS_SHIFT + jnp.where(reflected, d, -d))
    far = 1 / (_MILLS_SHIFT + deviation - d)
    y_near, y_far = _MILLS_SCALE * near - 1, _MILLS_SCALE * far - 1
    slope, value, *coefficients = _mills_coefficients(25 if d.dtype == jnp.float64 else 12)
    value = slope * y_near + value
    for coefficient in coefficients:
        slope = slope * y_far + value
        value = value * y_near + coefficient
    difference = deviation * near * far * (value + _MILLS_SCALE * far * slope)
    return jnp.where(reflected, near * value + far * (value + (y_far - y_near) * slope), difference)


def mills_ratio(z: jax.Array) -> jax.Array:
    """M(z) to about 1e-9 of itself, for z of at least −_MILLS_REACH."""
    near = inverse(_MILLS_SHIFT + z)
    # Estrin's scheme, since each step of Horner's would wait for the one before.
    terms, power = _mills_coefficients(15)[::-1], _MILLS_SCALE * near - 1
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return near * terms[0]


@custom_jvp
def cdf_from_pdf(x: jax.Array, pdf: jax.Array) -> jax.Array:
    """N(x) given φ(x), as accurate as `mills_ratio` and several times as quick as `erfc`."""
    tail = pdf * mills_ratio(abs(x))
    return jnp.where(x > 0, 1 - tail, tail)


cdf_from_pdf.defjvps(lambda tangent, _, x, pdf: pdf * tangent, None)


@functools.cache
def _mills_coefficients(degree: int) -> list[Real]:
    """(z + shift) M(z) as a polynomial on [−1, 1], highest power first."""

    def scaled_ratio(y: np.ndarray) -> np.ndarray:
        shifted = _MILLS_SCALE / (y + 1)
        erfcx = scipy.special.erfcx((shifted - _MILLS_SHIFT) / 2**0.5)
        return shifted * math.sqrt(math.pi / 2) * erfcx

    # Many more points than coefficients average out the rounding of erfcx.
    points = np.polynomial.chebyshev.chebpts1(1000)
    series = np.polynomial.chebyshev.chebfit(points, scaled_ratio(points), degree)
    return np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist()
