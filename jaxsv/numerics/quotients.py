"""Quotients and roots whose derivatives, of any order, divide just once.

XLA on a CPU gives each division a kernel of its own, which takes as long to compile as a hundred
multiplications. JAX's own rules add two or three divisions for each order of derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsv.arrays import Real
from jaxsv.transforms.settings import custom_jvp


@custom_jvp
def inverse(x: Real) -> jax.Array:
    return 1 / jnp.asarray(x)


inverse.defjvps(lambda tangent, result, _: -tangent * (result * result))


@custom_jvp
def root(x: Real) -> jax.Array:
    return jnp.sqrt(x)


root.defjvps(lambda tangent, result, _: tangent * (0.5 * inverse(result)))


@custom_jvp
def quotient(numerator: Real, denominator: Real) -> jax.Array:
    return jnp.divide(numerator, denominator)


def _quotient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result = quotient(*primals)
    of_numerator, of_denominator = tangents
    change = jnp.zeros_like(result)
    if type(of_numerator) is not SymbolicZero:
        change += of_numerator
    if type(of_denominator) is not SymbolicZero:
        change -= result * of_denominator
    return result, change * inverse(primals[1])


quotient.defjvp(_quotient_jvp, symbolic_zeros=True)
