"""The expansion of Hagan, Kumar, Lesniewski and Woodward (2002), on a forward of one."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.dynamics import MAX_CORRELATION

# Below this, z/x(z) is its series.
_NEAR_MONEY = 1e-3
# For long maturities the term in time may turn the vol negative. It may at most halve it here.
_LEAST_FACTOR = 0.5


def hagan_vol(model: Any, log_strike: Real, maturity: Real) -> jax.Array:
    """Roughly the lognormal implied vol. It is best for short maturities, at any strike."""
    power, nu = 1 - model.beta, model.nu
    rho = jnp.clip(model.rho, -MAX_CORRELATION, MAX_CORRELATION)
    level, bend = model.alpha * jnp.exp(-power * log_strike / 2), (power * log_strike) ** 2
    z = -nu / level * log_strike
    is_near = abs(z) < _NEAR_MONEY
    far = jnp.where(is_near, 1.0, z)
    x = jnp.arcsinh((far - rho) / jnp.sqrt(1 - rho**2)) + jnp.arctanh(rho)
    smile = jnp.where(is_near, 1 - rho * z / 2 + (2 - 3 * rho**2) * z**2 / 12, far / x)
    growth = (power * level) ** 2 + 6 * rho * model.beta * nu * level + (2 - 3 * rho**2) * nu**2
    in_time = jnp.maximum(1 + growth * maturity / 24, _LEAST_FACTOR)
    return level / (1 + bend / 24 + bend**2 / 1920) * smile * in_time
