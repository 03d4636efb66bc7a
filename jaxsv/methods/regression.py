"""Control variates by least squares, from running sums."""

import jax
import jax.numpy as jnp

from jaxsv.simulation.chunks import Layout

_RIDGE = {"float64": 1e-7, "float32": 1e-4}


def regression_sums(
    values: jax.Array, controls: jax.Array, layout: Layout
) -> tuple[jax.Array, ...]:
    """What `regress` needs of a chunk's values (option, path) and controls (control, path)."""
    both = jnp.concatenate([controls, jnp.broadcast_to(values, (len(values), layout.width))])
    return layout.by_replicate(both), both @ both[: len(controls)].T / layout.width


def regress(sums: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """The replicates (replicate, option) before and after the controls' correction.

    Args:
        sums: The mean of `regression_sums` over the chunks.
    """
    means, products = sums
    count = products.shape[1]
    controls, plain = means[:, :count], means[:, count:]
    covariance = products[count:] - jnp.outer(plain.mean(axis=0), controls.mean(axis=0))
    return plain, plain - (covariance @ control_loadings(controls.T, products[:count])).T


def control_loadings(means: jax.Array, products: jax.Array) -> jax.Array:
    """What to multiply a sample's covariance with the controls by, to get its correction.

    Args:
        means: Each replicate's mean of controls whose expectation is zero: (..., control,
            replicate). The result has the same shape.
        products: The mean of their outer product over all paths: (..., control, control).
    """
    pooled = means.mean(axis=-1, keepdims=True)
    covariance = products - pooled * jnp.swapaxes(pooled, -1, -2)
    # Controls are of order one, so a constant ridge switches off those that hardly vary.
    ridge = _RIDGE[products.dtype.name] * (1 + products)
    return _solve(covariance + jnp.eye(means.shape[-2]) * ridge, means)


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan on small positive definite matrices. LAPACK would need SciPy loaded."""
    size = matrix.shape[-1]

    def eliminate(rows: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        pivot = rows[..., k, None, :] / rows[..., k, k, None, None]
        cleared = rows - rows[..., :, k, None] * pivot
        return jnp.where(jnp.arange(size)[:, None] == k, pivot, cleared), None

    rows, _ = jax.lax.scan(eliminate, jnp.concatenate([matrix, right], axis=-1), jnp.arange(size))
    return rows[..., size:]
