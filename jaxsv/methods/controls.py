"""Functions of the volatility's path whose means are known, whatever the contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.dynamics import Dynamics, Step
from jaxsv.fields import Real
from jaxsv.numerics.safe import tiny
from jaxsv.simulation.loop import Chunk

# Strengths of the exponential martingales, per deviation of the driver.
_TILTS = np.array([0.25, 0.5, 1.0, 2.0, 3.0])[:, None]
# On fewer paths, so many controls would fit the noise and understate the error.
_PATHS_FOR_ALL = 512


class Totals(NamedTuple):
    """Sums of `Step` from time zero. `log_growth` is that of the spot's conditional forward."""

    log_growth: Real = 0.0
    residual: Real = 0.0
    variance: Real = 0.0
    driver: Real = 0.0
    log_weight: Real = 0.0

    def plus(self, step: Step) -> "Totals":
        growth = step.correlated - (step.variance - step.residual) / 2
        growth = growth if step.jump is None else growth + step.jump
        terms = (growth, step.residual, step.variance, step.driver, step.log_weight)
        return Totals(*(a if b is None else a + b for a, b in zip(self, terms, strict=True)))

    def weight(self) -> jax.Array | None:
        """The paths' likelihood ratios, if the model has any."""
        return jnp.exp(self.log_weight) if self.log_weight.shape[-1] > 1 else None


def path_controls(
    totals: Totals, dynamics: Dynamics, chunk: Chunk, expiries: Real = slice(None)
) -> jax.Array:
    """Controls of order one and mean zero, with shape (expiry, control, path).

    They are the conditional forward, I = ∫v dt, N = ∫√v dB and the martingales exp(−uN − u²I/2).
    Their means are those of the continuous model, so they also remove much of a scheme's bias.

    Args:
        totals: With shape (expiry, path), or (expiry, 1) for a sum on which all paths agree.
        dynamics: Where the totals came from.
        chunk: Their chunk.
        expiries: Which of the grid's expiries they are for.
    """
    totals = Totals(*(total[:, None] for total in totals))
    controls = [jnp.exp(totals.log_growth) - 1]
    if dynamics.mean_variance is not None and chunk.layout.paths >= _PATHS_FOR_ALL:
        before = np.arange(chunk.grid.steps) < jnp.asarray(chunk.grid.expiry_nodes)[expiries, None]
        mean = jnp.sum(before * dynamics.mean_variance, axis=1)[:, None, None]
        variance = totals.variance / (mean + tiny())
        controls.append(variance - mean / (mean + tiny()))
        if totals.driver.shape[-1] > 1:
            # A tilt toward low volatility keeps the martingale's moments finite.
            driver = totals.driver / jnp.sqrt(mean + tiny())
            controls += [driver, jnp.exp(-_TILTS * driver - _TILTS**2 / 2 * variance) - 1]
    if (weight := totals.weight()) is not None:
        controls = [weight - 1, *(weight * control for control in controls)]
    wide = [jnp.broadcast_to(c, (*c.shape[:2], chunk.layout.width)) for c in controls]
    return jnp.concatenate(wide, axis=1)
