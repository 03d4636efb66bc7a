"""Fourier integrals over the half line, at many frequencies at once, by Filon's method.

The line is cut into panels that grow geometrically. On each, the integrand's own oscillation is
divided out, the rest is interpolated at Gauss-Legendre nodes, and the polynomial is integrated
against the wave exactly. The nodes therefore do not depend on the frequencies, which share them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev, legendre

from jaxsv.numerics.complex import complex_exp, cos_sin

# A panel that starts at u is at most _STRETCH × (u + _OFFSET) wide.
_STRETCH = 2.0
_OFFSET = 0.4
# Jumps of nearly one size make a function vanish and come back, so the integral ends only once a
# panel that stretches this far has found nothing.
_SCOUT = 8.0
_MOST_ATTEMPTS = 4096
# The error of a phase, in units of its size times the precision's epsilon.
_PHASE_ROUNDINGS = 16
# A wave that turns less than this over half a panel is integrated by a power series.
_SLOW_WAVE = 6.0


class _Rule(NamedTuple):
    """The quadrature on [−1, 1] for one precision.

    Attributes:
        nodes: The Gauss-Legendre nodes.
        to_legendre: From values at the nodes to Legendre coefficients.
        to_powers: From those, real parts first, to the six polynomials of `_against_wave`.
        tolerance: The size at which a panel's last coefficients no longer matter.
        blur: The integrand is tapered by exp(−(blur × u)²/2), which blurs k by this much. One
            that never decays would otherwise be cut off, and its derivatives in k with it.
    """

    nodes: np.ndarray
    to_legendre: np.ndarray
    to_powers: np.ndarray
    tolerance: float
    blur: float


@functools.cache
def _rule(double: bool) -> _Rule:
    order, tolerance, blur = (28, 2e-11, 1e-11) if double else (18, 1e-5, 1e-6)
    nodes = legendre.leggauss(order)[0]
    to_legendre = np.linalg.inv(legendre.legvander(nodes, order - 1)).T
    tables = np.array([_wave_integral(degree, order) for degree in range(order)])
    tables = np.concatenate([tables, 1j * tables])
    to_powers = np.stack([tables.real, tables.imag], 2).reshape(2 * order, -1)
    return _Rule(nodes, to_legendre, to_powers, tolerance, blur)


def _wave_integral(degree: int, terms: int) -> np.ndarray:
    """∫P(x) exp(iλx) dx for a Legendre polynomial P, as three rows of coefficients.

    The first row is a power series in λ/_SLOW_WAVE, economised on [−1, 1]. The others are
    polynomials A and B in 1/λ, from integrating by parts: the integral is (A cos λ + B sin λ)/λ.
    """
    taylor = np.zeros(degree + 2 * terms)
    term = 2 * _SLOW_WAVE**degree / math.prod(range(1, 2 * degree + 2, 2))
    for n in range(terms):
        taylor[degree + 2 * n] = term
        term *= -(_SLOW_WAVE**2) / (2 * (n + 1) * (2 * degree + 2 * n + 3))
    series = chebyshev.cheb2poly(chebyshev.poly2cheb(taylor)[:terms])
    orders = np.arange(terms)
    # The derivatives of P at 1, times iⁿ, and likewise at −1.
    at_one = [math.comb(degree + n, n) * math.perm(degree, n) / 2**n for n in range(terms)]
    upper = 1j**orders * np.array(at_one)
    lower = upper * (-1.0) ** (degree + orders)
    slow = 1j**degree * np.pad(series, (0, terms - len(series)))
    return np.stack([slow, -1j * (upper - lower), upper + lower])


class _Progress(NamedTuple):
    """Where each function's next panel starts, how far it stretches, and the sums so far."""

    attempts: jax.Array
    start: jax.Array
    stretch: jax.Array
    done: jax.Array
    flat: jax.Array
    total: jax.Array


def fourier_integral(
    exponent: Callable[[jax.Array], jax.Array],
    weight: Callable[[jax.Array], jax.Array],
    functions: int,
    owner: jax.Array | slice,
    frequency: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Re ∫ exp(exponent(u) − iuk) weight(u) du from 0 to ∞, for several exponents and many k.

    It has forward-mode derivatives only.

    Args:
        exponent: From real u of shape (functions, n) to complex values of real part at most 0.
        weight: A function that falls at least like 1/u, and is analytic within 1/2 of the line.
        functions: The number of exponents.
        owner: For each row of `frequency`, the index of its exponent.
        frequency: The values of k, as a matrix.

    Returns:
        The integrals, NaN where the attempts ran out, and whether each row's exponent is zero
        throughout, in which case its integrals are not computed.
    """
    rule = _rule(frequency.dtype == jnp.float64)
    matmul = functools.partial(jnp.matmul, precision="highest")

    def add_panel(progress: _Progress) -> _Progress:
        attempts, start, stretch, done, _, total = progress
        half = stretch * (start + _OFFSET) / 2
        centre = start + half
        u = centre + half * rule.nodes
        # The branch is always taken. Without it XLA copies the exponent into each of its readers.
        logs = lax.cond(unvmap_any(~done.all()), exponent, lambda u: 0j * u, u)
        flat = logs[:, -1:] == 0
        logs -= (rule.blur * u) ** 2 / 2
        left, right = lax.stop_gradient((logs[:, :1], logs[:, -1:]))
        turn = (right.imag - left.imag) / (2 * rule.nodes[-1])
        values = complex_exp(logs - 1j * (turn * rule.nodes)) * (weight(u) * half)
        real, imag = matmul(values.real, rule.to_legendre), matmul(values.imag, rule.to_legendre)

        # A panel is tried again, narrower, if its last coefficients are more than rounding.
        tail = sum(abs(part[:, n, None]) for part in (real, imag) for n in (-2, -1))
        rounding = _PHASE_ROUNDINGS * jnp.finfo(u.dtype).eps * abs(right.imag) * jnp.exp(left.real)
        rough = tail > (rule.tolerance + rounding) * abs(weight(centre)) * (centre + 1)
        alive, scouting = logs.real > math.log(rule.tolerance / 100), stretch == _SCOUT
        rough = jnp.where(scouting, alive.any(1, keepdims=True), rough)
        series = jnp.where(rough | done, 0.0, jnp.concatenate([real, imag], 1))
        powers = matmul(series, rule.to_powers).reshape(functions, 6, -1)
        real, imag = _against_wave(powers[owner], turn[owner] - frequency * half[owner])
        cosine, sine = cos_sin(frequency * centre[owner])

        done |= flat | (scouting & ~rough)
        grown = jnp.where(alive[:, -1:], jnp.minimum(1.3 * stretch, _STRETCH), _SCOUT)
        resized = jnp.where(rough, jnp.minimum(stretch, _STRETCH) / 2, grown)
        start = jnp.where(rough | done, start, centre + half)
        total += real * cosine + imag * sine
        return _Progress(attempts + 1, start, jnp.where(done, stretch, resized), done, flat, total)

    def unfinished(progress: _Progress) -> jax.Array:
        return ~progress.done.all() & (progress.attempts < _MOST_ATTEMPTS)

    zero, no = jnp.zeros((functions, 1)), jnp.zeros((functions, 1), bool)
    first = _Progress(jnp.array(0), zero, zero + _STRETCH, no, no, jnp.zeros_like(frequency))
    last = lax.while_loop(unfinished, add_panel, first)
    return last.total * jnp.where(last.done, 1.0, jnp.nan)[owner], last.flat[owner]


def _against_wave(powers: jax.Array, wave: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The real and imaginary parts of ∫p(x) exp(iλx) dx, from the rows of `_wave_integral`."""
    slow = abs(wave) < _SLOW_WAVE
    inverse = 1 / jnp.where(slow, _SLOW_WAVE, wave)
    total = _polynomials(powers, jnp.where(slow, wave / _SLOW_WAVE, inverse)[:, None])
    cosine, sine = cos_sin(wave)
    real, imag = (
        jnp.where(slow, total[:, n], inverse * (total[:, 2 + n] * cosine + total[:, 4 + n] * sine))
        for n in (0, 1)
    )
    return real, imag


@jax.custom_jvp
def _polynomials(powers: jax.Array, x: jax.Array) -> jax.Array:
    """Horner's rule along the last axis of `powers`, which has the lowest first."""
    total, *lower = jnp.split(powers, powers.shape[-1], axis=-1)[::-1]
    for coefficient in lower:
        total = total * x + coefficient
    return total


@functools.partial(_polynomials.defjvp, symbolic_zeros=True)
def _polynomials_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # XLA does not vectorise the interleaved recurrences that autodiff would give.
    (powers, x), (powers_change, x_change) = primals, tangents
    value = _polynomials(powers, x)
    change = jnp.zeros_like(value)
    if not isinstance(powers_change, SymbolicZero):
        change += _polynomials(powers_change, x)
    if not isinstance(x_change, SymbolicZero):
        change += _polynomials(powers[..., 1:] * np.arange(1, powers.shape[-1]), x) * x_change
    return value, change
