"""Ways to put a right derivative, or an error, in the place of a wrong one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxsv.transforms.settings import custom_jvp


def forbid_gradient(tree: Any, message: str) -> Any:
    """The pytree itself, which raises a ValueError if anything is differentiated through it."""
    return jax.tree.map(functools.partial(_forbidden, message), tree)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _forbidden(message: str, x: jax.Array) -> jax.Array:
    return x


@_forbidden.defjvp
def _raise(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


def forbid_second_derivative(tree: Any, message: str) -> Any:
    """The pytree itself, which raises a ValueError if it is differentiated through twice."""
    return jax.tree.map(functools.partial(_once, message), tree)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _once(message: str, x: jax.Array) -> jax.Array:
    return x


@_once.defjvp
def _forbid_more(message: str, primals: Any, tangents: Any) -> Any:
    return _forbidden(message, primals[0]), tangents[0]


def with_derivative_of(plain: Callable[..., Any], smooth: Callable[..., Any]) -> Callable[..., Any]:
    """A function with the value of `plain` and the derivatives of `smooth`.

    Both return one pytree of float arrays, and neither may close over a traced value.
    """
    function = custom_jvp(plain)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return function(*primals), sparse_jvp(smooth, primals, tangents)[1]

    function.defjvp(rule, symbolic_zeros=True)
    return function


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moved = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def of_moved(values: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [values.get(i, x) for i, x in enumerate(leaves)])
        )

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))
