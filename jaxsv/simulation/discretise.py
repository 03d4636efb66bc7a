"""A model under a scheme, with the checks that the pair needs."""

import jax

from jaxsv.dynamics import Dynamics
from jaxsv.models.base import Model
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.gradients import forbid_gradient


def scheme_refusal(model: Model, scheme: Scheme | None) -> str | None:
    """Why the scheme cannot step the model, or None if it can."""
    if scheme is None or isinstance(scheme, model.schemes):
        return None
    others = "".join(f", or use {kind.__name__}" for kind in model.schemes)
    return f"{type(scheme).__name__} is no scheme for {type(model).__name__}: leave it out{others}"


def discretise(model: Model, times: jax.Array, scheme: Scheme | None) -> Dynamics:
    """The model's dynamics, which refuse a derivative that the scheme would get wrong."""
    if not model.has_pathwise_gradient(scheme):
        model, times = forbid_gradient(
            (model, times),
            f"the {type(scheme).__name__} scheme has no sound derivative in the parameters of "
            f"{type(model).__name__} or in time: leave `scheme` out to use the model's default",
        )
    return model.dynamics(times, scheme)
