"""Two payoffs on the same paths."""

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.contracts.base import Fold
from jaxsv.process import Move


def side_by_side(first: Fold, second: Fold) -> Fold:
    """A fold whose value stacks theirs on a first axis."""

    def update(state: tuple[Real, Real], move: Move) -> tuple[Real, Real]:
        return first.update(state[0], move), second.update(state[1], move)

    def value(state: tuple[Real, Real]) -> jax.Array:
        return jnp.stack(jnp.broadcast_arrays(first.value(state[0]), second.value(state[1])))

    return Fold((first.initial, second.initial), update, value)
