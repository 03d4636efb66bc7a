"""The Black-Scholes price of a claim, and its multiscale corrections."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.contracts.capabilities import Lognormal, PathExposure
from jaxsv.contracts.exposure import Exposure
from jaxsv.models.multiscale.groups import Groups


def expansion(
    contract: PathExposure,
    claim: Lognormal,
    variance: Real,
    ahead: Exposure,
    groups: Groups,
    order: int,
) -> tuple[jax.Array, Real]:
    """The mean payoff at the total `variance` σ̄²A₂, and for order 1 the sum of its corrections.

    The leading price P₀ depends on the spot only through the claim's log forward, so S∂/∂S = a∂
    and ∂/∂σ = σ̄(A₂∂² − A₁∂), with ∂ the derivative in that. Each correction is then the integral
    over time of its equation's source, a cubic in ∂:

        fast = ∫[V₂(a²∂² − a∂) + V₃(a³∂³ − a²∂²)] ds P₀
        slow = 2σ̄ ∫(V₀ + V₁a∂)(A₂∂² − A₁∂) ds P₀
    """

    def leading(shift: jax.Array) -> tuple[jax.Array, ...]:
        moved = claim._replace(log_forward=claim.log_forward + shift)
        return (contract.mean_payoff(moved, variance),)

    if order == 0:
        return contract.mean_payoff(claim, variance), 0.0
    price, *slopes = _and_next(_and_next(_and_next(leading)))(jnp.zeros(()))
    terms = zip(*corrections(ahead, groups), slopes, strict=True)
    return price, sum((fast + slow) * slope for fast, slow, slope in terms)


def corrections(ahead: Exposure, groups: Groups) -> tuple[list[Real], list[Real]]:
    """The coefficients of ∂, ∂² and ∂³ in the fast correction, and in the slow one."""
    sigma, v0, v1, v2, v3 = groups
    fast = [-v2 * ahead.first, (v2 - v3) * ahead.second, v3 * ahead.third]
    bend = v0 * ahead.second_again - v1 * ahead.first**2 / 2
    slow = [-v0 * ahead.first_again, bend, v1 * ahead.second_weighted]
    return fast, [2 * sigma * term for term in slow]


def _and_next(derivatives: Callable[..., tuple[jax.Array, ...]]) -> Callable[..., tuple[Real, ...]]:
    """From a function that lists its first derivatives to one that lists one more."""

    def extended(x: jax.Array) -> tuple[jax.Array, ...]:
        values, slopes = jax.jvp(derivatives, (x,), (jnp.ones_like(x),))
        return *values, slopes[-1]

    return extended
