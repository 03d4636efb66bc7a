"""The two linear systems of a time step. Both are diffusive, and so need no pivoting.

LAPACK would need SciPy loaded, and its tridiagonal solver takes one system at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.numerics.elimination import solve_linear
from jaxsv.transforms.loops import entry
from jaxsv.transforms.settings import custom_jvp


class Tridiagonal(NamedTuple):
    """Matrices that act along the first axis, one for each column of what they are applied to."""

    below: jax.Array
    diagonal: jax.Array
    above: jax.Array

    def times(self, x: jax.Array) -> jax.Array:
        return self.below * previous(x) + self.diagonal * x + self.above * following(x)

    def transposed(self) -> "Tridiagonal":
        return Tridiagonal(previous(self.above), self.diagonal, following(self.below))

    def solver(self, rows: Any) -> Callable[[jax.Array], jax.Array]:
        """The inverse, of matrices that are the identity beyond so many rows.

        Derivatives are further solves with the same factors, so the sweeps are not differentiated.
        """
        held = lax.stop_gradient(self)
        pivots = _inverse_pivots(held, rows)

        def solve(matrix: Tridiagonal, x: jax.Array) -> jax.Array:
            forward = _sweep(matrix.below * pivots, x * pivots, rows, upwards=True)
            return _sweep(matrix.above * pivots, forward, rows, upwards=False)

        return lambda x: lax.custom_linear_solve(
            self.times, x, lambda _, x: solve(held, x), lambda _, x: solve(held.transposed(), x)
        )


def previous(x: jax.Array) -> jax.Array:
    """Each row's predecessor, and zero for the first."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(1, -1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def following(x: jax.Array) -> jax.Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(-1, 1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def _recur(rule: Callable[..., jax.Array], a: jax.Array, b: jax.Array, rows: Any, row: Any) -> Any:
    """`b`, with each row in turn replaced by `rule` of the last new row and those of both."""

    def turn(count: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        last, result = state
        index = row(count)
        new = rule(last, *entry((a, b), index))
        return new, lax.dynamic_update_index_in_dim(result, new, index, 0)

    return lax.fori_loop(jnp.uint32(0), rows, turn, (jnp.zeros_like(b[0]), b))[1]


def _inverse_pivots(matrix: Tridiagonal, rows: Any) -> jax.Array:
    couplings = matrix.below * previous(matrix.above)
    return _recur(
        lambda last, a, b: 1 / (b - a * last), couplings, matrix.diagonal, rows, lambda i: i
    )


def _sweep(factors: jax.Array, x: jax.Array, rows: Any, *, upwards: bool) -> jax.Array:
    order = (lambda i: i) if upwards else (lambda i: rows - 1 - i)
    return _recur(lambda last, a, b: b - a * last, factors, x, rows, order)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """A matrix product in full precision, which a GPU does not give unasked."""
    return jnp.matmul(a, b, precision="highest")


@custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """Its derivative needs no further elimination."""
    return solve_linear(matrix, jnp.eye(len(matrix)))


@inverse.defjvp
def _inverse_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    result = inverse(*primals)
    return result, -product(result, product(*tangents, result))
