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
from numpy.polynomial import legendre

from jaxsv.numerics.complex import complex_exp, cos_sin, norm

# Each pass lays this many panels, whose edges are geometric in u + _OFFSET.
_PANELS = 9
_PASSES = 48
_OFFSET = 0.4
_WIDEST = math.log(3.0)
# A wave that turns less than this over half a panel is integrated by its Taylor series.
_SLOW_WAVE = 4.0


class _Rule(NamedTuple):
    """The quadrature on [−1, 1] for one precision.

    Attributes:
        nodes: The Gauss-Legendre nodes.
        to_legendre: From values at the nodes to Legendre coefficients.
        to_moments: From those to ∫p(x) xⁿ/n! dx.
        to_ends: From those to the derivatives of p, at 1 and at −1.
        tolerance: The size below which a panel's last coefficients, or the function, are nil.
        horizon: The u beyond which 1/u is lost to rounding.
    """

    nodes: np.ndarray
    to_legendre: np.ndarray
    to_moments: np.ndarray
    to_ends: np.ndarray
    tolerance: float
    horizon: float


@functools.cache
def _rule(double: bool) -> _Rule:
    order, moments, tolerance, horizon = (24, 30, 1e-9, 1e15) if double else (14, 20, 3e-5, 1e7)
    nodes = legendre.leggauss(order)[0]
    basis = np.eye(order)
    to_moments = np.zeros((order, moments))
    for n in range(moments):
        power = legendre.poly2leg([0] * n + [1 / math.factorial(n)])[:order]
        to_moments[: len(power), n] = power * 2 / (2 * np.arange(len(power)) + 1)
    to_ends = [legendre.legval([1.0, -1.0], legendre.legder(basis, n)) for n in range(order)]
    to_legendre = np.linalg.inv(legendre.legvander(nodes, order - 1)).T
    return _Rule(nodes, to_legendre, to_moments, np.stack(to_ends, -1), tolerance, horizon)


class _Progress(NamedTuple):
    """How far each function has been integrated, and the log growth of its next panels."""

    start: jax.Array
    growth: jax.Array
    done: jax.Array
    total: jax.Array


def fourier_integral(
    exponent: Callable[[jax.Array], jax.Array],
    weight: Callable[[jax.Array], jax.Array],
    functions: int,
    owner: jax.Array,
    frequency: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Re ∫ exp(exponent(u) − iuk) weight(u) du from 0 to ∞, for several exponents and many k.

    Args:
        exponent: From real u of shape (functions, n) to complex values of real part at most 0.
        weight: A function that falls at least like 1/u, and is analytic within 1/2 of the line.
        functions: The number of exponents.
        owner: For each row of `frequency`, the index of its exponent.
        frequency: The values of k, as a matrix.

    Returns:
        The integrals, NaN where the panels ran out, and whether each row's exponent is zero
        throughout, in which case its integrals are not computed.
    """
    rule = _rule(frequency.dtype == jnp.float64)

    def advance(state: tuple[_Progress, jax.Array]) -> tuple[_Progress, jax.Array]:
        (start, growth, done, total), flat = state
        edges = (start + _OFFSET) * jnp.exp(growth * jnp.arange(_PANELS + 1)[:, None]) - _OFFSET
        edges = edges.at[0].set(start).T
        centre, half = (edges[:, 1:] + edges[:, :-1]) / 2, (edges[:, 1:] - edges[:, :-1]) / 2
        u = centre[..., None] + half[..., None] * rule.nodes
        logs = exponent(u.reshape(functions, -1)).reshape(u.shape)
        fixed = lax.stop_gradient(logs)
        turn = (fixed[..., -1].imag - fixed[..., 0].imag) / (2 * rule.nodes[-1])
        values = complex_exp(logs - 1j * (turn[..., None] * rule.nodes)) * weight(u)
        parts = jnp.stack([values.real, values.imag]) * half[..., None]
        series = jnp.matmul(parts, rule.to_legendre, precision="highest")

        # Panels count up to the first that is not resolved; the next pass starts again there.
        tail = abs(lax.stop_gradient(series[..., -2:])).sum((0, -1)) * centre
        tail = tail * jnp.sqrt(1 / (norm(weight(centre) + 0j) * (centre**2 + 0.25) ** 2))
        first_bad = jnp.where(tail > rule.tolerance, jnp.arange(_PANELS), _PANELS).min(1)
        kept = (jnp.arange(_PANELS) < first_bad[:, None]) & ~done[:, None]
        series = jnp.where(kept[..., None], series, 0.0)
        total += _integrate(
            rule, series[:, owner], centre[owner], half[owner], turn[owner], frequency
        )

        whole = first_bad == _PANELS
        end = jnp.take_along_axis(edges, first_bad[:, None], 1)[:, 0]
        flat |= (start == 0) & (norm(fixed[:, -1, -1]) == 0)
        alive = fixed[:, -1, -4:].real.max(-1) > math.log(rule.tolerance / 100)
        done |= flat | (whole & ~alive) | (end > rule.horizon)
        growth = jnp.where(whole, jnp.minimum(1.5 * growth, _WIDEST), growth / 2)
        return _Progress(jnp.where(done, start, end), growth, done, total), flat

    @jax.checkpoint
    def attempt(state: tuple[_Progress, jax.Array], _: None) -> tuple[tuple, None]:
        # A while loop has no reverse derivative. `unvmap_any` keeps this a branch under vmap.
        return lax.cond(unvmap_any(~state[0].done.all()), advance, lambda same: same, state), None

    zeros, no = jnp.zeros(functions), jnp.zeros(functions, bool)
    first = _Progress(zeros, zeros + _WIDEST, no, jnp.zeros_like(frequency))
    (last, flat), _ = lax.scan(attempt, (first, no), length=_PASSES)
    return last.total * jnp.where(last.done, 1.0, jnp.nan)[owner, None], flat[owner, None]


def _integrate(
    rule: _Rule,
    series: jax.Array,
    centre: jax.Array,
    half: jax.Array,
    turn: jax.Array,
    frequency: jax.Array,
) -> jax.Array:
    """Σ over panels of Re exp(−ik centre) ∫p(x) exp(iλx) dx, where λ = turn − k × half."""
    k = frequency[:, None, :]
    wave = turn[..., None] - k * half[..., None]
    slow = abs(wave) < _SLOW_WAVE
    near, inverse = jnp.where(slow, wave, 0.0), 1 / jnp.where(slow, _SLOW_WAVE, wave)
    moments = jnp.matmul(series, rule.to_moments, precision="highest")
    ends = jnp.einsum("crpj,jen->cerpn", series, rule.to_ends, precision="highest")
    taylor = _at_imaginary(moments, near)
    # Integration by parts ends after finitely many terms: Σ (i/λ)ⁿ p⁽ⁿ⁾(x) exp(iλx)/(iλ).
    (upper_re, lower_re), (upper_im, lower_im) = _at_imaginary(ends, inverse)
    cosine, sine = cos_sin(wave)
    real = inverse * ((upper_im - lower_im) * cosine + (upper_re + lower_re) * sine)
    imag = inverse * ((lower_re - upper_re) * cosine + (upper_im + lower_im) * sine)
    cosine, sine = cos_sin(k * centre[..., None])
    panels = jnp.where(slow, taylor[0], real) * cosine + jnp.where(slow, taylor[1], imag) * sine
    return panels.sum(1)


def _at_imaginary(coefficients: jax.Array, x: jax.Array) -> jax.Array:
    """Σ cₙ (ix)ⁿ, with n on the last axis and the real and imaginary parts on the first."""
    count = coefficients.shape[-1]
    cosine, sine = np.resize([1.0, 0, -1, 0], count), np.resize([0, 1.0, 0, -1], count)
    real, imag = coefficients
    turned = jnp.stack([real * cosine - imag * sine, real * sine + imag * cosine])
    total, *lower = jnp.split(turned, count, axis=-1)[::-1]
    for coefficient in lower:
        total = total * x + coefficient
    return total
