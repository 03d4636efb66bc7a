"""Elementary functions rewritten so that XLA vectorises them on a CPU.

`benchmarks/kernels.py` measures each against the JAX function that it replaces.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxsv.numerics.safe import horner


def fit_polynomial(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int
) -> Callable[[jax.Array], jax.Array]:
    """The Chebyshev interpolant of a NumPy function on [low, high], as a JAX function."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    coefficients = np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]
    offset, scale = map(float, series.mapparms())
    return lambda x: horner(coefficients, x * scale + offset)


@jax.custom_jvp
def fast_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive, finite, normal number, from its exponent bits."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    atanh = s * horner([1 / k for k in range(19, 0, -2)], s * s)
    return exponent.astype(jnp.int32) * math.log(2) + 2 * atanh


fast_log.defjvps(lambda tangent, _, x: tangent / x)


def _half_uniform(bits: jax.Array) -> jax.Array:
    """The lower 31 bits as a uniform on (0, 1/2), exact near zero in either precision."""
    return ((bits & np.uint32(0x7FFFFFFF)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-32


def uniform_from_bits(bits: jax.Array) -> jax.Array:
    """The middle of the cell that 32 bits pick in (0, 1)."""
    uniform = _half_uniform(bits) + 0.5 * (bits >> 31).astype(jnp.int32).astype(float)
    return jnp.minimum(uniform, 1 - float(jnp.finfo(uniform.dtype).epsneg))


@functools.cache
def _quantile_ratio() -> Callable[[jax.Array], jax.Array]:
    """The normal quantile over (2u − 1), which is smooth in t = √(2 − log 4u(1 − u))."""

    def ratio(t: np.ndarray) -> np.ndarray:
        centred = np.sqrt(-np.expm1(2 - t * t))
        return -special.ndtri(np.exp(2 - t * t) / (2 + 2 * centred)) / centred

    return fit_polynomial(ratio, math.sqrt(2), math.sqrt(2 + 31 * math.log(2)) + 1e-6, 20)


def normal_from_bits(bits: jax.Array) -> jax.Array:
    """The normal quantile of `uniform_from_bits`. It reaches 6.3 deviations on either side."""
    upper = (bits >> 31).astype(bool)
    tail = _half_uniform(jnp.where(upper, ~bits, bits))
    size = (1 - 2 * tail) * _quantile_ratio()(jnp.sqrt(2 - fast_log(4 * tail * (1 - tail))))
    return jnp.where(upper, size, -size)
