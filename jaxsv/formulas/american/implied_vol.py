"""`american_implied_vol`."""

import functools
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.formulas.american.boundaries import find_boundaries
from jaxsv.formulas.american.dispatch import Sides, dispatch, in_tiles
from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.american.price import checked_terms
from jaxsv.formulas.american.value import Terms, value_given
from jaxsv.formulas.american.vol_search import search_deviation
from jaxsv.formulas.black import checked_quote
from jaxsv.formulas.implied_vol import rounding_of
from jaxsv.formulas.nan_reasons import NanReasons, Reason
from jaxsv.numerics.quotients import inverse
from jaxsv.numerics.safe import safe_divide, safe_sqrt
from jaxsv.programs.entry_point import entry_point
from jaxsv.programs.jit import program
from jaxsv.programs.transfer import on_device
from jaxsv.transforms.settings import custom_jvp


@overload
def american_implied_vol(
    price: Real,
    spot: Real,
    strike: Real,
    maturity: Real,
    rate: Real = ...,
    dividend: Real = ...,
    kind: Any = ...,
    *,
    explain: Literal[False] = ...,
) -> jax.Array: ...


@overload
def american_implied_vol(
    price: Real,
    spot: Real,
    strike: Real,
    maturity: Real,
    rate: Real = ...,
    dividend: Real = ...,
    kind: Any = ...,
    *,
    explain: Literal[True],
) -> tuple[jax.Array, NanReasons]: ...


@entry_point
def american_implied_vol(
    price: Real,
    spot: Real,
    strike: Real,
    maturity: Real,
    rate: Real = 0.0,
    dividend: Real = 0.0,
    kind: Any = "call",
    *,
    explain: bool = False,
) -> jax.Array | tuple[jax.Array, NanReasons]:
    """The least vol at which `american_price` equals `price`.

    An option that is best exercised today has its exercise value at every vol up to some level, so
    that price gives 0, and says nothing about the market's vol. A price that no vol gives, or NaN,
    gives NaN for that element alone. Both have derivatives of zero. Other derivatives come from
    the implicit function theorem.

    Args:
        price: The price today. All the arguments broadcast against each other.
        spot: The price of the underlying.
        strike: The strike.
        maturity: The time to expiry in years.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend yield.
        kind: "call" or "put", or an array of them.
        explain: True returns a pair: the vols, and the reason for each NaN, as `implied_vol` does.

    >>> vols = sv.american_implied_vol([21.086126, 20, 19], 80, 100, 0.75, rate=0.04, kind="put")
    >>> print(vols.round(5))
    [0.3 0.  nan]
    """
    quote = checked_quote(
        kind, price=price, spot=spot, strike=strike, maturity=maturity, rate=rate, dividend=dividend
    )
    rounding = rounding_of(price, spot, strike)
    answer = dispatch(functools.partial(_vol_or_reason, rounding), quote, _difficulty)
    xp = namespace(answer)
    answer = xp.asarray(answer)
    vol = on_device(xp.where(answer < 0, np.nan, answer))
    return (vol, NanReasons(xp.where(answer < 0, -answer, 0).astype(int))) if explain else vol


def _difficulty(price: Real, spot: Real, strike: Real, *others: Real) -> np.ndarray:
    """A search is long where carry favours exercise, and the price is mostly exercise value."""
    _, rate, dividend, sign = others
    with np.errstate(all="ignore"):
        return np.clip(sign * (spot - strike) / price, -1, 1) + 2 * (sign * (dividend - rate) > 0)


@program(label="American implied vols")
def _vol_or_reason(rounding: Real, sides: Sides, price: Real, *option: Real) -> jax.Array:
    """The vol, or minus the number of the reason that there is none."""
    terms, validity = checked_terms(*option)

    def of_tile(price: jax.Array, *numbers: jax.Array) -> jax.Array:
        return _of_put(rounding, price, Terms(*numbers), sides.grid())

    answer = jnp.where(validity == 1, in_tiles(of_tile, price, *terms), -Reason.INVALID_AMERICAN)
    return jnp.where(jnp.isnan(price), -Reason.NAN_PRICE, answer)


def _of_put(rounding: Real, price: jax.Array, terms: Terms, grid: Grid) -> jax.Array:
    floor = terms.certain_value()
    share, cash = terms.present_values(terms.maturity)
    ceiling = jnp.maximum(terms.strike, cash)
    # Out of the money the least price above zero is still exact, and has a vol if there is time.
    is_exact = (floor == 0) & (price > 0) & (terms.maturity > 0)
    slack = rounding * jnp.maximum(ceiling, jnp.where(floor > 0, share, terms.spot))
    is_floor = ~is_exact & (abs(price - floor) <= slack)
    is_wanted = ~is_floor & (price > floor) & (price < ceiling) & (terms.maturity > 0)
    deviation = _deviation(price, terms, is_wanted, grid)
    is_solved = deviation > 0
    vol = safe_divide(jnp.where(is_solved, deviation, 0.0), safe_sqrt(terms.maturity))
    reasons = [
        (price < jnp.maximum(terms.strike - terms.spot, 0.0), Reason.BELOW_INTRINSIC),
        (price < floor, Reason.BELOW_ZERO_VOL),
        (price >= ceiling, Reason.ABOVE_AMERICAN_BOUND),
        (terms.maturity == 0, Reason.EXPIRED),
    ]
    reason: Real = Reason.OUT_OF_REACH.value
    for applies, number in reversed(reasons):
        reason = jnp.where(applies, number.value, reason)
    return jnp.where(is_solved | is_floor, vol, -reason)


@custom_jvp
def _deviation(price: jax.Array, terms: Terms, is_wanted: jax.Array, grid: Grid) -> jax.Array:
    """σ√T, or zero where it is not wanted or not found."""
    deviation = search_deviation(price, terms, is_wanted, grid)
    return jnp.where(is_wanted & (deviation > 0), deviation, 0.0)


@_deviation.defjvp
def _deviation_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    deviation, (_, terms, _, grid) = _deviation(*primals), primals
    found = find_boundaries(terms.put(deviation), grid)

    def total(terms: Terms, deviation: jax.Array) -> jax.Array:
        return jnp.sum(value_given(terms, deviation, found, grid)[0])

    by_terms, vega = jax.grad(total, (0, 1))(terms, deviation)
    explained = sum(slope * change for slope, change in zip(by_terms, tangents[1], strict=True))
    moves = (deviation > 0) & (vega > 0)
    unexplained = jnp.where(moves, tangents[0] - explained, 0.0)
    return deviation, unexplained * inverse(jnp.where(moves, vega, 1.0))
