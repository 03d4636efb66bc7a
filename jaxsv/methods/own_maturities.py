"""The derivative of each of several prices in its own maturity, where they share a time grid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsv.arrays import Real
from jaxsv.methods.base import Run
from jaxsv.times import reached
from jaxsv.transforms.derivative_rules import sparse_jvp
from jaxsv.transforms.settings import custom_jvp


def with_own_maturities(
    run_at: Callable[[jax.Array, Any], Run], maturity: Real, fixed_dates: Real | None, rest: Any
) -> Run:
    """`run_at(maturity, rest)`, where each price moves with its own maturity alone.

    Contracts share the grid, so plain autodiff would credit one of two equal maturities with both
    their derivatives. The Jacobian is diagonal, so one derivative along all maturities gives it.
    """

    def in_maturity(maturity: jax.Array, fixed_dates: Real | None, rest: Any) -> Run:
        return run_at(maturity, rest)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Run, Run]:
        if type(tangents[0]) is SymbolicZero:
            return sparse_jvp(in_maturity, primals, tangents)
        maturity, fixed_dates, rest = primals

        def slope_in(group: jax.Array) -> jax.Array:
            return group * jax.jvp(lambda t: run_at(t, rest).replicates, (maturity,), (group,))[1]

        slope = jax.vmap(slope_in)(_free_groups(maturity, fixed_dates)).sum(axis=0)
        run, change = sparse_jvp(lambda rest: run_at(maturity, rest), (rest,), tangents[2:])
        return run, change._replace(replicates=change.replicates + slope * tangents[0])

    function = custom_jvp(in_maturity)
    function.defjvp(rule, symbolic_zeros=True)
    return function(jnp.asarray(maturity), fixed_dates, rest)


def _free_groups(maturity: jax.Array, fixed_dates: Real | None) -> jax.Array:
    """Masks of maturities that can move together. One on a fixed date drags it, so moves alone."""
    dates = np.zeros(0) if fixed_dates is None else fixed_dates
    dates = dates.reshape(-1, *[1] * maturity.ndim)
    on_date = reached(maturity, dates) & reached(dates, maturity)
    return jnp.concatenate([~on_date.any(axis=0)[None], on_date]).astype(float)
