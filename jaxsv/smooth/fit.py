"""Gauss-Newton on the log local variance of all expiries at once."""

import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxsv.programs.callers import level_of_caller
from jaxsv.smooth.dupire import Dupire
from jaxsv.smooth.layout import SHAPE_NODES, Layout, shapes, step_times
from jaxsv.smooth.misfit import smiles
from jaxsv.smooth.splines import ENDS
from jaxsv.surface import Surface

# The first rounds widen every spread by these factors, or the steps would be of a median's kind,
# which are short.
_SLACKS = (30.0, 6.0, 1.5)
# The fit ends when a round gains less than this share of the loss, or than this much.
_SETTLED, _NO_GAIN, _MOST_ROUNDS = 3e-2, 1e-3, 40
# A fit warns if more than this share of the quotes lie so many half-spreads away.
_MOST_FAR, _FAR = 0.1, 4.0
# In log variance: the longest move of a parameter, and a ridge for those that no quote sees.
_LONGEST_MOVE, _RIDGE = 2.0, 1e-6
_HALVINGS = 20
# Local vols stay between 0.01 % and 10,000 %, which keeps the steps finite.
_LOG_VARIANCE = (2 * np.log(1e-4), 2 * np.log(1e2))
# The slices kept run from this share of the first expiry, before which the knots are too coarse,
# to this many years.
_FIRST_SLICE, _HORIZON = 1 / 16, 100.0
# After the last expiry the local vol widens with the deviation, in periods this long in log time.
_LATE_PERIOD = 0.25


class Slices(NamedTuple):
    """The coefficients of the time value's spline at each time."""

    knots: np.ndarray
    times: np.ndarray
    values: np.ndarray


class _Point(NamedTuple):
    """Parameters, and by interval their local variance and the time values at each of its times."""

    parameters: np.ndarray
    variances: list[np.ndarray]
    paths: list[list[np.ndarray]]


def fit_slices(surface: Surface, tail_vol: float, tolerance: float) -> Slices:
    problem = _Problem(surface, tail_vol, tolerance)
    # The matrices are too small for threads, which on a busy machine take ten times as long.
    with threadpool_limits(1, "blas"):
        point = _descend(problem, problem.at(problem.first_guess(surface)))
        _warn_of_misses(problem, point, len(surface))
        return problem.slices(point)


def _warn_of_misses(problem: "_Problem", point: _Point, quotes: int) -> None:
    expiries = zip(problem.smiles, point.paths, strict=True)
    far = sum(np.sum(np.abs(smile.misses(path[-1])) > _FAR) for smile, path in expiries)
    if far > _MOST_FAR * quotes:
        warnings.warn(
            f"The smooth surface lies far from {far} of the {quotes} quotes, which `outside` "
            "names. They allow arbitrage, or are too noisy for their spreads or `tolerance`.",
            RuntimeWarning,
            stacklevel=level_of_caller(),
        )


def _descend(problem: "_Problem", point: _Point) -> _Point:
    for slack in (*_SLACKS, *[1.0] * _MOST_ROUNDS):
        loss, move = problem.loss(point, slack), problem.newton_move(point, slack)
        for halvings in range(_HALVINGS):
            shorter = np.clip(move / 2**halvings, -_LONGEST_MOVE, _LONGEST_MOVE)
            moved = problem.at(np.clip(point.parameters + shorter, *_LOG_VARIANCE))
            if (gain := loss - problem.loss(moved, slack)) > 0:
                point = moved
                break
        # A step that had to be cut short has met a new wall, and the next will gain more.
        is_settled = not halvings and gain < max(_SETTLED * loss, _NO_GAIN)
        if slack == 1 and (is_settled or not gain > _NO_GAIN):
            break
    return point


class _Problem:
    """The parameters have a row for each expiry, which holds since the expiry before."""

    def __init__(self, surface: Surface, tail_vol: float, tolerance: float) -> None:
        self.layout = layout = Layout.of(surface)
        self.dupire, self.roughness = Dupire(layout.knots), layout.roughness()
        self.smiles = smiles(surface, layout.knots, tail_vol, tolerance)
        intervals = pairwise([layout.start(), *layout.maturity])
        self.times = [step_times(start, end, layout.step) for start, end in intervals]
        self.shapes = [shapes(self.dupire.nodes, deviation) for deviation in layout.deviation]

    def first_guess(self, surface: Surface) -> np.ndarray:
        """The implied vols, as local vols."""
        log_moneyness = np.log(surface.strike / np.asarray(surface.forward))
        guess = []
        for maturity, deviation in zip(self.layout.maturity, self.layout.deviation, strict=True):
            (own,) = np.nonzero(surface.maturity == maturity)
            own = own[np.argsort(log_moneyness[own])]
            guess.append(np.interp(SHAPE_NODES * deviation, log_moneyness[own], surface.vol[own]))
        return 2 * np.log(guess)

    def at(self, parameters: np.ndarray) -> _Point:
        point, values = _Point(parameters, [], []), np.zeros(len(self.dupire.nodes))
        for shape, own, times in zip(self.shapes, parameters, self.times, strict=True):
            point.variances.append(np.exp(shape @ own))
            point.paths.append([values, *self.dupire.steps(values, point.variances[-1], times)])
            values = point.paths[-1][-1]
        return point

    def loss(self, point: _Point, slack: float) -> float:
        expiries = zip(self.smiles, point.paths, strict=True)
        misfit = sum(smile.loss(path[-1], slack) for smile, path in expiries)
        return misfit + self.roughness.of(point.parameters)

    def newton_move(self, point: _Point, slack: float) -> np.ndarray:
        """The move that makes the Gauss-Newton model of the loss least.

        An expiry passes only its values and its parameters on to the next. So this is a linear-
        quadratic control problem in that state, and Riccati's recursion solves it in linear time.
        """
        size, count = len(self.dupire.nodes), len(SHAPE_NODES)
        values, own, none = slice(size), slice(size, None), np.zeros(count)
        within, between, links = self.roughness
        rough_slopes, rules = self.roughness.gradient(point.parameters), []
        # The least loss from here on, as a quadratic in the move of the state.
        slope, form = np.zeros(size + count), np.zeros((size + count, size + count))
        for i in reversed(range(len(self.smiles))):
            misfit_slope, root = self.smiles[i].model(point.paths[i][-1], slack)
            slope += np.concatenate([misfit_slope, rough_slopes[i]])
            form[values, values] += root.T @ root
            terms = point.paths[i], point.variances[i], self.times[i], self.shapes[i]
            by_start, by_own = self.dupire.sensitivities(*terms)
            control, link = np.concatenate([by_own, np.eye(count)]), links[i] * between
            weighted = control.T @ form
            stiffness = weighted @ control + within + link + _RIDGE * np.eye(count)
            coupling = np.column_stack([weighted[:, values] @ by_start, -link])
            rule = -np.linalg.solve(stiffness, np.column_stack([coupling, slope @ control]))
            rules.append((by_start, control, rule))
            carried = by_start.T @ form[values, values] @ by_start
            slope = np.append(slope[values] @ by_start, none) + rule[:, -1] @ coupling
            form = coupling.T @ rule[:, :-1]
            form[values, values] += carried
            form[own, own] += link
        state, moves = np.zeros(size + count), []
        for by_start, control, rule in reversed(rules):
            moves.append(rule @ np.append(state, 1.0))
            state = np.append(by_start @ state[values], none) + control @ moves[-1]
        return np.array(moves)

    def slices(self, point: _Point) -> Slices:
        times = [time for interval in self.times for time in interval[1:]]
        values = [step for path in point.paths for step in path[1:]]
        last, usual = times[-1], self._late_parameters(point.parameters)
        for start, end in pairwise(step_times(last, max(_HORIZON, 2 * last), _LATE_PERIOD)):
            middle = np.sqrt(start * end)
            shape = shapes(self.dupire.nodes, self.layout.deviation[-1] * np.sqrt(middle / last))
            within = step_times(start, end, self.layout.step)
            values += self.dupire.steps(values[-1], np.exp(shape @ usual), within)
            times += list(within[1:])
        kept = np.array(times) >= _FIRST_SLICE * self.layout.maturity[0]
        table = np.pad(np.array(values)[kept], [(0, 0), (ENDS, ENDS)])
        return Slices(self.layout.knots, np.array(times)[kept], table)

    def _late_parameters(self, parameters: np.ndarray) -> np.ndarray:
        """The mean over the later half of the time, since the last interval may be a weekend."""
        maturity = self.layout.maturity
        spent = np.diff(np.maximum(maturity, maturity[-1] / 2), prepend=maturity[-1] / 2)
        return np.log(np.average(np.exp(parameters), axis=0, weights=spent))
