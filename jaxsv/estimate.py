"""A number with its error bar."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsv.numerics.safe import safe_sqrt


class Estimate(eqx.Module):
    """A value and its standard error, both in the shape of the contract.

    Attributes:
        value: The estimate.
        stderr: Its sampling error; zero for a method that draws nothing. It leaves out the bias
            of the time steps.
        bias: The estimated size of that bias, when the method was given a `tolerance`.
        effective_paths: The effective sample size, under importance sampling.
        paths: The number of paths simulated, or None.
        steps: The number of time steps asked for or chosen, or None.
    """

    value: jax.Array
    stderr: jax.Array
    bias: jax.Array | None = None
    effective_paths: jax.Array | None = None
    paths: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if value is not None)
        return f"Estimate({', '.join(shown)})"


def pool(replicates: jax.Array) -> Estimate:
    """The mean of independent estimates along the first axis, and its standard error."""
    count = len(replicates)
    mean = replicates.mean(axis=0)
    squares = jnp.sum((replicates - mean) ** 2, axis=0)
    return Estimate(mean, safe_sqrt(squares / (count * max(count - 1, 1))))
