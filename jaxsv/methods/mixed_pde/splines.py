"""Quintic splines on the nodes 0, 1, ..., n − 1, held as B-spline coefficients."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.numerics.safe import horner
from jaxsv.programs.memory import require_memory
from jaxsv.transforms.fusion import computed_once

# Each step interpolates again, so the errors add up. A quintic's are of sixth order in the cell,
# and its gamma of fourth, for six coefficients a reading against a cubic's four.
DEGREE = 5
# The samples in each cell from which a payoff is projected. A kink is blurred over the gap between
# two, so they are many; the projection is made once, and not for each path.
SAMPLES = 128
# The inverse decays geometrically from its diagonal. Entries below the rounding of float64 are
# set to zero, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-18
# Inverting these matrices, and keeping them, takes about eight of their size in float64.
_BYTES_AN_ENTRY = 64
# This share of the nodes errs 30 times as much a step, and on a quarter of the steps seven times in
# all. That is more than the steps' own factor of four, since a rough mesh falls short of its order.
_COARSE_SHARE = 0.56


def _pieces() -> list[np.ndarray]:
    """The polynomials, on a cell, of the B-splines that do not vanish there."""
    powers = [np.poly1d([1.0, shift]) ** DEGREE for shift in range(DEGREE + 1)]
    return [
        np.sum(
            [
                (-1) ** j * math.comb(DEGREE + 1, j) * powers[last - j].coeffs
                for j in range(last + 1)
            ],
            axis=0,
        )
        / math.factorial(DEGREE)
        for last in range(DEGREE, -1, -1)
    ]


_PIECES = _pieces()


def _basis(within: np.ndarray) -> np.ndarray:
    return np.stack([np.polyval(piece, within) for piece in _PIECES], axis=-1)


@functools.cache
def interpolation(nodes: int) -> np.ndarray:
    """From values to coefficients, with no knot at the nodes next to either end."""
    size, spare = nodes + DEGREE - 1, DEGREE // 2
    require_memory(
        f"a grid of {nodes:,} nodes", _BYTES_AN_ENTRY * size**2, "ask for a smaller `grid`"
    )
    at_node = _basis(np.zeros(()))[:-1]
    not_a_knot = [(-1) ** j * math.comb(DEGREE + 1, j) for j in range(DEGREE + 2)]
    system = np.zeros((size, size))
    for node in range(nodes):
        system[node, node : node + DEGREE] = at_node
    for j in range(spare):
        system[nodes + j, j : j + DEGREE + 2] = not_a_knot
        system[nodes + spare + j, size - j - DEGREE - 2 : size - j] = not_a_knot
    inverse = np.linalg.inv(system)[:, :nodes]
    return np.where(abs(inverse) < _NEGLIGIBLE, 0.0, inverse)


@functools.cache
def coarse_interpolation(nodes: int) -> np.ndarray:
    """As `interpolation`, by way of a spline on fewer nodes, and so with the error of that mesh."""
    fewer = max(round(_COARSE_SHARE * nodes), DEGREE + 2)
    return interpolation(nodes) @ _resampling(fewer, nodes) @ _resampling(nodes, fewer)


def _resampling(nodes: int, others: int) -> np.ndarray:
    """From values at the nodes to their spline's at other even nodes between the same ends."""
    places = np.linspace(0, nodes - 1, others)
    cells = np.minimum(places.astype(int), nodes - 2)
    windows = interpolation(nodes)[cells[:, None] + np.arange(DEGREE + 1)]
    return np.einsum("oj,ojn->on", _basis(places - cells), windows)


def interpolate(values: jax.Array, matrix: jax.Array) -> jax.Array:
    """From values of shape (node, path) to coefficients of shape (path, coefficient)."""
    return jnp.einsum("np,cn->pc", values, matrix, precision="highest")


def evaluate(coefficients: jax.Array, places: jax.Array) -> jax.Array:
    """Each path's spline at its own places, of shape (..., place, path), between the end nodes."""
    paths, size = coefficients.shape
    cell = jnp.clip(jnp.floor(places), 0, size - DEGREE - 1)
    within = places - cell
    first = cell.astype(jnp.int32) + size * jnp.arange(paths, dtype=jnp.int32)
    # One gather of whole windows, kept apart from the arithmetic, is twice as quick on a CPU.
    axes = lax.GatherDimensionNumbers((first.ndim,), (), (0,))
    windows = lax.gather(
        coefficients.ravel(), first[..., None], axes, (DEGREE + 1,), mode="promise_in_bounds"
    )
    windows = computed_once(windows)
    terms = [horner(piece, within) * windows[..., j] for j, piece in enumerate(_PIECES)]
    return sum(terms[1:], terms[0])


def sample_places(nodes: int) -> jax.Array:
    """The places at which `project` needs a function."""
    return (jnp.arange((nodes - 1) * SAMPLES) + 0.5) / SAMPLES


def sample_lines(values: jax.Array) -> jax.Array:
    """The broken line through values at the nodes, at the `sample_places`."""
    within = (np.arange(SAMPLES) + 0.5) / SAMPLES
    return (values[:-1, None] + jnp.diff(values)[:, None] * within).ravel()


@functools.cache
def _projection(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    basis = _basis((np.arange(SAMPLES) + 0.5) / SAMPLES)
    gram = np.zeros((nodes + DEGREE - 1,) * 2)
    for cell in range(nodes - 1):
        gram[cell : cell + DEGREE + 1, cell : cell + DEGREE + 1] += basis.T @ basis
    # Among the splines of `interpolate`, since the outermost B-splines alone are ill determined.
    span = interpolation(nodes)
    return basis, span @ np.linalg.solve(span.T @ gram @ span, span.T)


def project(samples: jax.Array) -> jax.Array:
    """The spline nearest to a function in least squares.

    Unlike an interpolant it keeps the function's moments, wherever a kink or a jump falls.
    """
    cells = samples.reshape(-1, SAMPLES)
    basis, solve = _projection(len(cells) + 1)
    moments = jnp.matmul(cells, basis, precision="highest")
    summed = sum(jnp.pad(moments[:, j], (j, DEGREE - j)) for j in range(DEGREE + 1))
    return jnp.matmul(solve, summed, precision="highest")
