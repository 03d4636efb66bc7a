"""How a fitted surface responds to its quotes, by the implicit function theorem.

The loss has no slope at the fit, wherever the quotes move. So one solve with its Hessian turns a
price's slopes in the parameters into its slopes in all the quotes.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from jaxsv.smooth.dupire import Dupire, Path
from jaxsv.smooth.fit import fit, hessian
from jaxsv.smooth.layout import SHAPE_NODES, Period, Roughness
from jaxsv.smooth.misfit import Loss, targets
from jaxsv.smooth.problem import Point, Problem
from jaxsv.smooth.splines import ENDS
from jaxsv.smooth.surface import SmoothSurface, quotes_to_fit
from jaxsv.surface import Surface

# The shapes widen with the vol at the money. So the log of each deviation counts as one more
# parameter, held by a spring this stiff, and the force on the spring is a price's slope in it.
_SPRING = 1e30
# In vol, for central differences of what the loss reads of a quote.
_SHIFT = 1e-6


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
        risk[:, problem.quotes.index] = _through_the_fit(problem, point, direct).T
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
    by_variance = _by_variance(problem.dupire, paths, slopes[..., ENDS:-ENDS])
    terms = zip(periods, rows, by_variance, strict=True)
    every = np.array([_with_widening(period, row) @ slope.T for period, row, slope in terms])
    own, after = every[: len(shares)], every[len(shares) :].sum(axis=0)
    own[:, :-1] += shares[..., None] * after[:-1]
    own[-1, -1] += after[-1]
    return own


def _by_variance(dupire: Dupire, paths: list[Path], slopes: np.ndarray) -> list[np.ndarray]:
    """From slopes in the values after the last few steps, to those in each path's log variance."""
    carried, totals = np.zeros_like(slopes[:, 0], dtype=float), []
    slices = iter(slopes.swapaxes(0, 1)[::-1])
    for path in paths[::-1]:
        totals.append(np.zeros_like(carried))
        for mass, gain in zip(path.masses[::-1], path.gains[::-1], strict=True):
            carried += next(slices, 0.0)
            if carried.any():  # most contracts end long before the surface
                carried = dupire.step_back(mass, carried)
                totals[-1] += carried * gain
    return totals[::-1]


def _through_the_fit(problem: Problem, point: Point, direct: np.ndarray) -> np.ndarray:
    """From slopes in the parameters and the log deviations, to a row for each quote."""
    loss = problem.misfit.loss(point.misses, 1.0)
    slopes = problem.slopes(point, loss.slope)
    shapes = list(map(_with_widening, problem.periods, point.parameters))
    stages = problem.stages(point, slopes, shapes)
    inputs = hessian(stages, loss, _with_spring(problem.roughness)).solve(direct)
    log_prices = np.concatenate([x.log_prices @ y for x, y in zip(stages, inputs, strict=True)])
    by_deviation = []
    for period, path, slope, own in zip(problem.periods, point.paths, slopes, inputs, strict=True):
        # Widening changes the shapes themselves, and so the loss's slope in their weights.
        turn = period.widening() @ (slope * path.gains).sum(axis=0)
        by_deviation.append(turn @ own[-1 - len(turn) : -1] - _SPRING * own[-1])
    by_vol = problem.layout.by_vol(problem.quotes, np.array(by_deviation))
    return log_prices * _change_of_pull(problem, point)[:, None] + by_vol


def _change_of_pull(problem: Problem, point: Point) -> np.ndarray:
    """The loss's second derivative in each quote's log price and its vol."""
    up, down = (targets(problem.quotes, shift) for shift in (_SHIFT, -_SHIFT))
    aim, narrowing = (up - down) * ((up[1] > 0) & (down[1] > 0)) / (2 * _SHIFT)
    loss, precision = Loss.of(point.misses), problem.misfit.precision
    return (loss.slope + loss.curvature * point.misses) * narrowing - (
        loss.curvature * precision**2 * aim
    )


def _with_widening(period: Period, parameters: np.ndarray) -> np.ndarray:
    return np.vstack([period.shapes, parameters @ period.widening()])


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
