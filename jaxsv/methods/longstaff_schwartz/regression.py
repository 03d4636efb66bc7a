"""Least squares over paths that holds for collinear features, and for few paths or none."""

import jax
import jax.numpy as jnp

from jaxsv.arrays import PerPath
from jaxsv.numerics.elimination import solve_linear
from jaxsv.numerics.safe import safe_divide

# For features scaled to unit length: well above the rounding of their products, so that a copy of
# a feature shares its coefficient, and too small to bend a fit.
_RIDGE = {"float64": 1e-9, "float32": 1e-4}


def least_squares(features: PerPath, targets: PerPath, weights: PerPath | None = None) -> jax.Array:
    """The coefficients (target, feature), for arrays with the paths on their last axis."""
    count, rows = len(features), jnp.concatenate([features, targets])
    if weights is not None:
        rows *= jnp.sqrt(weights)
    products = jnp.matmul(rows, rows.T, precision="highest")[:count]
    scale = safe_divide(1.0, jnp.sqrt(jnp.diag(products)))[:, None]
    gram = scale * products[:, :count] * scale.T + _RIDGE[rows.dtype.name] * jnp.eye(count)
    return (scale * solve_linear(gram, scale * products[:, count:])).T


def combined(coefficients: jax.Array, features: list[PerPath]) -> PerPath:
    """The fitted value, as a sum that fuses with the features."""
    return sum((coefficients[k] * x for k, x in enumerate(features)), jnp.zeros(()))
