"""The loop that drives any optax optimiser down an objective, and says why it stopped."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsv.calibration.levenberg_marquardt import LEVENBERG_MARQUARDT
from jaxsv.calibration.objective import Evaluation, Objective
from jaxsv.transforms.settings import custom_jvp

# An error in vol below this is an exact fit: the pricer itself is no more accurate.
_EXACT = {"float64": 1e-9, "float32": 1e-5}
# A fit whose error could fall by less than this in vol has converged, whatever share of the loss
# that is. Quotes are given to 1e-4 at best, and float32 blurs the vols of the wings as much.
_NEAR_EXACT = {"float64": 1e-5, "float32": 1e-4}
# Where the optimiser stalls, the fit still counts if it is this close to the least loss: a share
# that changes the fourth figure of its error, or for a simulation about half of its own noise.
_CLOSE_SHARE, _CLOSE_RESOLUTIONS = 1e-3, 50
# Twelve rejected steps raise the damping by 8¹², after which no step is left to try.
_LEAST_PATIENCE = 12


class Descent(NamedTuple):
    vector: np.ndarray
    best: Evaluation
    history: list[float]
    converged: bool
    message: str

    @property
    def error(self) -> float:
        """The weighted error in vol at the end, or infinity where the start was refused."""
        return weighted_rmse(self.best) if _is_finite(self.best) else np.inf


def descend(
    objective: Objective,
    start: np.ndarray | Descent,
    optimizer: optax.GradientTransformation,
    *,
    tolerance: float,
    resolution: float,
    max_iterations: int,
    progress: Callable[[int, float], None] | None,
) -> Descent:
    """Minimise until a Gauss-Newton step would gain next to nothing.

    That is less than `tolerance` as a share of the loss, or less than `resolution` in vol.
    From an earlier descent, go on where it ended, and continue its history.
    """
    vector, before = (start.vector, start.history) if isinstance(start, Descent) else (start, [])
    best = current = objective(vector)
    best_vector, history = vector, list(before) or [weighted_rmse(best)]
    if not _is_finite(best):
        message = "the start gives a price or a gradient that is not finite; try another start"
        return Descent(vector, best, history, False, message)

    # Optimisers see the loss over its first value, so their learning rates need no scaling.
    unit = np.maximum(best.value, 1e-18)
    step = _stepper(optimizer, objective, unit, vector)
    patience, stalled = max(max_iterations // 10, _LEAST_PATIENCE), 0
    mark = weighted_rmse(best)
    while not _is_at_minimum(best, tolerance, resolution):
        if len(history) > max_iterations or stalled >= patience:
            break
        vector = step(vector, current)
        current = objective(vector)
        if _is_finite(current) and current.value < best.value:
            best_vector, best = vector, current
        history.append(weighted_rmse(best))
        mark, stalled = (history[-1], 0) if history[-1] < mark - resolution else (mark, stalled + 1)
        if progress is not None:
            progress(len(history) - 1, history[-1])

    close = max(_CLOSE_RESOLUTIONS * resolution, near_exact())
    if _is_at_minimum(best, max(tolerance, _CLOSE_SHARE), close):
        return Descent(best_vector, best, history, True, "converged")
    cause = f"it reached max_iterations={max_iterations}"
    if stalled >= patience:
        failure = "did not lower the loss" if _is_finite(current) else "gave NaN prices"
        cause = f"its last {patience} steps {failure}"
    message = (
        f"not converged: {cause}, and the loss could still fall by {remaining_share(best):.2%}"
    )
    return Descent(best_vector, best, history, False, message)


def near_exact() -> float:
    return _NEAR_EXACT[jnp.result_type(float).name]


def weighted_rmse(point: Evaluation) -> float:
    return float(np.sqrt(2 * point.value))


def _is_finite(point: Evaluation) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.curvature).all())


def _is_at_minimum(point: Evaluation, tolerance: float, resolution: float) -> bool:
    remaining = remaining_share(point)
    return remaining <= tolerance or remaining * weighted_rmse(point) / 2 <= resolution


def remaining_share(point: Evaluation) -> float:
    """The share of the loss that a Gauss-Newton step of moderate length would remove."""
    if weighted_rmse(point) < _EXACT[jnp.result_type(float).name]:
        return 0.0
    matrix = point.curvature + point.value * np.eye(len(point.gradient))
    return float(point.gradient @ np.linalg.lstsq(matrix, point.gradient)[0] / (2 * point.value))


def _stepper(
    optimizer: optax.GradientTransformation, objective: Objective, unit: float, start: np.ndarray
) -> Callable[[np.ndarray, Evaluation], np.ndarray]:
    """From a point and its evaluation to the next point. It keeps the optimiser's state."""
    is_own = optimizer is LEVENBERG_MARQUARDT
    state = optimizer.init(start) if is_own else _init(optimizer, start)
    searched = None if is_own else objective.traceable()
    # `optax.lookahead` keeps a slow copy of the point beside the one that is evaluated.
    slow = start if _looks_ahead(state) else None

    def step(vector: np.ndarray, at: Evaluation) -> np.ndarray:
        nonlocal state, slow
        value, gradient = at.value / unit, at.gradient / unit
        if is_own:
            extra = {"value": value, "curvature": at.curvature / unit}
            updates, state = LEVENBERG_MARQUARDT.update(gradient, state, vector, **extra)
        else:
            point = vector if slow is None else optax.LookaheadParams(vector, slow)
            updates, state = _update(optimizer, searched, unit, point, state, value, gradient)
            if slow is not None:
                updates, slow = updates.fast, slow + np.asarray(updates.slow)
        return (vector + np.asarray(updates)).astype(vector.dtype)

    return step


def _looks_ahead(state: Any) -> bool:
    def is_lookahead(part: Any) -> bool:
        return isinstance(part, optax.LookaheadState)

    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


@functools.partial(jax.jit, static_argnums=0)
def _init(optimizer: optax.GradientTransformation, vector: jax.Array) -> Any:
    # Strong types, so that the second step does not compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(vector))


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: optax.GradientTransformation,
    objective: Any,
    unit: jax.Array,
    point: Any,
    state: Any,
    value: jax.Array,
    gradient: jax.Array,
) -> tuple[Any, Any]:
    @custom_jvp
    def loss(vector: jax.Array) -> jax.Array:
        return objective(vector).value / unit

    @loss.defjvp
    def loss_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        # A line search asks for reverse mode; the forward-mode gradient compiles far quicker.
        at = objective(*primals)
        return at.value / unit, at.gradient @ tangents[0] / unit

    return optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )
