"""A diffusion's own `leverage`, in the forms that steps and meshes read."""

from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real, Scalar
from jaxsv.leveraged import Leverage
from jaxsv.market import Market
from jaxsv.models.diffusion.signatures import takes_time
from jaxsv.models.diffusion.sizes import SHARES
from jaxsv.programs.jit import program


def leverage_by_step(model: Any, market: Market) -> Leverage:
    return lambda start, end: lambda log_spot: _leverage(model, log_spot, (start + end) / 2)


def _leverage(model: Any, log_spot: Real, time: Scalar) -> jax.Array:
    spot, kind = jnp.exp(log_spot), cast(Any, type(model))
    if takes_time(kind, "leverage"):
        return model.leverage(spot, time=time) + jnp.zeros_like(spot)
    return model.leverage(spot, time) + jnp.zeros_like(spot)


@program(quick=True, label="the size of a leverage")
def leverage_profile(model: Any, log_spots: jax.Array, horizon: jax.Array) -> jax.Array:
    at_times = jax.vmap(lambda time: _leverage(model, log_spots, time))(horizon * SHARES)
    return jnp.sqrt(jnp.mean(at_times**2, axis=0))
