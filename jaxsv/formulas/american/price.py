"""`american_price`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.formulas.american.dispatch import Sides, dispatch
from jaxsv.formulas.american.value import Terms, american_value
from jaxsv.formulas.black import checked_quote, nan_unless_valid
from jaxsv.programs.entry_point import entry_point
from jaxsv.programs.jit import program


@entry_point
def american_price(
    spot: Real,
    strike: Real,
    maturity: Real,
    vol: Real,
    rate: Real = 0.0,
    dividend: Real = 0.0,
    kind: Any = "call",
) -> jax.Array:
    """The value today of an American option under Black-Scholes, to about 1e-7 of the strike.

    Unlike `black`, it takes the spot and is discounted. Either rate may be negative.

    Args:
        spot: The price of the underlying. All the arguments broadcast against each other.
        strike: The strike.
        maturity: The time to expiry in years.
        vol: σ, as a decimal.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend yield.
        kind: "call" or "put", or an array of them.

    >>> print(f"{sv.american_price(80, 100, 0.75, vol=0.3, rate=0.04, kind='put'):.4f}")
    21.0861
    """
    quote = checked_quote(
        kind, vol=vol, spot=spot, strike=strike, maturity=maturity, rate=rate, dividend=dividend
    )
    return dispatch(_american_price, quote)


@program(quick=True, label="American prices")
def _american_price(sides: Sides, vol: Real, *option: Real) -> jax.Array:
    terms, validity = checked_terms(*option)
    validity *= nan_unless_valid(vol=vol)
    return american_value(terms, jnp.where(validity == 1, vol, 0.0), sides.grid()) * validity


def checked_terms(
    spot: Real, strike: Real, maturity: Real, rate: Real, dividend: Real, sign: Real
) -> tuple[Terms, jax.Array]:
    """The terms, with harmless numbers for invalid ones, and a factor that is NaN for those."""
    validity = nan_unless_valid(
        spot=spot, strike=strike, maturity=maturity, rate=rate, dividend=dividend
    )
    terms = Terms.of(spot, strike, maturity, rate, dividend, sign)
    return Terms(*(jnp.where(validity == 1, x, 1.0) for x in terms)), validity
