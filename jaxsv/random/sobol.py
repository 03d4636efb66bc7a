"""Sobol points under Owen's nested scrambling, by the hash of Burley (2020)."""

import functools
import itertools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_BITS = 32


@functools.cache
def direction_numbers(dimensions: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, bit-reversed, with shape (bit, dimension)."""
    try:
        polynomials, initial = _private_table(dimensions)
    except (OSError, KeyError):
        polynomials, initial = _public_table(dimensions)
    columns = []
    for polynomial, first in zip(polynomials.tolist(), initial.tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        numbers = first[:degree] if degree else [1] * _BITS
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * (numbers[-lag] << lag)
            numbers.append(number)
        columns.append([int(f"{m:0{bit + 1}b}"[::-1], 2) for bit, m in enumerate(numbers)])
    return np.array(columns, dtype=np.uint32).T


def _private_table(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's file, read directly: importing scipy.stats takes longer than a first price."""
    source = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        return table["poly"][:dimensions], table["vinit"][:dimensions]


def _public_table(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The same, should that file move. Joe and Kuo take the primitive polynomials in order."""
    from scipy.stats import qmc

    primitive = filter(_is_primitive, itertools.count(3, 2))
    polynomials = [1, *itertools.islice(primitive, dimensions - 1)]
    degree = polynomials[-1].bit_length() - 1
    points = qmc.Sobol(dimensions, scramble=False).random_base2(degree)
    # In Gray order, point 2^k − 1 is the kth initial number over 2^k.
    powers = 2 ** np.arange(1, degree + 1)
    return np.array(polynomials), (points[powers - 1].T * powers).astype(np.int64)


def _is_primitive(polynomial: int) -> bool:
    """Whether the powers of x run through every remainder but zero before they repeat."""
    top = 1 << (polynomial.bit_length() - 1)
    power = 1
    for order in range(1, top):
        power <<= 1
        power ^= polynomial if power & top else 0
        if power == 1:
            return order == top - 1
    return False


def sobol_bits(points: jax.Array, directions: jax.Array, seeds: jax.Array) -> jax.Array:
    """Scrambled points as 32-bit fractions, with shape (dimension, point, scramble).

    Args:
        points: Indices into the sequence.
        directions: The `direction_numbers`, with shape (dimension, bit).
        seeds: A random word for each dimension and scramble.
    """
    is_set = (points >> np.arange(_BITS, dtype=np.uint32)[:, None]) & np.uint32(1)
    terms = directions.T[:, :, None] * is_set[:, None, :]
    x = lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (0,))[:, :, None]
    # In reversed order, each of these operations lets a digit depend on earlier digits only.
    seed = seeds[:, None, :]
    x = (x ^ (x * np.uint32(0x3D20ADEA))) + seed
    x = x * ((seed >> 16) | np.uint32(1))
    x = x ^ (x * np.uint32(0x05526C56))
    return _reverse_bits(x ^ (x * np.uint32(0x53A22864)))


def _reverse_bits(x: jax.Array) -> jax.Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return jnp.bitwise_or(x >> 16, x << 16)
