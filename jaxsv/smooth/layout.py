"""Where a fit puts its knots, its steps and its parameters, and what it counts as rough."""

from typing import NamedTuple

import numpy as np

from jaxsv.smooth.splines import DEGREE, ENDS, Basis
from jaxsv.surface import Surface

# The knots lie evenly in asinh(log moneyness / the first expiry's deviation). They reach this many
# deviations of the last expiry, or of its vol over one year; and no further than the last figure.
_KNOT_SPACING, _REACH, _REACH_IN_A_YEAR, _FARTHEST = 0.115, 10.0, 30.0, 25.0
# With fewer expiries than this there is time for finer knots and steps, down to half of these.
_MANY_EXPIRIES, _FINEST = 40, 0.5
# A step's length in log time. Implicit steps fatten the tails by about as much, and within one the
# prices are linear in time.
_STEP = 0.04
# The log local variance is a cubic spline in asinh(deviations / this), over this span of them.
_SHAPE_SCALE, _SHAPE_SPACING, _SHAPE_SPAN = 1.5, 0.3, (-9.0, 6.0)
# The weights of roughness: in the log variance's curvature and slope across strikes, and in the
# change of its slope and its level from one expiry to the next. They were set on index options, to
# be as large as keeps 99 % of the quotes inside their spreads. The level is cheap, since weekends
# and events move it.
_CURVATURE, _SLOPE, _CHANGE_OF_SLOPE, _CHANGE_OF_LEVEL = 0.2, 0.04, 0.4, 0.2
# The weight of the slope has doubled at this many deviations, so that the wings level off.
_WING = 2.0
# Expiries count as at least this far apart in log time, or daily expiries could not differ.
_LEAST_GAP = 0.1

_LOW, _HIGH = np.arcsinh(np.array(_SHAPE_SPAN) / _SHAPE_SCALE)
_SHAPE_KNOTS = np.arange(_LOW - 3 * _SHAPE_SPACING, _HIGH + 4 * _SHAPE_SPACING, _SHAPE_SPACING)
# The deviations from the forward at which the parameters of an expiry stand.
SHAPE_NODES = _SHAPE_SCALE * np.sinh(_SHAPE_KNOTS[2:-2])


class Roughness(NamedTuple):
    """Quadratic forms in an expiry's parameters and in their change since the expiry before, and
    the weight of that change at each expiry."""

    within: np.ndarray
    between: np.ndarray
    links: np.ndarray

    def gradient(self, parameters: np.ndarray) -> np.ndarray:
        pull = self.links[1:, None] * np.diff(parameters, axis=0) @ self.between
        return parameters @ self.within - np.diff(pull, axis=0, prepend=0.0, append=0.0)

    def of(self, parameters: np.ndarray) -> float:
        return float(np.vdot(self.gradient(parameters), parameters)) / 2


class Layout(NamedTuple):
    """The knots; by expiry the maturity and its deviation at the money; the step in log time."""

    knots: np.ndarray
    maturity: np.ndarray
    deviation: np.ndarray
    step: float

    @classmethod
    def of(cls, surface: Surface) -> "Layout":
        maturity, vol, _ = surface.at_the_money()
        deviation = np.maximum.accumulate(vol * np.sqrt(maturity))
        quoted = np.abs(np.log(surface.strike / np.asarray(surface.forward))).max()
        reach = min(max(_REACH * deviation[-1], _REACH_IN_A_YEAR * vol[-1], 2 * quoted), _FARTHEST)
        fineness = np.clip(np.sqrt(len(maturity) / _MANY_EXPIRIES), _FINEST, 1.0)
        scale, spacing = fineness * min(deviation[0], 1.0), fineness * _KNOT_SPACING
        count = np.ceil(np.arcsinh(reach / scale) / spacing) + ENDS
        knots = np.exp(scale * np.sinh(spacing * np.arange(-count, count + 1)))
        return cls(knots, maturity, deviation, fineness * _STEP)

    def start(self) -> float:
        """The time at which the steps begin. A spline blurs the payoff, as that much time would."""
        spacing = np.diff(self.knots)[len(self.knots) // 2]
        return (DEGREE + 1) / 12 * self.maturity[0] * (spacing / self.deviation[0]) ** 2

    def roughness(self) -> Roughness:
        unit = np.eye(len(SHAPE_NODES))
        slope, curvature = (np.diff(unit, n, axis=0) / _SHAPE_SPACING**n for n in (1, 2))
        wing = 1 + ((SHAPE_NODES[1:] + SHAPE_NODES[:-1]) / (2 * _WING)) ** 2
        within = _CURVATURE * curvature.T @ curvature + _SLOPE * slope.T * wing @ slope
        between = _CHANGE_OF_SLOPE * slope.T @ slope + _CHANGE_OF_LEVEL * unit
        ends = np.log(self.maturity)
        middles = ends - np.diff(ends, prepend=ends[0] - np.log(2)) / 2
        links = np.r_[0.0, 1 / (np.diff(middles) + _LEAST_GAP)]
        return Roughness(_SHAPE_SPACING * within, _SHAPE_SPACING * between, links)


def step_times(start: float, end: float, step: float) -> np.ndarray:
    return np.geomspace(start, end, 1 + max(int(np.ceil(np.log(end / start) / step)), 1))


def shapes(nodes: np.ndarray, deviation: float) -> np.ndarray:
    """From an expiry's parameters to the log local variance at each node."""
    place = np.arcsinh(np.log(nodes) / (_SHAPE_SCALE * deviation))
    return Basis.at(_SHAPE_KNOTS, place, degree=3).matrix(len(SHAPE_NODES))
