"""How a fitted surface responds to its quotes, by the implicit function theorem.

The loss has no slope at the fit, wherever the quotes move. So one solve with its Hessian turns a
price's slopes in the parameters into its slopes in all the quotes.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from jaxsv.programs.callers import level_of_caller
from jaxsv.smooth.dupire import Dupire, Path
from jaxsv.smooth.fit import fit, hessian
from jaxsv.smooth.layout import SHAPE_NODES, Period, Roughness
from jaxsv.smooth.misfit import Loss, targets
from jaxsv.smooth.problem import Point, Problem
from jaxsv.smooth.riccati import Riccati
from jaxsv.smooth.splines import ENDS
from jaxsv.smooth.surface import SmoothSurface, quotes_to_fit
from jaxsv.surface import Surface

# The shapes widen with the vol at the money. So the log of each deviation counts as one more
# parameter, held by a spring this stiff, and the force on the spring is a price's slope in it.
_SPRING = 1e30
# In vol, for central differences of what the loss reads of a quote.
_SHIFT = 1e-6
# A fit has not settled if one more step promises this much gain.
_UNSETTLED = 1e-3


def fitted(surface: Surface, tolerance: float) -> tuple[SmoothSurface, np.ndarray]:
    """What `SmoothSurface.fit` gives, and the parameters that `by_quote` needs."""
    fields, parameters = fit(quotes_to_fit(surface, tolerance))
    return SmoothSurface(*fields), parameters


def by_quote(
    surface: Surface, tolerance: float, parameters: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The slopes of prices in each quote's vol, with its bid and ask, were the surface refitted.

    Args:
        surface: The quotes that `fitted` was given.
        tolerance: And the tolerance.
        parameters: Those that it returned.
        slopes: For each price, its derivatives in the smooth surface's `values`.

    Returns:
        A row for each price. A quote that the fit leaves out has no slope.
    """
    problem = Problem(quotes_to_fit(surface, tolerance))
    _require_shape("parameters", parameters, (len(problem.periods), len(SHAPE_NODES)))
    risk = np.zeros((len(slopes), len(surface)))
    with threadpool_limits(1, "blas"):
        point = problem.at(parameters)
        direct = _by_parameter(problem, point, np.asarray(slopes))
        risk[:, problem.quotes.order] = _through_the_fit(problem, point, direct).T
    return risk


def _by_parameter(problem: Problem, point: Point, slopes: np.ndarray) -> np.ndarray:
    """By expiry, by parameter and then the log deviation, and by price."""
    late, late_paths = problem.late(point)
    periods, paths = problem.periods + late, point.paths + late_paths
    kept = problem.layout.kept_times(periods)
    _require_shape("slopes", slopes, (len(slopes), len(kept), len(problem.layout.knots) - ENDS))
    usual = problem.usual(point.parameters)
    rows = [*point.parameters, *[usual] * len(late)]
    shares = problem.layout.late_weights()[:, None] * np.exp(point.parameters - usual)
    carried, totals = np.zeros((len(slopes), len(problem.dupire.nodes))), []
    slices = iter(slopes[..., ENDS:-ENDS].swapaxes(0, 1)[::-1])
    for terms in zip(periods[::-1], paths[::-1], rows[::-1], strict=True):
        carried, total = _back_over(problem.dupire, *terms, carried, slices)
        totals.append(total)
    every = np.array(totals[::-1])
    own, after = every[: len(shares)], every[len(shares) :].sum(axis=0)
    own[:, :-1] += shares[..., None] * after[:-1]
    own[-1, -1] += after[-1]
    return own


def _back_over(
    dupire: Dupire,
    period: Period,
    path: Path,
    parameters: np.ndarray,
    carried: np.ndarray,
    slices: Iterator[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes in a period's first values, and those in its parameters and log deviation.

    They come from the slopes `carried` to its end, and from those in its `slices`, latest first.
    """
    by_variance, by_stretch = np.zeros_like(carried), np.zeros(len(carried))
    steps = zip(path.masses[::-1], path.gains[::-1], period.stretches[::-1], strict=True)
    for mass, gain, stretch in steps:
        carried = carried + next(slices, 0.0)
        if carried.any():  # most contracts end long before the surface
            carried = dupire.step_back(mass, carried)
            by_variance += carried * gain
            by_stretch += carried @ (gain * stretch)
    total = period.shapes_and_widening(parameters) @ by_variance.T
    total[-1] += by_stretch
    return carried, total


def _through_the_fit(problem: Problem, point: Point, direct: np.ndarray) -> np.ndarray:
    """From slopes in the parameters and the log deviations, to a row for each quote."""
    loss = problem.misfit.loss(point.misses, 1.0)
    slopes = problem.slopes(point, loss.slope)
    stages = problem.stages(point, slopes, widen=True)
    factors = hessian(stages, loss, _with_spring(problem.roughness))
    _warn_if_unsettled(factors, problem.gradient(point, slopes))
    inputs = factors.solve(direct)
    log_prices = np.concatenate([x.log_prices @ y for x, y in zip(stages, inputs, strict=True)])
    by_deviation = []
    for period, path, slope, own in zip(problem.periods, point.paths, slopes, inputs, strict=True):
        # Widening changes the shapes themselves, and so the loss's slope in their weights.
        turn = period.widening() @ (slope * path.gains).sum(axis=0)
        by_deviation.append(turn @ own[-1 - len(turn) : -1] - _SPRING * own[-1])
    by_vol = problem.layout.by_vol(problem.quotes, np.array(by_deviation))
    return log_prices * _change_of_pull(problem, point)[:, None] + by_vol


def _warn_if_unsettled(factors: Riccati, gradient: np.ndarray) -> None:
    gradient = np.pad(gradient, [(0, 0), (0, 1)])
    if -np.vdot(gradient, factors.move(gradient)) > _UNSETTLED:
        warnings.warn(
            "The fit of the smooth surface did not settle, so the risk to each quote may differ "
            "from that of a refit. Drop the quotes that `outside` names, or widen `tolerance`.",
            RuntimeWarning,
            stacklevel=level_of_caller(),
        )


def _change_of_pull(problem: Problem, point: Point) -> np.ndarray:
    """The loss's second derivative in each quote's log price and its vol."""
    up, down = (targets(problem.quotes, shift) for shift in (_SHIFT, -_SHIFT))
    aim, narrowing = (up - down) * ((up[1] > 0) & (down[1] > 0)) / (2 * _SHIFT)
    loss, precision = Loss.of(point.misses), problem.misfit.precision
    return (loss.slope + loss.curvature * point.misses) * narrowing - (
        loss.curvature * precision**2 * aim
    )


def _with_spring(roughness: Roughness) -> Roughness:
    within, between = np.pad(roughness.within, (0, 1)), np.pad(roughness.between, (0, 1))
    within[-1, -1] = _SPRING
    return Roughness(within, between, roughness.links)


def _require_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise ValueError(
            f"{name} must have the shape {shape} that a fit to these quotes gives, "
            f"got {np.shape(array)}"
        )
