"""A number with its error bar."""

from typing import Self

import equinox as eqx
import jax
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.frozen import Frozen
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.programs.transfer import on_device


class Estimate(Frozen):
    """A value and its errors, all in the shape of the contract.

    Attributes:
        value: The estimate.
        stderr: Its sampling error; zero for a method that draws nothing.
        bias: The estimated size of the error of the time steps, the mesh or the expansion. It is
            zero for an exact method, and None where it is unknown because you chose the steps.
        effective_paths: The effective sample size, under importance sampling.
        paths: The number of paths simulated, or None.
        steps: The number of time steps asked for or chosen, or None where there are none or
            traced values choose them.
    """

    value: jax.Array
    stderr: jax.Array
    bias: jax.Array | None = None
    effective_paths: jax.Array | None = None
    paths: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)

    @property
    def error(self) -> jax.Array:
        """`stderr` and `bias` combined, as the root of their squares: the figure to quote."""
        if self.bias is None:
            return self.stderr
        if namespace(self) is np:
            return on_device(np.hypot(np.asarray(self.stderr), np.asarray(self.bias)))
        return safe_sqrt(self.stderr**2 + self.bias**2)

    def with_bias(self, bias: Real) -> Self:
        return self._with_fields(bias=bias)

    def with_sizes(self, paths: int | None = None, steps: int | None = None) -> Self:
        return self._with_fields(paths=paths, steps=steps)

    def __repr__(self) -> str:
        fields = vars(self) | {"bias": "unknown" if self.bias is None else self.bias}
        fields = {"value": self.value, "error": self.error} | fields
        shown = (f"{name}={value}" for name, value in fields.items() if value is not None)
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
