"""Complex functions built from real arithmetic, which XLA vectorises on a CPU.

XLA's own call the C library once an element. These are for finite arguments of moderate size, and
are accurate to a few roundings of the modulus of the result.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import horner
from jaxsv.transforms.settings import custom_jvp

# The last power of the squared half angle, by precision. At π/2 the next term is 2e-17, or 6e-9.
_LAST_POWER_64, _LAST_POWER_32 = 10, 6
# Subtracting 1 from exp loses two bits at this size, where the series is good to 1e-17.
_EXPM1_BELOW, _EXPM1_TERMS = 0.25, 12
# Within this squared modulus |1 + z| is at least a half, so the correction divides safely.
_LOG1P_BELOW = 0.25
# The last power of the arctangent's series. At π/16 the next term is 2e-17 of the first.
_ATAN_DEGREE = 21


def norm(z: jax.Array) -> jax.Array:
    """The squared modulus."""
    return z.real * z.real + z.imag * z.imag


def _half_angle(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine of half the angle, up to a common sign."""
    turns = angle * (0.5 / math.pi)
    half = math.pi * (turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN))
    powers = range(_LAST_POWER_64 if angle.dtype == jnp.float64 else _LAST_POWER_32, -1, -1)
    cosine = horner([1 / math.factorial(2 * n) for n in powers], -half * half)
    return cosine, half * horner([1 / math.factorial(2 * n + 1) for n in powers], -half * half)


@custom_jvp
def cos_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine of a real angle, with the error of one rounding of the angle."""
    cosine, sine = _half_angle(angle)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[tuple, tuple]:
    cosine, sine = cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])


@custom_jvp
def reciprocal(z: jax.Array) -> jax.Array:
    scale = 1 / norm(z)
    return lax.complex(z.real * scale, -z.imag * scale)


reciprocal.defjvps(lambda tangent, result, _: -tangent * (result * result))


@custom_jvp
def complex_sqrt(z: jax.Array) -> jax.Array:
    """The principal root of a number other than zero."""
    larger = jnp.sqrt(0.5 * (jnp.sqrt(norm(z)) + abs(z.real)))
    smaller = 0.5 * z.imag / larger
    right = z.real >= 0
    return lax.complex(
        jnp.where(right, larger, abs(smaller)),
        jnp.where(right, smaller, jnp.where(z.imag < 0, -larger, larger)),
    )


complex_sqrt.defjvps(lambda tangent, result, _: tangent * (0.5 * reciprocal(result)))


@custom_jvp
def complex_exp(z: jax.Array) -> jax.Array:
    modulus = jnp.exp(z.real)
    cosine, sine = cos_sin(z.imag)
    return lax.complex(modulus * cosine, modulus * sine)


complex_exp.defjvps(lambda tangent, result, _: tangent * result)


@custom_jvp
def complex_expm1(z: jax.Array) -> jax.Array:
    """exp(z) − 1, accurate near zero."""
    modulus = jnp.exp(z.real)
    cosine, sine = _half_angle(z.imag)
    series = z.real * horner([1 / math.factorial(n) for n in range(_EXPM1_TERMS, 0, -1)], z.real)
    growth = jnp.where(abs(z.real) < _EXPM1_BELOW, series, modulus - 1)
    return lax.complex(growth - 2 * modulus * sine * sine, 2 * modulus * sine * cosine)


complex_expm1.defjvps(lambda tangent, result, _: tangent * (result + 1))


@custom_jvp
def complex_log1p(z: jax.Array) -> jax.Array:
    """The principal log(1 + z), accurate near zero."""
    x, y = 1 + z.real, z.imag
    square = x * x + y * y
    # Near zero, put back what rounding took from the squared modulus.
    lost = jnp.where(norm(z) < _LOG1P_BELOW, z.real * (2 + z.real) + y * y - (square - 1), 0.0)
    return lax.complex(0.5 * (fast_log(square) + lost / square), _angle(x, y))


complex_log1p.defjvps(lambda tangent, _, z: tangent * reciprocal(1 + z))


def _angle(x: jax.Array, y: jax.Array) -> jax.Array:
    """atan2(y, x). The angle, taken in the right half plane, is halved thrice for a series."""
    run = abs(x) + jnp.sqrt(x * x + y * y)
    run = run + jnp.sqrt(run * run + y * y)
    tangent = y / (run + jnp.sqrt(run * run + y * y))
    angle = 8 * tangent * horner([1 / n for n in range(_ATAN_DEGREE, 0, -2)], -tangent * tangent)
    return jnp.where(x >= 0, angle, jnp.where(y < 0, -math.pi, math.pi) - angle)
