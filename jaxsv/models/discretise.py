"""A model under a scheme, with the safeguards that every simulation needs."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.arrays import Times
from jaxsv.capabilities import has
from jaxsv.dynamics import MAX_CORRELATION, Dynamics, Noise, Step
from jaxsv.fields import declared_correlations
from jaxsv.models.capabilities import UnweightedPaths
from jaxsv.schemes.base import Scheme
from jaxsv.transforms.derivative_rules import forbid_gradient


def discretise(
    model: Any, times: Times, scheme: Scheme | None, *, unweighted: bool = False
) -> Dynamics:
    """The dynamics of a `ConditionallyLognormal` model, safe to differentiate twice.

    Args:
        model: The model.
        times: The grid.
        scheme: The scheme, or None for the model's own.
        unweighted: Whether to ask for paths that all have a weight of 1.
    """
    if not model.has_pathwise_gradient(scheme):
        model, times = forbid_gradient(
            (model, times),
            f"the {type(scheme).__name__} scheme has no sound derivative in the parameters of "
            f"{type(model).__name__} or in time: leave `scheme` out to use the model's default",
        )
    # Where a parameter is the spot's correlation, limiting it costs nothing in the path loop.
    limited = {name: _limited(model.numbers(name)) for name in declared_correlations(model)}
    model = model.with_numbers(**limited)
    build = model.path_dynamics if unweighted and has(model, UnweightedPaths) else model.dynamics
    dynamics = build(times, scheme)
    if dynamics.noises and not limited:
        dynamics = _with_own_noise(dynamics)
    return _with_inert_padding(dynamics, times)


def _limited(correlation: jax.Array) -> jax.Array:
    """A correlation of ±1 moved just inside, with its derivative kept."""
    inside = jnp.clip(correlation, -MAX_CORRELATION, MAX_CORRELATION)
    return correlation + jax.lax.stop_gradient(inside - correlation)


def _with_own_noise(dynamics: Dynamics) -> Dynamics:
    def step(state: Any, constants: Any, noise: Noise) -> tuple[Any, Step]:
        state, taken = dynamics.step(state, constants, noise)
        return state, taken.with_own_noise()

    return dynamics._replace(step=step, mean_variance=dynamics.mean_variance)


def _with_inert_padding(dynamics: Dynamics, times: Times) -> Dynamics:
    """The dynamics with no derivative through the steps of length zero that pad a grid.

    Noise grows as the root of a step, so one of no length has an enormous slope in both its ends.
    In reverse mode the two would cancel, and take the derivative in the last time with them.
    """
    is_live = times[1:] > times[:-1]

    def hold(x: jax.Array) -> jax.Array:
        return jnp.where(is_live.reshape(-1, *[1] * (x.ndim - 1)), x, jax.lax.stop_gradient(x))

    return Dynamics(**dynamics._asdict() | {"constants": jax.tree.map(hold, dynamics.constants)})
