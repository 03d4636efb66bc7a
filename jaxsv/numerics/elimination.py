"""Small linear systems. LAPACK would need SciPy loaded, and take many of them one by one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.numerics.quotients import inverse
from jaxsv.transforms.settings import custom_jvp


def solve_linear(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    """By Gauss-Jordan elimination, without pivoting. Any further axes list separate systems."""
    size = len(matrix)

    def eliminate(rows: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        row, column = (lax.dynamic_index_in_dim(rows, index, axis) for axis in (0, 1))
        row = row * inverse(lax.dynamic_index_in_dim(row, index, 1))
        is_pivot = jnp.arange(size, dtype=index.dtype).reshape(-1, *[1] * (rows.ndim - 1)) == index
        return jnp.where(is_pivot, row, rows - column * row), None

    rows = jnp.concatenate([matrix, columns], 1)
    return lax.scan(eliminate, rows, jnp.arange(size, dtype=np.uint32))[0][:, size:]


@custom_jvp
def inverted(matrix: jax.Array) -> jax.Array:
    """The inverse, whose derivatives need no further elimination."""
    return solve_linear(matrix, jnp.broadcast_to(np.eye(len(matrix))[..., None], matrix.shape))


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left[:, :, None] * right, 1)


inverted.defjvps(lambda tangent, result, _: -_product(_product(result, tangent), result))
