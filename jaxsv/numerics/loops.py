"""A loop that stops early and still has reverse-mode derivatives."""

from collections.abc import Callable
from typing import TypeVar

import jax
from equinox.internal import unvmap_any
from jax import lax

State = TypeVar("State")


def bounded_while(
    unfinished: Callable[[State], jax.Array],
    step: Callable[[State], State],
    state: State,
    lengths: tuple[int, ...],
) -> State:
    """Repeat `step` while `unfinished`, at most the product of `lengths` times.

    Scans of these lengths are nested, so that the steps left over are skipped in blocks. Under
    `vmap` the loop runs until every member has finished: a further step must then be harmless.
    """
    if not lengths:
        return step(state)

    def block(state: State) -> State:
        return bounded_while(unfinished, step, state, lengths[1:])

    @jax.checkpoint
    def attempt(state: State, _: None) -> tuple[State, None]:
        return lax.cond(unvmap_any(unfinished(state)), block, lambda same: same, state), None

    return lax.scan(attempt, state, length=lengths[0])[0]
