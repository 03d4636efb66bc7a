"""How much of each move of the log spot a contract's underlying inherits, and integrals of that.

The exposure a(s) is 1 until maturity for an option on the spot. For an average it is the share of
the fixings that lie after s. Black-Scholes prices and their corrections need only its integrals.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.market import Market
from jaxsv.numerics.tables import in_precision
from jaxsv.times import reached

# Three Gauss points are exact for every integrand here, since a is linear between knots.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def sums_to_end(terms: jax.Array) -> jax.Array:
    return jax.lax.cumsum(terms, axis=terms.ndim - 1, reverse=True)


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

    @classmethod
    def of(
        cls, maturity: Real, market: Market, knots: jax.Array, share: Real = 1.0, slope: Real = 0.0
    ) -> Self:
        """From the value and the slope that a has just after each knot, until maturity."""
        start, length = knots[..., :-1], jnp.diff(knots)
        live = ~reached(start, jnp.asarray(maturity)[..., None])
        share, slope = jnp.where(live, share, 0.0), jnp.where(live, slope, 0.0)
        elapsed = length[..., None] * (1 + _POINTS) / 2
        time = start[..., None] + elapsed
        a = share[..., None] + slope[..., None] * elapsed
        middle = share + slope * length / 2
        carry = jnp.diff(market.carry(knots))

        def over_step(values: jax.Array) -> jax.Array:
            return jnp.sum(values * in_precision(_WEIGHTS), axis=-1) * length / 2

        # All in one running sum, since each takes several kernels.
        powers = over_step(jnp.stack([a, a**2, a**3, time * a, time * a**2]))
        others = jnp.stack(jnp.broadcast_arrays(live * length, middle * carry, live * carry))
        sums = sums_to_end(jnp.concatenate([powers, others]))
        first, second, third, timed_first, timed_second, left, own_carry, spot_carry = sums
        first_inside = first[..., None] - elapsed * (share[..., None] + a) / 2
        return cls(
            share=share,
            middle=middle,
            time=left,
            first=first,
            second=second,
            third=third,
            first_again=timed_first - start * first,
            second_again=timed_second - start * second,
            second_weighted=first * second - sums_to_end(over_step(a**2 * first_inside)),
            carry=own_carry,
            spot_carry=spot_carry,
        )
