"""What the first order leaves out of a multiscale variance: its drift from σ̄², and its spread."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.models.multiscale.step_law import TwoFactors
from jaxsv.numerics.safe import mean_decay, safe_divide, safe_sqrt
from jaxsv.numerics.tables import in_precision

# Short rules, since they only size an error.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TIMES, _TIME_WEIGHTS = np.polynomial.legendre.leggauss(3)
_TIMES, _TIME_WEIGHTS = (1 + _TIMES) / 2, _TIME_WEIGHTS / 2
# Projects a function of a factor on the modes that decay at 1, 2, 3, … times the factor's speed.
_ORDERS = np.arange(1, 7)
_MODES = np.polynomial.hermite_e.hermevander(_NODES, _ORDERS[-1])[:, 1:] * _WEIGHTS[:, None]
_MODES /= np.sqrt([math.factorial(n) for n in _ORDERS])


class Fluctuations(NamedTuple):
    """The mean of f² over some time from today, where the first order takes it for σ̄².

    Attributes:
        fast_level: Its expectation over σ̄², as the fast factor returns from where it is today.
        slow_level: The same as the slow factor drifts and diffuses.
        spread: The variance of its log.
        fast_share: The share of the fast correction that has had time to build up.
        slow_share: The share of the slow correction that mean reversion leaves.
    """

    fast_level: Real
    slow_level: Real
    spread: Real
    fast_share: Real
    slow_share: Real


def fluctuations(
    factors: TwoFactors, deviations: tuple[Real, Real], vol_ratio: Callable[..., Real], time: Real
) -> Fluctuations:
    """From the factors, their long-run deviations, and σ̄(z) over today's."""
    (y0, z0), (m_f, m_s), (nu_f, nu_s) = factors.start, factors.level, deviations
    nodes, weights = in_precision(_NODES), in_precision(_WEIGHTS)
    fast, slow = factors.speed[0] * time, factors.speed[1] * time
    fast_memory, slow_share = mean_decay(fast), 2 * mean_decay(slow, 2)

    def squares(y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y) + factors.vol_at(y, z0 + jnp.zeros_like(y)) ** 2

    settled = squares(m_f + nu_f * nodes)
    mean = jnp.sum(weights * settled)
    modes = safe_divide(jnp.sum((settled - mean)[:, None] * in_precision(_MODES), 0), mean)

    # The integral over time is taken in u = e^(−αt), where it is smooth for any α.
    gone = -jnp.expm1(-fast)[..., None] * in_precision(_TIMES)
    y = m_f + (y0 - m_f) * (1 - gone[..., None])
    y += nu_f * safe_sqrt(gone * (2 - gone))[..., None] * nodes
    excess = jnp.sum(weights * (squares(y) - settled), -1) / (1 - gone)
    excess = fast_memory * jnp.sum(in_precision(_TIME_WEIGHTS) * excess, -1)

    gone = -jnp.expm1(-slow[..., None] * in_precision(_TIMES))
    reach = safe_sqrt(gone * (2 - gone))
    ratios = vol_ratio(z0 + ((m_s - z0) * gone)[..., None] + nu_s * reach[..., None] * nodes) ** 2
    ratios = ratios * weights * in_precision(_TIME_WEIGHTS)[:, None]
    slow_level = jnp.sum(ratios, (-2, -1))
    # The slope of log σ̄² in the slow factor, for each long-run deviation, by Stein's identity.
    slope = safe_divide(jnp.sum(ratios * nodes, (-2, -1)), jnp.sum(ratios.sum(-1) * reach, -1))

    # The higher modes count once the fast factor has spread out.
    higher = jnp.sum(modes[1:] ** 2 / in_precision(_ORDERS[1:])) * (1 - fast_memory) ** 2
    by_fast, by_slow = _variance_of_mean(fast), _variance_of_mean(slow)
    shared = factors.correlation * modes[0] * slope * safe_sqrt(by_fast * by_slow)
    spread = jnp.log1p((modes[0] ** 2 + higher) * by_fast) + slope**2 * by_slow + 2 * shared
    return Fluctuations(
        1 + safe_divide(excess, mean), slow_level, spread, 1 - fast_memory, slow_share
    )


def _variance_of_mean(x: jax.Array) -> jax.Array:
    """Of a standard Ornstein-Uhlenbeck process from a known start, over x relaxation times.

    Exact for small and for large x, and within about a tenth between.
    """
    return 2 * x / (3 + x * (2.25 + x))
