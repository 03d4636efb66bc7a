"""One step back in time, by the modified Craig-Sneyd scheme of in 't Hout and Welfert (2009).

Values have the shape (spot, factor), and are discounted to today.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.methods.finite_difference.factor_mesh import FactorMesh
from jaxsv.methods.finite_difference.linear import Tridiagonal, inverse, product
from jaxsv.methods.finite_difference.spot_mesh import SpotMesh
from jaxsv.models.equation import Coefficients

# The least weight of the implicit terms that is stable at every correlation.
_THETA = 1 / 3


class Operator(NamedTuple):
    """The right side of the equation on a grid.

    Attributes:
        spot: The spot's mesh.
        factor: The factor's, or None for a model without one.
        jumps: The matrix of the jumps, or None.
    """

    spot: SpotMesh
    factor: FactorMesh | None
    jumps: jax.Array | None

    def change(
        self,
        values: jax.Array,
        rates: Coefficients,
        growth: Real,
        length: Real,
        source: Real,
        leverage: Real = None,
    ) -> jax.Array:
        """What a step adds to the values.

        Args:
            values: Those at the step's later end.
            rates: The model's coefficients.
            growth: The spot's drift against the mesh, over the whole step.
            length: The step's length.
            source: What the step adds besides the equation.
            leverage: What the spot's volatility is multiplied by at each of its nodes, or None.
        """
        spread, across = length * rates.variance / 2 * jnp.ones(values.shape[1]), self.spot.mixed
        if leverage is not None:
            spread *= leverage[:, None] ** 2
            across = Tridiagonal(*(leverage[:, None] * band for band in across))
        in_spot = jax.tree.map(
            lambda a, b: growth * a + spread * b, self.spot.first, self.spot.second
        )
        below, diagonal, above = (-_THETA * band for band in in_spot)
        solve_in_spot = Tridiagonal(below, 1 + diagonal, above).solver(self.spot.count)
        if self.factor is not None:
            in_factor, mixed = (length * matrix for matrix in self.factor.operators(rates))
            implicit = inverse(jnp.eye(len(in_factor)) - _THETA * in_factor)

        def apply(x: jax.Array, explicit_weight: float) -> jax.Array:
            """The operator, with more weight on the terms that are never implicit."""
            result = in_spot.times(x)
            if self.factor is not None:
                result += product(x, in_factor) + explicit_weight * across.times(product(x, mixed))
            if self.jumps is not None:
                result += explicit_weight * length * product(self.jumps, x)
            return result

        def solve(x: jax.Array) -> Any:
            x = solve_in_spot(x)
            return x if self.factor is None else product(x, implicit)

        explicit = apply(values, 1.0) + source
        rest = 1 / 2 - _THETA
        return solve(explicit + rest * apply(solve(explicit), 1 + _THETA / rest))
