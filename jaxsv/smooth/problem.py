"""The loss of a fit, and its derivatives in the log local variance of all expiries."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtrs

from jaxsv.smooth.dupire import Dupire, Path
from jaxsv.smooth.layout import SHAPE_NODES, Layout, Period
from jaxsv.smooth.misfit import LEAST_PRICE, Loss, Misfit
from jaxsv.smooth.quotes import Quotes
from jaxsv.smooth.riccati import Stage
from jaxsv.smooth.splines import ENDS

# A state leaves out what moves the log prices by less than this, for each unit of a parameter.
_UNSEEN = 1e-5


class Point(NamedTuple):
    """Parameters, the path that they give up to each expiry, and the quotes' prices and misses."""

    parameters: np.ndarray
    paths: list[Path]
    prices: np.ndarray
    misses: np.ndarray


class Problem:
    """The parameters have a row for each expiry, which holds since the expiry before."""

    def __init__(self, quotes: Quotes) -> None:
        self.quotes, self.layout = quotes, Layout.of(quotes)
        self.tail_vol = quotes.at_the_money(quotes.vol).max()
        self.dupire, self.roughness = Dupire(self.layout.knots), self.layout.roughness()
        self.misfit = Misfit(quotes, self.layout.knots, self.tail_vol)
        self.periods = self.layout.periods(self.dupire.nodes)

    def first_guess(self) -> np.ndarray:
        """The implied vols, as local vols."""
        place, vol = np.log(self.quotes.moneyness), self.quotes.vol
        expiries = zip(self.misfit.expiries, self.layout.deviation, strict=True)
        return 2 * np.log([np.interp(SHAPE_NODES * x, place[own], vol[own]) for own, x in expiries])

    def at(self, parameters: np.ndarray) -> Point:
        paths = self._paths(np.zeros(len(self.dupire.nodes)), self.periods, parameters)
        prices = self.misfit.prices([path.values[-1] for path in paths])
        return Point(parameters, paths, prices, self.misfit.misses(prices))

    def loss(self, point: Point, slack: float) -> float:
        return Loss.of(point.misses / slack).value.sum() + self.roughness.of(point.parameters)

    def slopes(self, point: Point, pulls: np.ndarray) -> list[np.ndarray]:
        """From slopes in the log prices to those in the values before each step, by period."""
        slope, slopes = np.zeros(len(self.dupire.nodes)), []
        per_price = pulls / point.prices
        for i in reversed(range(len(self.periods))):
            slope, steps = slope + per_price[self.misfit.expiries[i]] @ self.misfit.bases[i], []
            for mass in point.paths[i].masses[::-1]:
                steps.append(slope := self.dupire.step_back(mass, slope))
            slopes.append(np.array(steps[::-1]))
        return slopes[::-1]

    def gradient(self, point: Point, slopes: list[np.ndarray]) -> np.ndarray:
        terms = zip(self.periods, point.paths, slopes, strict=True)
        misfit = [period.shapes @ (slope * path.gains).sum(axis=0) for period, path, slope in terms]
        return np.array(misfit) + self.roughness.gradient(point.parameters)

    def stages(self, point: Point, slopes: list[np.ndarray], *, widen: bool = False) -> list[Stage]:
        """The expiries to second order. To `widen` is to count the log deviation as a parameter."""
        start, stages = np.zeros((0, len(self.dupire.nodes))), []
        for i, (period, path) in enumerate(zip(self.periods, point.paths, strict=True)):
            shapes = period.shapes_and_widening(point.parameters[i]) if widen else period.shapes
            extra, own = period.stretches if widen else None, self.misfit.expiries[i]
            moves, second = self.dupire.tangents(path, start, shapes, slopes[i], extra)
            kept, state = _spanning(moves / (path.values[-1] + LEAST_PRICE))
            log_prices = self.misfit.bases[i] @ moves.T / point.prices[own, None]
            stages.append(Stage(own, log_prices, state, second))
            start = moves[kept]
        return stages

    def usual(self, parameters: np.ndarray) -> np.ndarray:
        """The mean over the later half of the time, since the last interval may be a weekend."""
        return np.log(self.layout.late_weights() @ np.exp(parameters))

    def late(self, point: Point) -> tuple[list[Period], list[Path]]:
        """After the last expiry, under the `usual` parameters."""
        periods = self.layout.late_periods(self.dupire.nodes)
        rows = np.tile(self.usual(point.parameters), (len(periods), 1))
        return periods, self._paths(point.paths[-1].values[-1], periods, rows)

    def slices(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The times that a surface keeps, and the coefficients of the time value at each."""
        periods, paths = self.late(point)
        times = self.layout.kept_times(self.periods + periods)
        values = np.concatenate([path.values[1:] for path in point.paths + paths])
        return times, np.pad(values[-len(times) :], [(0, 0), (ENDS, ENDS)])

    def _paths(self, start: np.ndarray, periods: list[Period], rows: np.ndarray) -> list[Path]:
        paths = []
        for period, parameters in zip(periods, rows, strict=True):
            paths.append(self.dupire.path(start, period.variances(parameters)))
            start = paths[-1].values[-1]
        return paths


def _spanning(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few of the rows, and in each column the mixture of them that gives one of all.

    Diffusion soon smooths out what a parameter did, so far fewer than the nodes are needed.
    """
    gram = rows @ rows.T
    root, order, rank, _ = dpstrf(gram, tol=max(_UNSEEN**2, 1e-14 * gram.max()))
    mixtures = np.zeros((rank, len(rows)))
    if rank:
        mixtures[:, order - 1] = dtrtrs(root[:rank, :rank], np.triu(root[:rank]))[0]
    return order[:rank] - 1, mixtures
