"""Y(t) = √(2H) ∫₀ᵗ (t − s)^(H − 1/2) dB(s) on any grid, in a few Markov factors.

With α = 1/2 − H, the kernel is t^(−α) = ∫ λ^(α − 1) e^(−λt) dλ/Γ(α), and the trapezoid rule in
log λ makes it a sum of exponentials. That sum carries the earlier steps; a step's own increment
meets the kernel itself. The speeds λ depend on the grid alone, so the factors have no derivative
in H or in any other parameter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real
from jaxsv.numerics.safe import mean_decay, safe_divide, safe_sqrt

# The step h in log λ. The rule's relative error is about 2|Γ(α + 2πi/h)|/Γ(α), here at most 0.4 %,
# and the number of factors goes as 1/h.
_SPACING = 1.5
# The range of λ × the last time is from _SLOWEST to _FASTEST × steps². Slower exponentials are
# nearly straight over the whole grid. Faster ones die within a step as short as 1/steps² of it.
_SLOWEST, _FASTEST = 0.3, 4.0
# A grid of fewer steps gets the factors of this many, since its steps may be very unequal.
_FEWEST_STEPS = 4


class Lift(NamedTuple):
    """What each step needs, with a first axis over steps and, where it has two, one over factors.

    Given the increments of B, the mean of Y over a step is `past_mean` + `own` × its normal.

    Attributes:
        decay: What is left of each factor after the step.
        intake: What each gains for a unit normal.
        past: The factors' weights in `past_mean`.
        past_variance: The variance of `past_mean`.
        own: The weight of the step's own normal.
        unseen_variance: The mean variance of Y over the step that those two leave out.
        end: The factors' weights in Y at the end of the step.
        end_own: The weight of the step's normal there.
        end_unseen: The deviation that is left there.
        end_variance: The whole variance there, t^(2H).
        is_live: Whether the step has a length.
    """

    decay: jax.Array
    intake: jax.Array
    past: jax.Array
    past_variance: jax.Array
    own: jax.Array
    unseen_variance: jax.Array
    end: jax.Array
    end_own: jax.Array
    end_unseen: jax.Array
    end_variance: jax.Array
    is_live: jax.Array

    @classmethod
    def of(cls, times: jax.Array, hurst: Real) -> "Lift":
        dt = jnp.diff(times)
        speeds, weights = _exponentials(lax.stop_gradient(dt), hurst)
        rates = dt[:, None] * speeds
        scale = jnp.sqrt(2 * hurst)
        decay, average = jnp.exp(-rates), mean_decay(rates)
        intake = average * safe_sqrt(dt)[:, None]
        past, end = scale * weights * average, scale * weights * decay

        def propagate(covariance: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
            kept, gained = step
            after = covariance * jnp.outer(kept, kept) + jnp.outer(gained, gained)
            return after, covariance

        _, covariances = lax.scan(propagate, jnp.zeros((len(speeds),) * 2), (decay, intake))
        past_variance, end_past_variance = (
            jnp.sum(x[:, :, None] * covariances * x[:, None, :], axis=(1, 2)) for x in (past, end)
        )
        end_own = scale * _power(dt, hurst) / (hurst + 0.5)
        own = end_own / (hurst + 1.5)
        variances = _power(times, 2 * hurst)
        mean_variance = safe_divide(jnp.diff(times * variances), dt) / (2 * hurst + 1)
        return cls(
            decay=decay,
            intake=intake,
            past=past,
            past_variance=past_variance,
            own=own,
            unseen_variance=jnp.maximum(mean_variance - past_variance - own**2, 0.0),
            end=end,
            end_own=end_own,
            end_unseen=safe_sqrt(variances[1:] - end_past_variance - end_own**2),
            end_variance=variances[1:],
            is_live=dt > 0,
        )

    @property
    def factors(self) -> int:
        return self.decay.shape[-1]

    def past_mean(self, factors: jax.Array) -> jax.Array:
        """What the earlier steps give the mean of Y over this one."""
        return jnp.matmul(self.past, factors, precision="highest")

    def end_value(self, factors: jax.Array, normal: jax.Array, other: jax.Array) -> jax.Array:
        """Y at the end of the step, with an independent normal for the part that is unseen."""
        past = jnp.matmul(self.end, factors, precision="highest")
        return past + self.end_own * normal + self.end_unseen * other

    def advance(self, factors: jax.Array, normal: jax.Array) -> jax.Array:
        return self.decay[:, None] * factors + self.intake[:, None] * normal


def _exponentials(dt: jax.Array, hurst: Real) -> tuple[jax.Array, jax.Array]:
    """The speeds, from zero up, and the weights of exponentials that sum to t^(H − 1/2)."""
    alpha = 0.5 - hurst
    horizon = jnp.where(dt.sum() > 0, dt.sum(), 1.0)
    steps = max(len(dt), _FEWEST_STEPS)
    count = math.ceil(math.log(_FASTEST / _SLOWEST * steps**2) / _SPACING) + 1
    multiples = _SLOWEST * np.exp(_SPACING * np.arange(count))
    speeds = multiples / horizon
    inverse_gamma = jnp.exp(-lax.lgamma(1 + alpha))
    # Steps of length zero add factors, which must not change the price.
    live_steps = jnp.maximum(jnp.sum(dt > 0), _FEWEST_STEPS)
    needed = multiples < math.exp(_SPACING) * _FASTEST * live_steps**2.0
    weights = jnp.where(needed, _SPACING * alpha * inverse_gamma * speeds**alpha, 0.0)
    # The rule's slower terms go to the speeds zero and the slowest, with their sum and slope kept.
    slower = inverse_gamma * speeds[0] ** alpha / mean_decay(-_SPACING * alpha)
    slope = weights[0] / jnp.expm1(_SPACING * (alpha + 1))
    return jnp.append(0.0, speeds), jnp.hstack([slower - slope, weights[0] + slope, weights[1:]])


def _power(x: jax.Array, exponent: Real) -> jax.Array:
    """x^exponent, with a value and derivatives of zero at x = 0."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** exponent, 0.0)
