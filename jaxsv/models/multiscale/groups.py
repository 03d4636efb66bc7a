"""Averages over the invariant law of a fast factor, and the group parameters built from them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.numerics.tables import in_precision

# An even grid, in deviations. Unlike Gauss-Hermite nodes it copes with a kink in the function.
# A vol of e^(νx) moves the mass of its square to 2ν, so the grid leaves eight deviations for ν up
# to 2. A kink's error goes as the square of the spacing, 0.02.
_NODES, _SPACING = np.linspace(-12.0, 12.0, 1201, retstep=True)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Groups(NamedTuple):
    """All that first-order prices know of a multiscale model.

    Attributes:
        sigma: The effective volatility σ̄, the root of the average of f².
        v0: V₀ = −ν_s √(δ/2) ⟨Λ_s⟩ σ̄′, from the slow factor's price of risk.
        v1: V₁ = ρ₂ ν_s √(δ/2) ⟨f⟩ σ̄′, from its correlation with the spot.
        v2: V₂ = ν_f √(1/2α) ⟨Λ_f ∂φ/∂y⟩, from the fast factor's price of risk.
        v3: V₃ = −ρ₁ ν_f √(1/2α) ⟨f ∂φ/∂y⟩, from its correlation with the spot.
    """

    sigma: Real
    v0: Real = 0.0
    v1: Real = 0.0
    v2: Real = 0.0
    v3: Real = 0.0


def normal_average(function: Callable[[Real], jax.Array]) -> jax.Array:
    """The mean of a function of a standard normal."""
    return jnp.sum(in_precision(_WEIGHTS) * function(in_precision(_NODES)))


def poisson_average(
    function: Callable[[Real], jax.Array], source: Callable[[Real], jax.Array]
) -> jax.Array:
    """⟨function × φ′⟩ over a standard normal x, where φ″ − xφ′ = source − ⟨source⟩.

    By parts it is minus the covariance of the source with an antiderivative of the function.
    """
    ends, middles = function(in_precision(_NODES)), function(_NODES[1:] - _SPACING / 2)
    simpson = (ends[:-1] + 4 * middles + ends[1:]) * _SPACING / 6
    antiderivative = jnp.cumsum(jnp.append(0.0, simpson))
    antiderivative -= antiderivative[len(_NODES) // 2]
    return -jnp.sum(
        in_precision(_WEIGHTS)
        * antiderivative
        * (source(in_precision(_NODES)) - normal_average(source))
    )
