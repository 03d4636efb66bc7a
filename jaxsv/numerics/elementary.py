"""Elementary functions rewritten so that XLA vectorises them on a CPU.

`benchmarks/kernels.py` measures each against the JAX function that it replaces.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.numerics.rationals import NORMAL_QUANTILE
from jaxsv.numerics.safe import horner
from jaxsv.transforms.fusion import computed_once
from jaxsv.transforms.settings import custom_jvp

_MANTISSA_BITS = 52
# The last power of the series for atanh s. A mantissa within √2 of 1 has |s| < 0.172, where the
# next term is 2e-17 of the first.
_ATANH_DEGREE = 19


@custom_jvp
def fast_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive, finite, normal number, from its exponent bits."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    atanh = s * horner([1 / k for k in range(_ATANH_DEGREE, 0, -2)], s * s)
    return exponent.astype(jnp.int32) * math.log(2) + 2 * atanh


fast_log.defjvps(lambda tangent, _, x: tangent / x)


def _half_uniform(bits: jax.Array) -> jax.Array:
    """The lower 31 bits as a uniform on (0, 1/2), exact near zero in either precision."""
    return ((bits & np.uint32(0x7FFFFFFF)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-32


def uniform_from_bits(bits: jax.Array) -> jax.Array:
    """The middle of the cell that 32 bits pick in (0, 1)."""
    uniform = _half_uniform(bits) + 0.5 * (bits >> 31).astype(jnp.int32).astype(float)
    return jnp.minimum(uniform, 1 - float(jnp.finfo(uniform.dtype).epsneg))


def normal_from_bits(bits: jax.Array) -> jax.Array:
    """The normal quantile of `uniform_from_bits`. It reaches 6.3 deviations on either side."""
    upper = (bits >> 31).astype(bool)
    half = _half_uniform(jnp.where(upper, ~bits, bits))
    signed = computed_once(jnp.where(upper, half, -half))
    tail = jnp.abs(signed)
    return normal_quantile(tail, jnp.where(signed > 0, 1 - 2 * tail, 2 * tail - 1))


def normal_quantile(tail: jax.Array, centred: jax.Array) -> jax.Array:
    """Φ⁻¹(u), given the smaller of u and 1 − u, and 2u − 1."""
    w = -fast_log(4 * tail * (1 - tail))
    numerator, denominator = (horner(polynomial, w) for polynomial in NORMAL_QUANTILE)
    return centred * numerator / denominator
