"""Small linear systems, solved inside a program."""

import jax
import jax.numpy as jnp


def solve_positive(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan on a small positive definite matrix. LAPACK would need SciPy loaded."""
    size = len(matrix)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = rows[k] / rows[k, k]
        cleared = rows - rows[:, k, None] * pivot
        return jnp.where(jnp.arange(size)[:, None] == k, pivot, cleared)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]
