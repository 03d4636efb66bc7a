"""Reverse-mode derivatives for an elementwise function that has only forward-mode ones."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def through_forward_mode(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Differentiate `function(shared, local)` by its partial derivatives, to any order.

    A `while_loop` inside it then works under `jax.grad`, stores nothing, and is compiled once.
    Each number in `shared` that is differentiated costs one direction of forward mode. So does
    each whole array in `local`, since an element of the results may depend on only its own.

    Args:
        function: From two pytrees to a pytree of float arrays, against which the arrays of `local`
            broadcast. It must not close over traced values.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        shared_count = len(jax.tree.leaves(primals[0]))
        moving = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        shapes = {i: tangent.shape if i < shared_count else () for i, tangent in moving.items()}
        amounts = [
            amount
            for index, tangent in moving.items()
            for amount in (tangent.ravel() if shapes[index] else [tangent])
        ]
        count = len(amounts)

        def with_partials(*arguments: Any) -> tuple[Any, Any]:
            leaves, structure = jax.tree.flatten(arguments)

            def shifted(shifts: jax.Array) -> Any:
                moved, start = list(leaves), 0
                for index, shape in shapes.items():
                    size = math.prod(shape)
                    moved[index] = leaves[index] + shifts[start : start + size].reshape(shape)
                    start += size
                return function(*jax.tree.unflatten(structure, moved))

            def along(direction: jax.Array) -> tuple[Any, Any]:
                return jax.jvp(shifted, (jnp.zeros(count),), (direction,))

            return jax.vmap(along, out_axes=(None, 0))(jnp.eye(count))

        def combine(partials: jax.Array) -> Any:
            return sum(partial * amount for partial, amount in zip(partials, amounts, strict=True))

        results, partials = through_forward_mode(with_partials)(*primals)
        return results, jax.tree.map(combine, partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
