"""A number with its error bar."""

from typing import Self

import equinox as eqx
import jax
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.frozen import Frozen
from jaxsv.numerics.safe import safe_sqrt


class Estimate(Frozen):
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

    def with_sizes(self, paths: int | None = None, steps: int | None = None) -> Self:
        return self._with_fields(paths=paths, steps=steps)

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if value is not None)
        return f"Estimate({', '.join(shown)})"


def pool(replicates: Real, effective_paths: Real = None) -> Estimate:
    """The mean of independent estimates along the first axis, and its standard error."""
    count, xp = len(replicates), namespace(replicates)
    replicates = xp.asarray(replicates)
    with np.errstate(all="ignore"):  # what is not finite is reported by the method
        mean = replicates.sum(axis=0) / count
        variance = ((replicates - mean) ** 2).sum(axis=0) / (count * max(count - 1, 1))
    stderr = np.sqrt(variance) if xp is np else safe_sqrt(variance)
    return Estimate(mean, stderr, None, effective_paths)
