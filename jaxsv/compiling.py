"""`jax.jit`, with the widest vectors that a CPU has."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

# XLA stops at 256 bits unless told otherwise. Where a CPU has no more, this changes nothing.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def wide_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Inside another transformation it is plain `jax.jit`, since JAX takes no options there."""
    nested = jax.jit(function, **options)
    outermost = jax.jit(function, compiler_options=_WIDE_VECTORS, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (outermost if _is_outermost() and _knows_wide_vectors() else nested)(*arguments)

    return call


def _is_outermost() -> bool:
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside


@functools.cache
def _knows_wide_vectors() -> bool:
    """XLA's options come and go, and one that it does not know is an error."""
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.int32)).compile(_WIDE_VECTORS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
