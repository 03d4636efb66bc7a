"""A barrier against XLA's habit, on a CPU, of repeating a computation in each of its readers."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsv.arrays import Real
from jaxsv.transforms.settings import custom_jvp


def computed_once(x: Real) -> jax.Array:
    """x itself, stored in memory, and its tangents and cotangents likewise."""
    return _stored.bind(x)


@custom_jvp
def tangents_once(x: jax.Array) -> jax.Array:
    """x itself, which is `computed_once` only where it is differentiated."""
    return x


tangents_once.defjvp(lambda primals, tangents: (computed_once(*primals), computed_once(*tangents)))


def _barrier(x: jax.Array) -> jax.Array:
    # JAX 0.10 drops the barrier before it fuses, but it never repeats a division.
    return jax.lax.optimization_barrier(x / jnp.where(x == x, 1.0, 2.0).astype(x.dtype))


_stored = Primitive("computed_once")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [computed_once(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_barrier, multiple_results=False), "cpu")
