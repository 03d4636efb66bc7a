"""A smooth surface's local variance on a table of cells in time and nodes in moneyness."""

from typing import NamedTuple, Self

import numpy as np

from jaxsv.smooth import splines
from jaxsv.smooth.surface import SmoothSurface, density_floor


class CellMeans(NamedTuple):
    """Dupire's formula over each cell: twice the growth of a price, over the integral of K² times
    the density. Both are linear in the surface's `values`.

    Attributes:
        smooth: The surface.
        moneyness: The nodes.
        to_growth: From its times to the growth over each cell.
        to_mean: From its times to the integral over each cell.
        prices: From its coefficients to the prices at the nodes.
        bends: From its coefficients to the density there.
        floor: What is added to that integral, so that a node that no path reaches has `tail_vol`.
    """

    smooth: SmoothSurface
    moneyness: np.ndarray
    to_growth: np.ndarray
    to_mean: np.ndarray
    prices: np.ndarray
    bends: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(cls, smooth: SmoothSurface, times: np.ndarray, moneyness: np.ndarray) -> Self:
        own = smooth.times
        overlap = np.diff(np.clip(times[:, None], own[:-1], own[1:]), axis=0)
        # Before its first time the surface contracts to a point, and its local vol has detail at
        # every scale. A gamma would then have no limit, so the first step's shape is kept instead.
        early = np.diff(np.minimum(times, own[0]))
        weighted = overlap.copy()
        overlap[:, 0] += early
        weighted[:, 0] += early * _early_ratio(smooth)
        floor = np.diff(times)[:, None] * density_floor(
            moneyness, np.maximum(times[1:, None], own[0]), smooth.tail_vol
        )
        return cls(
            smooth,
            moneyness,
            -np.diff(weighted / np.diff(own), axis=1, prepend=0.0, append=0.0),
            (np.pad(overlap, [(0, 0), (1, 0)]) + np.pad(overlap, [(0, 0), (0, 1)])) / 2,
            *_at_nodes(smooth.knots, moneyness),
            floor,
        )

    def variance(self) -> np.ndarray:
        growth = np.maximum(self.to_growth @ self.smooth.values @ self.prices, 0.0)
        tail = self.floor * self.smooth.tail_vol**2
        return (2 * growth / self.moneyness**2 + tail) / self._density()

    def by_values(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives in the `variance`, on the last two axes, to those in the `values`."""
        slopes = slopes / self._density()
        by_growth = self.to_growth.T @ (2 * slopes / self.moneyness**2) @ self.prices.T
        return by_growth - self.to_mean.T @ (slopes * self.variance()) @ self.bends.T

    def _density(self) -> np.ndarray:
        sides = splines.intrinsic(self.smooth.knots) @ self.bends
        of_payoff = self.to_mean.sum(axis=1)[:, None] * np.where(self.moneyness < 1, *sides)
        # Away from its kink the payoff's bend is only rounding, which would swamp a thin tail.
        of_payoff *= abs(sides).min(axis=0) > 1e-6 * abs(sides).max()
        density = self.to_mean @ self.smooth.values @ self.bends + of_payoff
        return np.maximum(density, 0.0) + self.floor


def _at_nodes(knots: np.ndarray, moneyness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    units = np.eye(len(knots) - splines.DEGREE - 1)
    slopes = splines.derivative(knots, units, splines.DEGREE)
    bends = splines.derivative(knots[1:-1], slopes, splines.DEGREE - 1)
    basis, rows = splines.Basis.at(knots, moneyness), np.arange(len(units))[:, None]
    return basis.of(units, rows), basis.of(bends, rows, 2)


def _early_ratio(smooth: SmoothSurface) -> float:
    """At the money, the mean variance up to the first time over that of the step after it."""
    basis, (first, second) = splines.Basis.at(smooth.knots, np.ones(())), smooth.times[:2]
    blur = basis.of(splines.intrinsic(smooth.knots), 0)
    before, after = ((basis.of(smooth.values, row) + blur) ** 2 for row in (0, 1))
    return float(before / first * (second - first) / (after - before))
