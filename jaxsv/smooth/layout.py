"""Where a fit puts its knots, its steps and its parameters, and what it counts as rough."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxsv.smooth.quotes import Quotes
from jaxsv.smooth.splines import DEGREE, ENDS, Basis

# The knots lie evenly in asinh(log moneyness / the deviation at the opening). They reach this many
# deviations of the last expiry, or of its vol over one year; and no further than the last figure.
_KNOT_SPACING, _REACH, _REACH_IN_A_YEAR, _FARTHEST = 0.115, 10.0, 30.0, 25.0
# With fewer expiries than this there is time for finer knots and steps, down to half of these.
_MANY_EXPIRIES, _FINEST = 80, 0.5
# A step's length in log time. Within one the prices are linear in time.
_STEP = 0.04
# The steps undo their own error up to this much log variance, since real wings are not lognormal.
_MOST_EXCESS = 0.25
# The slices kept run from this share of the opening time, before which the knots are too coarse, to
# this many years. The opening is the first expiry, or two weeks, so that a day is always resolved.
_FIRST_SLICE, _HORIZON, _LATEST_OPENING = 1 / 16, 100.0, 14 / 365
# After the last expiry the local vol widens with the deviation, in periods this long in log time.
_LATE_PERIOD = 0.25
# The log local variance is a cubic spline in asinh(deviations / this), over this span of them.
_SHAPE_SCALE, _SHAPE_SPACING, _SHAPE_SPAN = 1.5, 0.3, (-9.0, 6.0)
# The weights of roughness: in the log variance's curvature and slope across strikes, and in the
# change of its slope and its level from one expiry to the next. They were set on index options. The
# level is cheap, since weekends, events and a bump of one expiry move it.
_CURVATURE, _SLOPE, _CHANGE_OF_SLOPE, _CHANGE_OF_LEVEL = 0.5, 0.04, 0.3, 0.05
# The weight of the slope has doubled at this many deviations, so that the wings level off.
_WING = 2.0
# Expiries count as at least this far apart in log time, or daily expiries could not differ.
_LEAST_GAP = 0.1
# For a central difference in the log of a deviation.
_NUDGE = 1e-5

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


class Period(NamedTuple):
    """Steps under one local vol.

    Attributes:
        times: Their ends.
        lengths: The time that each spends at each node.
        stretches: The slopes of the logs of those in the log of the deviation.
        scores: The nodes, in deviations from the forward.
        shapes: For each parameter, a row of its weights in the log variance at the nodes.
    """

    times: np.ndarray
    lengths: np.ndarray
    stretches: np.ndarray
    scores: np.ndarray
    shapes: np.ndarray

    def variances(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(parameters @ self.shapes) * self.lengths

    def widening(self) -> np.ndarray:
        """The slopes of the shapes in the log of the deviation."""
        wider, narrower = (_shapes(self.scores * np.exp(x)) for x in (-_NUDGE, _NUDGE))
        return (wider - narrower) / (2 * _NUDGE)

    def shapes_and_widening(self, parameters: np.ndarray) -> np.ndarray:
        """With a last row for the log of the deviation."""
        return np.vstack([self.shapes, parameters @ self.widening()])


class Layout(NamedTuple):
    """The knots and their core's width; by expiry the maturity and its deviation at the money; and
    the share of the usual spacing that the knots and the steps have."""

    knots: np.ndarray
    core: float
    maturity: np.ndarray
    deviation: np.ndarray
    fineness: float

    @classmethod
    def of(cls, quotes: Quotes) -> "Layout":
        maturity = np.unique(quotes.maturity)
        vol = quotes.at_the_money(quotes.vol)
        deviation = np.maximum.accumulate(vol * np.sqrt(maturity))
        quoted = np.abs(np.log(quotes.moneyness)).max()
        reach = min(max(_REACH * deviation[-1], _REACH_IN_A_YEAR * vol[-1], 2 * quoted), _FARTHEST)
        fineness = np.clip(np.sqrt(len(maturity) / _MANY_EXPIRIES), _FINEST, 1.0)
        spacing = fineness * _KNOT_SPACING
        first = min(deviation[0] * np.sqrt(min(_LATEST_OPENING / maturity[0], 1.0)), 1.0)
        # Rounded, so that a small move of the quotes moves no knot, and a larger only the core's.
        core = fineness * np.exp(spacing * np.round(np.log(first) / spacing))
        count = np.ceil(np.arcsinh(reach / core) / spacing) + ENDS
        knots = np.exp(core * np.sinh(spacing * np.arange(-count, count + 1)))
        return cls(knots, core, maturity, deviation, fineness)

    @property
    def opening(self) -> float:
        return min(self.maturity[0], _LATEST_OPENING)

    def by_vol(self, quotes: Quotes, slopes: np.ndarray) -> np.ndarray:
        """From rows of slopes in each log deviation, to rows of slopes in each quote's vol."""
        # Where the total variance falls, a deviation is that of an earlier expiry.
        gathered = np.zeros_like(slopes)
        np.add.at(gathered, np.searchsorted(self.deviation, self.deviation), slopes)
        by_level = gathered / quotes.at_the_money(quotes.vol)[:, None]
        weights = quotes.weights_at_the_money() * quotes.gearing
        return weights[:, None] * by_level[np.searchsorted(self.maturity, quotes.maturity)]

    def periods(self, nodes: np.ndarray) -> list[Period]:
        """One up to each expiry."""
        # A spline blurs the payoff as some time would, so the steps begin that much later.
        first = self.deviation[0] * np.sqrt(self.opening / self.maturity[0])
        gap = self.fineness**2 * _KNOT_SPACING / max(first, 1.0)
        start = (DEGREE + 1) / 12 * self.opening * gap**2
        spans = zip(pairwise([start, *self.maturity]), self.deviation, strict=True)
        return [self._period(nodes, *span, deviation, span[1]) for span, deviation in spans]

    def late_periods(self, nodes: np.ndarray) -> list[Period]:
        """Those after the last expiry."""
        last, periods = self.maturity[-1], []
        for start, end in pairwise(_step_times(last, max(_HORIZON, 2 * last), _LATE_PERIOD)):
            middle = np.sqrt(start * end)
            deviation = self.deviation[-1] * np.sqrt(middle / last)
            periods.append(self._period(nodes, start, end, deviation, middle))
        return periods

    def late_weights(self) -> np.ndarray:
        """Each expiry's share of the later half of the time."""
        half = self.maturity[-1] / 2
        return np.diff(np.maximum(self.maturity, half), prepend=half) / half

    def kept_times(self, periods: list[Period]) -> np.ndarray:
        times = np.concatenate([period.times[1:] for period in periods])
        return times[times >= _FIRST_SLICE * self.opening]

    def _period(
        self, nodes: np.ndarray, start: float, end: float, deviation: float, when: float
    ) -> Period:
        """From `start` to `end`, with shapes for the deviation that is reached at `when`."""
        times = _step_times(start, end, self.fineness * _STEP)
        variance = deviation**2 * np.sqrt(times[1:] * times[:-1])[:, None] / when
        excess, by_deviation = self._excess(np.log(nodes), variance, np.log(times[1] / start))
        lengths, scores = np.diff(times)[:, None] * np.exp(-excess), np.log(nodes) / deviation
        return Period(times, lengths, -by_deviation, scores, _shapes(scores))

    def _excess(
        self, place: np.ndarray, variance: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much too fast a lognormal law would spread, and its slope in the deviation, in logs.

        These are the leading errors of the implicit step, of the second difference and of the
        spline's blur. The fit could undo them only at the expiries.
        """
        spacing, square = (self.fineness * _KNOT_SPACING) ** 2, place**2 / variance
        gap = spacing * (self.core**2 / variance + square)
        linear = square * (step / 4 + 2 * spacing / 3) - gap / 12
        quadratic, most = square * gap / 12, _MOST_EXCESS * self.fineness
        share = np.tanh((quadratic + linear - step / 4 - spacing / 2) / most)
        return most * share, (share**2 - 1) * (4 * quadratic + 2 * linear)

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


def _step_times(start: float, end: float, step: float) -> np.ndarray:
    return np.geomspace(start, end, 1 + max(int(np.ceil(np.log(end / start) / step)), 1))


def _shapes(scores: np.ndarray) -> np.ndarray:
    basis = Basis.at(_SHAPE_KNOTS, np.arcsinh(scores / _SHAPE_SCALE), degree=3)
    return basis.matrix(len(SHAPE_NODES)).T.copy()
