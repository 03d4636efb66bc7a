"""The Black-Scholes price of a contract from any time and state, and its multiscale corrections."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.exposure import Exposure
from jaxsv.contracts.vanilla import Digital, Option
from jaxsv.fields import Real
from jaxsv.formulas.lognormal import lognormal_digital, lognormal_option
from jaxsv.market import Market
from jaxsv.models.multiscale.groups import Groups
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import tiny


class Lognormal(NamedTuple):
    """A claim seen as an option on a lognormal number, struck at one.

    Attributes:
        units: How many such options it is.
        log_forward: The log of the number's mean.
        time: The variance of its log, for each unit of the spot's variance.
    """

    units: Real
    log_forward: Real
    time: Real

    def mean_payoff(self, contract: Option, variance: Real) -> jax.Array:
        formula = lognormal_digital if isinstance(contract, Digital) else lognormal_option
        return self.units * formula(self.log_forward, 1.0, variance, contract.sign)


def as_lognormal(
    contract: Option, market: Market, ahead: Exposure, rate: Real, log_spot: Real, total: Real
) -> Lognormal:
    """Exact for a vanilla and a fixed-strike geometric Asian, and Kirk's (1995) guess otherwise.

    Args:
        contract: A `Vanilla` or an `Asian`.
        market: Today's market.
        ahead: The contract's exposure from now on.
        rate: The spot's variance for each unit of time.
        log_spot: The log of the spot over today's.
        total: The part of an average that was fixed from today on, in the same terms: a weighted
            sum of the relative spot, or of its log, where all weights from today on sum to one.
    """
    strike = contract.strike / market.spot + tiny()
    if not isinstance(contract, Asian):
        units = contract.cash if isinstance(contract, Digital) else strike * market.spot
        return Lognormal(units, log_spot + ahead.carry - jnp.log(strike), ahead.first)

    weight, past = 0.0, 1.0
    stretch: Real
    if contract.past_weight is not None:
        weight, past = contract.past_weight, contract.past_average / market.spot
    if contract.average == "geometric":
        fixed = weight * jnp.log(past) + (1 - weight) * total
        convexity = rate * (ahead.second - ahead.first) / 2
        log_long, stretch = fixed + ahead.share * log_spot + ahead.carry + convexity, 1.0
    else:
        strike -= weight * past + (1 - weight) * total
        growth = jnp.exp(log_spot + ahead.carry / (ahead.share + tiny()))
        long = ahead.share * growth + jnp.maximum(-strike, 0.0) + tiny()
        log_long, stretch, strike = fast_log(long), growth / long, jnp.maximum(strike, tiny())
    floating = contract.floating * jnp.exp(log_spot + ahead.spot_carry)
    short = strike + floating
    beta = floating / short
    time = stretch**2 * ahead.second - 2 * stretch * beta * ahead.first + beta**2 * ahead.time
    return Lognormal(short * market.spot, log_long - fast_log(short), time)


def expansion(
    contract: Option, claim: Lognormal, variance: Real, ahead: Exposure, groups: Groups, order: int
) -> tuple[jax.Array, Real]:
    """The mean payoff at the total `variance` σ̄²A₂, and for order 1 the sum of its corrections.

    The leading price P₀ depends on the spot only through the claim's log forward, so S∂/∂S = a∂
    and ∂/∂σ = σ̄(A₂∂² − A₁∂), with ∂ the derivative in that. Each correction is then the integral
    over time of its equation's source, a cubic in ∂:

        fast = ∫[V₂(a²∂² − a∂) + V₃(a³∂³ − a²∂²)] ds P₀
        slow = 2σ̄ ∫(V₀ + V₁a∂)(A₂∂² − A₁∂) ds P₀
    """
    sigma, v0, v1, v2, v3 = groups

    def leading(shift: jax.Array) -> tuple[jax.Array, ...]:
        moved = claim._replace(log_forward=claim.log_forward + shift)
        return (moved.mean_payoff(contract, variance),)

    if order == 0:
        return claim.mean_payoff(contract, variance), 0.0
    price, first, second, third = _and_next(_and_next(_and_next(leading)))(jnp.zeros(()))
    fast = (v2 - v3) * ahead.second * second - v2 * ahead.first * first + v3 * ahead.third * third
    slow = v0 * (ahead.second_again * second - ahead.first_again * first)
    slow += v1 * (ahead.second_weighted * third - ahead.first**2 / 2 * second)
    return price, fast + 2 * sigma * slow


def _and_next(derivatives: Callable[..., tuple[jax.Array, ...]]) -> Callable[..., tuple[Real, ...]]:
    """From a function that lists its first derivatives to one that lists one more."""

    def extended(x: jax.Array) -> tuple[jax.Array, ...]:
        values, slopes = jax.jvp(derivatives, (x,), (jnp.ones_like(x),))
        return *values, slopes[-1]

    return extended
