"""Functions of the volatility's path whose means are known, whatever the contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.dynamics import Dynamics, Step
from jaxsv.fields import Real
from jaxsv.methods.mixed.regression import regression_sums
from jaxsv.methods.path_method import Job
from jaxsv.numerics.safe import tiny
from jaxsv.simulation.loop import Chunk

# Strengths of the exponential martingales, per deviation of the driver.
_TILTS = np.array([0.25, 0.5, 1.0, 2.0, 3.0])[:, None]
# Rates of the bonds exp(−λI), per mean of I.
BOND_RATES = np.array([0.25, 1.0, 4.0])[:, None]
# On fewer paths, so many controls would fit the noise and understate the error.
_PATHS_FOR_ALL = 512


class PathIntegrals(NamedTuple):
    """Sums of `Step` from time zero. `log_growth` is that of the spot's conditional forward."""

    log_growth: Real = 0.0
    residual: Real = 0.0
    variance: Real = 0.0
    driver: Real = 0.0
    log_weight: Real = 0.0

    def plus(self, step: Step) -> "PathIntegrals":
        jump, blur = step.jump_law or (0.0 if step.jump is None else step.jump, 0.0)
        residual = step.residual + blur
        growth = step.correlated + jump - (step.variance - residual) / 2
        terms = (growth, residual, step.variance, step.driver, step.log_weight)
        return PathIntegrals(*(a if b is None else a + b for a, b in zip(self, terms, strict=True)))


def controlled_sums(
    values: jax.Array,
    totals: PathIntegrals,
    dynamics: Dynamics,
    chunk: Chunk,
    job: Job,
    expiry: Real,
) -> tuple[jax.Array, ...]:
    """The `regression_sums` of one expiry's values on its controls, both under the paths' weights.

    Args:
        values: With shape (option, path).
        totals: With shape (1, path), or (1, 1) for a sum on which all paths agree.
        dynamics: Where the totals came from.
        chunk: Their chunk.
        job: The job that it is part of.
        expiry: Which of the grid's expiries they are for.
    """
    controls = [jnp.exp(totals.log_growth) - 1]
    if dynamics.mean_variance is not None and chunk.layout.paths >= _PATHS_FOR_ALL:
        controls += _variance_controls(totals, dynamics, job, expiry)
    if totals.log_weight.shape[-1] > 1:
        weight = jnp.exp(totals.log_weight)
        values, controls = weight * values, [weight - 1, *(weight * c for c in controls)]
    wide = [jnp.broadcast_to(c, (len(c), chunk.layout.width)) for c in controls]
    return regression_sums(values, jnp.concatenate(wide), chunk.layout)


def _variance_controls(
    totals: PathIntegrals, dynamics: Dynamics, job: Job, expiry: Real
) -> list[jax.Array]:
    """I = ∫v dt, N = ∫√v dB, the martingales exp(−uN − u²I/2) and the bonds, less their means.

    All are of order one. Their means are those of the continuous model, so they also remove much
    of a scheme's bias.
    """
    grid, rates = job.plan.grid, job.plan.bond_rates
    node = jnp.asarray(grid.expiry_nodes)[expiry]
    mean = jnp.sum(dynamics.mean_variance, where=np.arange(grid.steps) < node)
    unit = mean + tiny()
    variance = totals.variance / unit
    controls = [variance - mean / unit]
    if totals.driver.shape[-1] > 1:
        # A tilt toward low volatility keeps the martingale's moments finite.
        driver = totals.driver / jnp.sqrt(unit)
        controls += [driver, jnp.exp(-_TILTS * driver - _TILTS**2 / 2 * variance) - 1]
    bonds = None if rates is None else job.model.variance_bond(rates / unit, job.times()[node])
    if bonds is not None:
        controls.append(jnp.exp(-rates * variance) - bonds)
    return controls
