"""`jax.jit`, with the options that suit a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

_CPU_OPTIONS: dict[str, Any] = {
    # XLA stops at 256 bits unless told otherwise. Where a CPU has no more, this changes nothing.
    "xla_cpu_prefer_vector_width": 512,
    # Each core already has chunks of its own, and their matrices are too small to share.
    "xla_cpu_multi_thread_eigen": False,
}


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Inside another transformation it is plain `jax.jit`, since JAX takes no options there."""
    nested = jax.jit(function, **options)
    outermost = jax.jit(function, compiler_options=_CPU_OPTIONS, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (outermost if _is_outermost() and _knows_options() else nested)(*arguments)

    return call


def _is_outermost() -> bool:
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside


@functools.cache
def _knows_options() -> bool:
    """XLA's options come and go, and one that it does not know is an error."""
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.int32)).compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
