"""Levenberg-Marquardt as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

# No coordinate moves further in one step: a factor of e^1.5 in a positive parameter.
_MAX_STEP = 1.5
_FIRST_DAMPING = 0.2
# A step that gains less than this share of the loss is near a minimum whose errors stay large.
_SLOW_GAIN = 0.02


class _Point(NamedTuple):
    params: jax.Array
    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


class _State(NamedTuple):
    best: _Point
    damping: jax.Array
    promised: jax.Array


def _with_secant(point: _Point, before: _Point) -> jax.Array:
    """The curvature, corrected along the last step by BFGS where Gauss-Newton has slowed down.

    That matrix leaves out the errors' own curvature, so large errors make its convergence linear.
    """
    step, rise = point.params - before.params, point.gradient - before.gradient
    expected = point.curvature @ step
    change = jnp.outer(rise, rise) / (rise @ step)
    change -= jnp.outer(expected, expected) / (expected @ step)
    is_slow = point.value > (1 - _SLOW_GAIN) * before.value
    is_sound = (rise @ step > 0) & jnp.isfinite(change).all()
    return point.curvature + jnp.where(is_slow & is_sound, change, 0.0)


def _levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps on a vector, from the best point so far.

    `update` takes the loss as `value` and its Gauss-Newton matrix as `curvature`. It never
    evaluates the loss itself, so the pricer is compiled once, and a NaN is just a rejected step.
    """

    def init(params: Any) -> _State:
        zeros, one = jnp.zeros_like(params), jnp.ones((), params.dtype)
        nowhere = _Point(params, one * jnp.inf, zeros, jnp.diag(zeros))
        return _State(nowhere, one * _FIRST_DAMPING, one)

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[jax.Array, _State]:
        trial = _Point(params, extra["value"], updates, extra["curvature"])
        improved = (trial.value < state.best.value) & jnp.isfinite(trial.curvature).all()
        trial = trial._replace(curvature=_with_secant(trial, state.best))
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), trial, state.best)
        kept_promise = (state.best.value - trial.value) / state.promised
        factor = jnp.where(kept_promise > 0.5, 0.2, jnp.where(kept_promise > 0.1, 1.0, 3.0))
        damping = state.damping * jnp.where(improved, factor, 8.0)

        # Damping in proportion to the loss keeps convergence quadratic where the fit is exact.
        matrix = best.curvature + damping * best.value * jnp.eye(len(params))
        step = -jnp.linalg.solve(matrix, best.gradient)
        step /= jnp.maximum(jnp.abs(step).max() / _MAX_STEP, 1.0)
        promised = -step @ (best.gradient + best.curvature @ step / 2)
        return best.params + step - params, _State(best, damping, promised)

    return optax.GradientTransformationExtraArgs(init, update)


LEVENBERG_MARQUARDT = _levenberg_marquardt()
