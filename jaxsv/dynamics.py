"""What a model tells the path loop. Plain, mixed and PDE pricing all read these same steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsv.fields import Real
from jaxsv.random.counter import Stream


class Noise(NamedTuple):
    """The draws of one step, for a chunk of paths.

    Attributes:
        normals: Independent standard normals, one vector over the paths for each noise.
        stream: Further pseudo-random draws, for a scheme that needs an unknown number of them.
    """

    normals: tuple[jax.Array, ...]
    stream: Stream


class Step(NamedTuple):
    """What one step of the volatility gives the spot, for each path.

    Given the volatility's path, the log return over the step is Gaussian with variance `residual`
    and mean carry + `correlated` − `variance`/2, plus `jump`.

    Attributes:
        variance: The integrated variance, ∫v dt.
        correlated: The part of ∫√v dW that the volatility's own noise explains. Its quadratic
            variation is `variance` − `residual`.
        residual: The variance that is left, independent of the volatility's path.
        jump: The log of the spot's jumps, less their compensator, or None.
        log_weight: The log of the path's likelihood ratio over the step, or None. It carries the
            derivative of a discrete draw, such as a count of jumps.
        driver: ∫√v dB over the step, for a Brownian motion B that pushes the volatility up, or
            None. The mixed method builds control variates from it.
        jump_law: The mean and variance of `jump` given the count of jumps, where it is then
            Gaussian, or None. The mixed method integrates the sizes out with them, and then does
            not read `jump`: clear it if you change `jump`.
    """

    variance: Real
    correlated: Real
    residual: Real
    jump: Real = None
    log_weight: Real = None
    driver: Real = None
    jump_law: tuple[Real, Real] | None = None


class Dynamics(NamedTuple):
    """A model discretised on a time grid. Steps of length zero must be harmless.

    Attributes:
        noises: The number of normals that a step takes.
        initial: The state at time zero, a pytree. The loop adds a last axis for the paths.
        constants: What a step needs that is the same on all paths, with a first axis over steps.
        step: From the state, the step's constants and its noise to the next state and a `Step`.
        variance: From the state to the spot's instantaneous variance.
        mean_variance: The expectation of each step's `variance`, where it is known.
        log_return: Replaces the lognormal step of the spot, for a scheme on the spot itself: from
            the `Step`, the step's carry and the spot's own normal.
        correlation: ρ, where every step is (I, ρN, (1 − ρ²)I) for its variance I and driver N, with
            no jump. It saves the mixed method work. Clear it if you wrap `step`.
    """

    noises: int
    initial: Any
    constants: Any
    step: Callable[[Any, Any, Noise], tuple[Any, Step]]
    variance: Callable[[Any], jax.Array]
    mean_variance: Real = None
    log_return: Callable[[Step, jax.Array, jax.Array], jax.Array] | None = None
    correlation: Real = None
