"""The loss of a calibration, with its gradient and Gauss-Newton matrix."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.calibration.coordinates import Coordinates
from jaxsv.calibration.quotes import Quotes
from jaxsv.fields import NON_NEGATIVE, Real, as_real, require_option
from jaxsv.programs.jit import tuned_jit
from jaxsv.surface import Surface

# The weighted error in vol at which the robust loss turns from quadratic to linear.
_HUBER_SCALE = 0.01


class Evaluation(NamedTuple):
    """The objective at one point. Derivatives are in the unconstrained coordinates.

    Attributes:
        value: The loss.
        gradient: Its gradient.
        curvature: Its Gauss-Newton matrix.
        by_quote: The derivative of the gradient in each quoted vol.
        vols: The model's vol at each quote.
        parameters: The free parameters, as a vector.
        stretch: The derivative of each of them in its coordinate.
    """

    value: Real
    gradient: Real
    curvature: Real
    by_quote: Real
    vols: Real
    parameters: Real
    stretch: Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """Half the mean of the squared, weighted errors in vol, or their pseudo-Huber loss."""

    coordinates: Coordinates
    quotes: Quotes
    vols: Real
    weights: Real
    key: Real
    robust: bool = field(metadata={"static": True})

    def __call__(self, vector: Real) -> Evaluation:
        return _evaluate(*jax.tree.flatten(self), vector)

    def on_host(self) -> Callable[[np.ndarray], Evaluation]:
        """The objective as a function in NumPy, which sends the quotes to the device just once."""
        leaves, structure = jax.tree.flatten(self)
        leaves = jax.device_put(leaves)
        return lambda vector: Evaluation(*map(np.asarray, _evaluate(leaves, structure, vector)))


@functools.partial(tuned_jit, static_argnums=1)
def _evaluate(leaves: list[Any], structure: Any, vector: jax.Array) -> Evaluation:
    objective = jax.tree.unflatten(structure, leaves)
    coordinates, weights = objective.coordinates, objective.weights

    def model_vols(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        model = coordinates.with_parameters(coordinates.parameters(vector))
        vols = objective.quotes.vols(model, objective.key)
        return vols, vols

    # Forward mode: there are few parameters, and it stores nothing along the paths.
    jacobian, vols = jax.jacfwd(model_vols, has_aux=True)(vector)
    errors = vols - objective.vols
    squares = weights * errors**2
    easing = jnp.sqrt(1 + squares / _HUBER_SCALE**2) if objective.robust else jnp.ones(())
    pulls = jacobian.T * weights / easing / len(vols)
    return Evaluation(
        jnp.mean(squares / (1 + easing)),
        pulls @ errors,
        pulls @ jacobian,
        -pulls / easing**2,
        vols,
        *jax.jvp(coordinates.parameters, (vector,), (jnp.ones_like(vector),)),
    )


def quote_weights(surface: Surface, weights: Any) -> np.ndarray:
    """The weight of each quote's squared error, with a mean of one."""
    if isinstance(weights, str):
        require_option("weights", weights, ("equal", "spread"))
        weights = np.ones(len(surface)) if weights == "equal" else _spread_weights(surface)
    weights = np.asarray(as_real("weights", weights))
    NON_NEGATIVE.require("weights", weights)
    if weights.shape != (len(surface),) or not weights.any():
        raise ValueError(
            f"weights must be one number for each of {len(surface)} quotes, not all zero, "
            f"got shape {weights.shape}"
        )
    return weights / weights.mean()


def _spread_weights(surface: Surface) -> np.ndarray:
    if surface.bid is None:
        raise ValueError("weights='spread' needs bids and asks, and this surface has none")
    spread = np.asarray(surface.ask - surface.bid)
    # The floor keeps a locked or very tight market from carrying the whole fit.
    return np.maximum(spread, max(float(np.median(spread)) / 3, 1e-6)) ** -2.0
