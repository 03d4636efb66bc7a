"""What a contract is worth on the day that it expires.

No variance is left to smooth its payoff then, and no step of a grid carries its theta. So each
contract states its value to first order in a maturity of zero, and methods take that instead.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real, concrete
from jaxsv.market import Market
from jaxsv.times import is_today

# Gives the spot's variance today. It is a function, since few contracts need it.
Variance: TypeAlias = Callable[[], Real]


def may_expire_today(contract: Any) -> bool:
    maturities = concrete(contract.maturities())
    return maturities is None or bool(is_today(maturities.min()))


def settled(
    value: jax.Array, expires: Real, contract: Any, market: Market, variance: Variance
) -> jax.Array:
    """The value, or where the contract `expires` its `value_at_expiry`, if it states one."""
    expires &= contract.maturities() >= 0  # so that invalid input still spoils each gradient
    for kind in type(contract).__mro__:
        if "value_at_expiry" in vars(kind):
            return jnp.where(expires, contract.value_at_expiry(market, variance), value)
        if "fold" in vars(kind):  # it pays something else than its parent does
            break
    return value


def touches(barrier: Any, spot: Real) -> jax.Array:
    """Whether the spot is on or past the `lower` or the `upper` barrier."""
    touched = jnp.array(False)
    if barrier.lower is not None:
        touched |= spot <= barrier.lower
    if barrier.upper is not None:
        touched |= spot >= barrier.upper
    return touched


def behind_barriers(barrier: Any, market: Market, payoff: jax.Array) -> jax.Array:
    """The value of the payoff of an expiring contract, with the terms of a `Barrier`."""
    touched = touches(barrier, market.spot)
    if barrier.fixings is not None:
        touched &= is_today(barrier.fixings).any()
    discount = market.discount(barrier.maturity)
    rebate = 0.0 if barrier.rebate is None else barrier.rebate
    if barrier.knock == "out":
        return jnp.where(touched, rebate, discount * payoff)
    return discount * jnp.where(touched, payoff, rebate)
