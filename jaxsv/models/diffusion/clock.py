"""The dynamics of a diffusion whose equations read the time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.arrays import Times
from jaxsv.dynamics import Dynamics, Noise, Step


def with_clock(
    factors: Any, variance: Callable[..., jax.Array], start: jax.Array, times: Times
) -> Dynamics:
    """A step reads the equations at its middle. The state's last row is the time."""

    def step(state: jax.Array, constants: Any, noise: Noise) -> tuple[jax.Array, Step]:
        length, end = constants
        frozen = factors._replace(at=lambda x: factors.at(x, end - length / 2))
        after, taken = frozen.step(state[:-1], length, noise)
        return jnp.concatenate([after, jnp.full_like(state[-1:], end)]), taken

    def variance_then(state: jax.Array) -> jax.Array:
        return variance(state[:-1], state[-1].ravel()[0])

    constants = jnp.diff(times), times[1:]
    return Dynamics(len(start), jnp.append(start, 0.0), constants, step, variance_then)
