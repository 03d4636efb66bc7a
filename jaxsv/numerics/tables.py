"""Constant tables, in the precision that JAX is set to."""

import jax.numpy as jnp
import numpy as np


def in_precision(table: np.ndarray) -> np.ndarray:
    """A fresh copy, since JAX keeps the type of an array it has seen when the precision changes."""
    return table.astype(jnp.result_type(float))
