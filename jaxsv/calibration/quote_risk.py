"""Risk in market terms: the sensitivity of a price to each quoted vol."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.calibration.coordinates import Coordinates
from jaxsv.calibration.fit import Fit
from jaxsv.contracts.base import Contract
from jaxsv.estimate import Estimate, pool
from jaxsv.methods.base import Method, checked_run
from jaxsv.methods.path_method import PathMethod
from jaxsv.methods.tolerance import settled
from jaxsv.pricing import checked_method
from jaxsv.random.keys import checked_key


def quote_risk(
    fit: Fit, contract: Contract, method: Method | None = None, *, key: jax.Array | None = None
) -> Estimate:
    """The derivative of a price in each quoted vol, were the model refitted to the moved quote.

    At the optimum x the loss has a gradient of zero, so dx/dσ = −H⁻¹ ∂²L/∂x∂σ, with H its whole
    Hessian. Nothing is refitted. The standard error counts the noise of `method` alone.

    Args:
        fit: A converged fit. The contract is priced in the market of its surface.
        contract: What to price.
        method: How to price it. By default as `price` chooses.
        key: The JAX key of a simulation.

    Returns:
        An estimate in the contract's shape, with a last axis over the surface's quotes.

    >>> surface = sv.Surface.from_vols([90, 100, 110], 1.0, [0.21, 0.2, 0.19], sv.Market(100))
    >>> fit = sv.calibrate(sv.BlackScholes, surface)
    >>> print(sv.quote_risk(fit, sv.European(100, 1)).value.round(2))
    [13.23 13.23 13.23]
    """
    if not fit.converged:
        raise ValueError(f"quote_risk needs a fit at its optimum; this one is {fit.message}")
    market, key = fit.surface.market, checked_key(key)
    method = checked_method(fit.model, contract, market, method)
    method = settled(method, fit.model, contract, market, key)
    inputs = (method, method.plan(fit.model, contract), contract, market, key)
    return _risk(fit._objective.coordinates, fit._vector, _response(fit), inputs)


def _response(fit: Fit) -> np.ndarray:
    """How the optimum moves with each quote."""
    objective, vector = fit._objective.on_host(), fit._vector
    # Differences of the exact gradient reuse the compiled objective. For a simulation, wide ones
    # are also far calmer than its second derivative along the paths.
    rough = isinstance(fit.method, PathMethod) or vector.dtype != np.float64
    bump = 2e-2 if rough else 1e-4
    bumps = bump * np.eye(len(vector), dtype=vector.dtype)
    rises = [objective(vector + h).gradient - objective(vector - h).gradient for h in bumps]
    hessian = np.array(rises) / (2 * bump)
    return -np.linalg.lstsq((hessian + hessian.T) / 2, objective(vector).by_quote)[0]


@jax.jit
def _risk(
    coordinates: Coordinates, vector: jax.Array, response: jax.Array, inputs: Any
) -> Estimate:
    method, plan, *rest = inputs

    def replicates(vector: jax.Array) -> jax.Array:
        model = coordinates.with_parameters(coordinates.parameters(vector))
        return checked_run(method, plan, model, *rest).replicates

    return pool(jnp.matmul(jax.jacfwd(replicates)(vector), response))
