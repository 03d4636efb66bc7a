"""An American option's value: its European twin's and the premium, or else what exercise pays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.formulas.american.boundaries import Boundaries, find_boundaries
from jaxsv.formulas.american.dispatch import in_tiles
from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.american.premium import premium
from jaxsv.formulas.american.put import Put
from jaxsv.formulas.black import black_price
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.quotients import inverse, quotient
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.transforms.fusion import tangents_once
from jaxsv.transforms.settings import custom_jvp

# A smaller σ√T counts as none. It moves a price by under half as much of the strike.
_LEAST_DEVIATION = {"float64": 1e-9, "float32": 1e-5}


def least_deviation() -> float:
    return _LEAST_DEVIATION[jnp.result_type(float).name]


class Terms(NamedTuple):
    """All of a put but its vol. A call is the put with spot and strike swapped, and r and q."""

    spot: jax.Array
    strike: jax.Array
    maturity: jax.Array
    rate: jax.Array
    dividend: jax.Array

    @classmethod
    def of(
        cls, spot: Real, strike: Real, maturity: Real, rate: Real, dividend: Real, sign: Real
    ) -> "Terms":
        def put_or_call(of_put: Real, of_call: Real) -> jax.Array:
            return jnp.where(sign > 0, of_call, of_put)

        levels = put_or_call(spot, strike), put_or_call(strike, spot)
        return cls(*levels, maturity, put_or_call(rate, dividend), put_or_call(dividend, rate))

    def is_certain(self, deviation: jax.Array) -> jax.Array:
        return (deviation < least_deviation()) | (self.spot == 0) | (self.strike == 0)

    def put(self, deviation: jax.Array) -> Put:
        """Where the value is certain, a stand-in that is never exercised."""
        is_certain = self.is_certain(deviation)
        spot, strike, deviation = (jnp.where(is_certain, 1.0, x) for x in (*self[:2], deviation))
        time = jnp.where(is_certain, 0.0, self.maturity)
        log_spot = fast_log(quotient(spot, strike))
        return Put(
            *map(tangents_once, (log_spot, deviation, self.rate * time, self.dividend * time))
        )

    def present_values(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Those of the share and of the strike, delivered at this time."""
        return self.spot * jnp.exp(-self.dividend * time), self.strike * jnp.exp(-self.rate * time)

    def certain_value(self) -> jax.Array:
        """The value at a vol of zero: exercise today, at maturity, or when waiting stops paying."""
        paid, earned = self.dividend * self.spot, self.rate * self.strike
        turns = (paid * earned > 0) & (self.rate * (self.dividend - self.rate) > 0)
        ratio = quotient(jnp.where(turns, paid, 1.0), jnp.where(turns, earned, 1.0))
        turn = fast_log(ratio) * inverse(jnp.where(turns, self.dividend - self.rate, 1.0))
        share, cash = self.present_values(jnp.where(turn < self.maturity, turn, self.maturity))
        last_share, last_cash = self.present_values(self.maturity)
        now, last = self.strike - self.spot, last_cash - last_share
        waits = (last > now) | ((self.maturity == 0) & (paid > earned))
        best = jnp.where(turn > 0, cash - share, jnp.where(waits, last, now))
        return jnp.where(best > 0, best, 0.0)


def value_given(
    terms: Terms, deviation: jax.Array, found: Boundaries, grid: Grid
) -> tuple[jax.Array, jax.Array]:
    """The value, and how far the spot is inside the exercise region, as in `Premium`."""
    extra, inside = premium(terms.put(deviation), found, grid)
    is_certain, certain = terms.is_certain(deviation), terms.certain_value()
    share, cash = (jnp.where(is_certain, 1.0, x) for x in terms.present_values(terms.maturity))
    european = black_price(share, cash, deviation, -1.0)
    value = jnp.where(inside > 0, terms.strike - terms.spot, european + terms.strike * extra)
    # Beside the boundary the formula may fall a hair short of a bound, but has the right slopes.
    bounded = lax.stop_gradient(jnp.maximum(value, jnp.maximum(european, certain)))
    return jnp.where(is_certain, certain, _with_slopes_of(bounded, value)), inside


@custom_jvp
def _with_slopes_of(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_with_slopes_of.defjvp(lambda primals, tangents: (_with_slopes_of(*primals), tangents[1]))


def american_value(terms: Terms, vol: Real, grid: Grid) -> jax.Array:
    """`american_price` without checks, for arrays that broadcast."""

    def of_tile(vol: jax.Array, *numbers: jax.Array) -> jax.Array:
        terms = Terms(*numbers)
        deviation = vol * safe_sqrt(terms.maturity)
        found = find_boundaries(terms.put(deviation), grid)
        return value_given(terms, deviation, found, grid)[0]

    return in_tiles(of_tile, vol, *terms)
