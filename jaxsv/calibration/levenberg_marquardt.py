"""Levenberg-Marquardt as an optax transformation.

It runs in NumPy: on a handful of parameters, compiling a step takes longer than a whole fit.
"""

from typing import Any, NamedTuple

import numpy as np
import optax

from jaxsv.arrays import Real

# No coordinate moves further in one step: a factor of e^1.5 in a positive parameter.
_MAX_STEP = 1.5
# Times the loss. It is light, since _MAX_STEP already guards the first steps.
_FIRST_DAMPING = 0.2
# A step that gains less than this share of the loss is near a minimum whose errors stay large.
_SLOW_GAIN = 0.02
# A step along a narrow, curved valley lands on its wall. So many more steps from there may bring it
# back to the floor, much further on than a step short enough to be accepted at once.
_CORRECTIONS = 3
# Most fits have ended by this step, and before it a rejected step is usually just too long.
_FIRST_CORRECTED = 10


class _Point(NamedTuple):
    params: Real
    value: Real
    gradient: Real
    curvature: Real


class _State(NamedTuple):
    best: _Point
    damping: Real
    promised: Real
    steps: int = 0
    corrections: int = 0


def _with_secant(point: _Point, before: _Point) -> Real:
    """The curvature, corrected along the last step by BFGS where Gauss-Newton has slowed down.

    That matrix leaves out the errors' own curvature, so large errors make its convergence linear.
    """
    step, rise = point.params - before.params, point.gradient - before.gradient
    expected = point.curvature @ step
    change = np.outer(rise, rise) / (rise @ step)
    change -= np.outer(expected, expected) / (expected @ step)
    is_slow = point.value > (1 - _SLOW_GAIN) * before.value
    is_sound = (rise @ step > 0) & np.isfinite(change).all()
    return point.curvature + np.where(is_slow & is_sound, change, 0.0)


def _damping_factor(improved: bool, kept_promise: float) -> float:
    """Less damping where a step gained as much as the quadratic promised, and more where not."""
    if not improved:
        return 8.0
    return 0.2 if kept_promise > 0.5 else 1.0 if kept_promise > 0.1 else 3.0


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # the step is rejected, and the next is damped more
        return np.full_like(right, np.nan)


def _step(point: _Point, damping: Real) -> np.ndarray:
    # Damping in proportion to the loss keeps convergence quadratic where the fit is exact.
    matrix = point.curvature + damping * point.value * np.eye(len(point.params))
    step = -_solve(matrix, point.gradient)
    return step / np.maximum(np.abs(step).max() / _MAX_STEP, 1.0)


def _correction(trial: _Point, state: _State) -> np.ndarray | None:
    """A step on from a rejected point, if it promises a new best."""
    if state.steps < _FIRST_CORRECTED or state.corrections >= _CORRECTIONS:
        return None
    step = _step(trial, state.damping)
    return step if trial.value - _promise(trial, step) < state.best.value else None


def _promise(point: _Point, step: np.ndarray) -> Real:
    return -step @ (point.gradient + point.curvature @ step / 2)


def _levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps on a vector, from the best point so far.

    `update` takes the loss as `value` and its Gauss-Newton matrix as `curvature`. It never
    evaluates the loss itself, so the pricer is compiled once, and a NaN is just a rejected step.
    """

    def init(params: Any) -> _State:
        zeros, one = np.zeros_like(params), np.ones((), params.dtype)
        nowhere = _Point(params, one * np.inf, zeros, np.diag(zeros))
        return _State(nowhere, one * _FIRST_DAMPING, one)

    @np.errstate(all="ignore")
    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Real, _State]:
        trial = _Point(params, extra["value"], updates, extra["curvature"])
        improved = (trial.value < state.best.value) & np.isfinite(trial.curvature).all()
        steps = state.steps + 1
        if not improved and (onward := _correction(trial, state)) is not None:
            return onward, state._replace(steps=steps, corrections=state.corrections + 1)

        trial = trial._replace(curvature=_with_secant(trial, state.best))
        best = trial if improved else state.best
        kept_promise = (state.best.value - trial.value) / state.promised
        damping = state.damping * _damping_factor(improved, kept_promise)
        step = _step(best, damping)
        return best.params + step - params, _State(best, damping, _promise(best, step), steps)

    return optax.GradientTransformationExtraArgs(init, update)


LEVENBERG_MARQUARDT = _levenberg_marquardt()
