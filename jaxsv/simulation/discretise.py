"""A model under a scheme, with the checks that the pair needs."""

import jax
import jax.numpy as jnp

from jaxsv.dynamics import Dynamics
from jaxsv.fields import Domain
from jaxsv.models.base import Model
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.grid import Grid
from jaxsv.transforms.derivative_rules import forbid_gradient

_CORRELATION = Domain(-1.0, 1.0)
_MAX_CORRELATION = 0.9999


def scheme_refusal(model: Model, scheme: Scheme | None) -> str | None:
    """Why the scheme cannot step the model, or None if it can."""
    if scheme is None or isinstance(scheme, model.schemes):
        return None
    others = "".join(f", or use {kind.__name__}" for kind in model.schemes)
    return f"{type(scheme).__name__} is no scheme for {type(model).__name__}: leave it out{others}"


def discretise(
    model: Model, grid: Grid, times: jax.Array, scheme: Scheme | None, *, true_law: bool = False
) -> Dynamics:
    """The model's dynamics, which refuse a derivative that the scheme would get wrong."""
    if not model.has_pathwise_gradient(scheme):
        model, times = forbid_gradient(
            (model, times),
            f"the {type(scheme).__name__} scheme has no sound derivative in the parameters of "
            f"{type(model).__name__} or in time: leave `scheme` out to use the model's default",
        )
    model = _off_the_edge(model)
    dynamics = model.path_dynamics(times, scheme) if true_law else model.dynamics(times, scheme)
    return _with_inert_padding(dynamics, grid)


def _off_the_edge(model: Model) -> Model:
    """The model with any correlation of ±1 moved just inside, and its derivatives kept.

    Without noise of its own the spot cannot smooth a kink, and gamma would come out as zero.
    """
    names = [name for name, domain in model.domains().items() if domain == _CORRELATION]
    values = {name: model.numbers(name) for name in names}
    moved = {
        name: rho + jax.lax.stop_gradient(jnp.clip(rho, -_MAX_CORRELATION, _MAX_CORRELATION) - rho)
        for name, rho in values.items()
    }
    return model.with_numbers(**moved)


def _with_inert_padding(dynamics: Dynamics, grid: Grid) -> Dynamics:
    """The dynamics with no derivative through the steps that pad the grid.

    Noise grows as the root of a step, so one of no length has an enormous slope in both its ends.
    In reverse mode the two would cancel, and take the derivative in the last time with them.
    """
    is_live = jnp.arange(grid.steps) < grid.live

    def hold(x: jax.Array) -> jax.Array:
        return jnp.where(is_live.reshape(-1, *[1] * (x.ndim - 1)), x, jax.lax.stop_gradient(x))

    return dynamics._replace(constants=jax.tree.map(hold, dynamics.constants))
