"""Newton's method on the log local variance of all expiries at once."""

import warnings
from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from jaxsv.programs.callers import level_of_caller
from jaxsv.smooth.layout import Roughness
from jaxsv.smooth.misfit import Loss
from jaxsv.smooth.problem import Point, Problem
from jaxsv.smooth.quotes import Quotes
from jaxsv.smooth.riccati import Riccati, Stage

# The first rounds widen every spread by these factors, or the steps would be of a median's kind,
# which are short. Spreads that are met already are not widened.
_SLACKS = (30.0, 6.0, 1.5)
# The fit ends with a step that promises less than this gain. Only at the least loss is the surface
# a smooth function of the quotes.
_SETTLED, _MOST_ROUNDS = 1e-8, 60
# A fit warns if more than this share of the quotes lie so many half-spreads away.
_MOST_FAR, _FAR = 0.1, 4.0
# In log variance: the longest move of a parameter.
_LONGEST_MOVE = 2.0
_HALVINGS = 20
# Local vols stay between 0.01 % and 10,000 %, which keeps the steps finite.
_LOG_VARIANCE = (2 * np.log(1e-4), 2 * np.log(1e2))


def fit(quotes: Quotes) -> tuple[tuple, np.ndarray]:
    """The fields of the `SmoothSurface`, and the parameters that give them."""
    problem = Problem(quotes)
    # The matrices are too small for threads, which on a busy machine take ten times as long.
    with threadpool_limits(1, "blas"):
        point = _descend(problem, problem.at(problem.first_guess()))
        times, values = problem.slices(point)
    _warn_of_misses(point.misses)
    fields = (
        quotes.market,
        problem.layout.knots,
        times,
        values,
        problem.tail_vol,
        problem.layout.maturity,
    )
    return fields, point.parameters


def hessian(stages: list[Stage], loss: Loss, roughness: Roughness) -> Riccati:
    """The true one where it is positive definite, as it is near the least loss. Else Gauss's."""
    with suppress(np.linalg.LinAlgError):
        # The second term is the curvature of the logarithm.
        return Riccati(stages, loss.curvature - loss.slope, roughness, 1.0)
    return Riccati(stages, loss.weight, roughness, 0.0)


def _descend(problem: Problem, point: Point) -> Point:
    for slack in _SLACKS:
        if np.abs(point.misses).max() > slack:
            point, _ = _step(problem, point, slack)
    for _ in range(_MOST_ROUNDS):
        point, promise = _step(problem, point, 1.0)
        if promise < _SETTLED:
            break
    return point


def _step(problem: Problem, point: Point, slack: float) -> tuple[Point, float]:
    """A point of lower loss and the gain that the whole step promised, or this point and 0."""
    loss = problem.misfit.loss(point.misses, slack)
    slopes = problem.slopes(point, loss.slope)
    gradient, stages = problem.gradient(point, slopes), problem.stages(point, slopes)
    if slack > 1:
        factors = Riccati(stages, loss.weight, problem.roughness, 0.0)
    else:
        factors = hessian(stages, loss, problem.roughness)
    move, before = factors.move(gradient), problem.loss(point, slack)
    for halvings in range(_HALVINGS):
        shorter = np.clip(move / 2**halvings, -_LONGEST_MOVE, _LONGEST_MOVE)
        moved = problem.at(np.clip(point.parameters + shorter, *_LOG_VARIANCE))
        if problem.loss(moved, slack) < before:
            return moved, -float(np.vdot(gradient, move))
    return point, 0.0


def _warn_of_misses(misses: np.ndarray) -> None:
    if (far := np.sum(np.abs(misses) > _FAR)) > _MOST_FAR * len(misses):
        warnings.warn(
            f"The smooth surface lies far from {far} of the {len(misses)} quotes, which `outside` "
            "names. They allow arbitrage, or are too noisy for their spreads or `tolerance`.",
            RuntimeWarning,
            stacklevel=level_of_caller(),
        )
