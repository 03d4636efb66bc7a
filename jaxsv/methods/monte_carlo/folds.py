"""Two payoffs on the same paths."""

import jax.numpy as jnp

from jaxsv.contracts.base import Fold


def side_by_side(first: Fold, second: Fold) -> Fold:
    """A fold whose value stacks theirs on a first axis."""
    return first.joined(second, lambda *values: jnp.stack(jnp.broadcast_arrays(*values)))
