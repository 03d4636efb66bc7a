"""How much of each move of the log spot a contract's underlying inherits, and integrals of that.

The exposure a(s) is 1 until maturity for an option on the spot. For an average it is the share of
the fixings that lie after s. Black-Scholes prices and their corrections need only its integrals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import reached
from jaxsv.contracts.vanilla import Option
from jaxsv.market import Curve, Market
from jaxsv.numerics.safe import safe_divide
from jaxsv.numerics.tables import in_precision

# Three Gauss points are exact for every integrand here, since a is linear between knots.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Exposure(NamedTuple):
    """Integrals from each knot t to maturity, on a last axis. Aₖ(t) stands for ∫aᵏ ds.

    Attributes:
        share: a just after t.
        middle: a halfway to the next knot.
        time: The time left.
        first: A₁.
        second: A₂.
        third: A₃.
        first_again: ∫A₁(s) ds.
        second_again: ∫A₂(s) ds.
        second_weighted: ∫a(s)A₂(s) ds.
        carry: ∫a (r − q) ds.
        spot_carry: ∫(r − q) ds.
    """

    share: jax.Array
    middle: jax.Array
    time: jax.Array
    first: jax.Array
    second: jax.Array
    third: jax.Array
    first_again: jax.Array
    second_again: jax.Array
    second_weighted: jax.Array
    carry: jax.Array
    spot_carry: jax.Array


def sums_to_end(terms: jax.Array) -> jax.Array:
    return jax.lax.cumsum(terms, axis=terms.ndim - 1, reverse=True)


def exposure_from(contract: Option, market: Market, knots: jax.Array) -> Exposure:
    """The integrals from each knot but the last. The knots hold every date of the contract."""
    maturity = jnp.asarray(contract.maturity)[..., None]
    start, end = knots[..., :-1], knots[..., 1:]
    live = ~reached(start, maturity)
    share, slope = jnp.where(live, 1.0, 0.0), jnp.zeros(())
    if isinstance(contract, Asian):
        if contract.fixings is None:
            slope = -share * safe_divide(1.0, maturity)
            share += slope * start
        else:
            to_come = ~reached(start[..., None], contract.fixings)
            share = jnp.sum(contract.shares()[..., None, :] * to_come, axis=-1)
        if contract.past_weight is not None:
            rest = 1 - jnp.asarray(contract.past_weight)[..., None]
            share, slope = rest * share, rest * slope

    length = end - start
    elapsed = length[..., None] * (1 + _POINTS) / 2
    a, middle = share[..., None] + slope[..., None] * elapsed, share + slope * length / 2

    def integral(values: jax.Array) -> jax.Array:
        return sums_to_end(jnp.sum(values * in_precision(_WEIGHTS), axis=-1) * length / 2)

    first, second, time = integral(a), integral(a**2), start[..., None] + elapsed
    first_inside = first[..., None] - elapsed * (share[..., None] + a) / 2
    carry = jnp.diff(market.carry(knots))
    return Exposure(
        share=share,
        middle=middle,
        time=sums_to_end(live * length),
        first=first,
        second=second,
        third=integral(a**3),
        first_again=integral(time * a) - start * first,
        second_again=integral(time * a**2) - start * second,
        second_weighted=first * second - integral(a**2 * first_inside),
        carry=sums_to_end(middle * carry),
        spot_carry=sums_to_end(live * carry),
    )


def exposure_today(contract: Option, market: Market) -> Exposure:
    """The integrals from today, in the shape of the contract."""
    maturity = jnp.asarray(contract.maturity)[..., None]
    if not isinstance(contract, Asian):
        inner = jnp.zeros(0)
    elif contract.fixings is not None:
        inner = contract.fixings
    else:
        curves = [x.times for x in (market.rate, market.dividend) if isinstance(x, Curve)]
        inner = jnp.sort(jnp.concatenate([jnp.zeros(0), *curves]))
    inner = jnp.where(reached(maturity, inner), inner, maturity)
    knots = jnp.concatenate([jnp.zeros_like(maturity), inner, maturity], axis=-1)
    return jax.tree.map(lambda x: x[..., 0], exposure_from(contract, market, knots))
