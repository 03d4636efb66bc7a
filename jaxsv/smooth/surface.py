"""`SmoothSurface`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsv import limits
from jaxsv.arrays import Real, is_traced, namespace
from jaxsv.fields import NON_NEGATIVE, POSITIVE, Checked, as_real, broadcast_shape, parameter
from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.market import Market
from jaxsv.programs.transfer import on_device
from jaxsv.smooth import splines, tails
from jaxsv.smooth.misfit import band
from jaxsv.surface import Surface
from jaxsv.transforms.settings import with_own_settings

# For quotes with no spread: a twentieth of a vol point, about half the spread of a liquid index.
TOLERANCE = 5e-4
# Where the density of the normal score is below this, the local vol tends to `tail_vol`.
_UNLIKELY = 1e-10


class _Law(NamedTuple):
    """Of the splines, on a forward of 1: the price out of the money and the density; and within
    the step of time, the price's growth and the mean density."""

    price: Real
    density: Real
    growth: Real
    mean_density: Real


class SmoothSurface(Checked):
    """Implied vols that are smooth, and free of static arbitrage at every strike and time.

    Build one with `SmoothSurface.fit`. Its methods take arrays that broadcast, and work under
    `jit`, `vmap` and `grad`.

    Attributes:
        market: The spot and curves that give the forwards.
        knots: Those of the splines in strike over forward.
        times: The times of the splines. Between two, prices are linear in time.
        values: For each time, the coefficients of the time value on a forward of 1.
        tail_vol: The vol far beyond the knots.
        expiries: Those of the quotes.

    >>> vols = [[0.26, 0.21, 0.18], [0.245, 0.215, 0.195]]
    >>> quotes = sv.Surface.from_vols([90, 100, 110], [[0.25], [1.0]], vols, sv.Market(100))
    >>> smooth = sv.SmoothSurface.fit(quotes)
    >>> print(f"{smooth.vol(100, 1.0):.3f} {smooth.vol(95, 0.5):.2f}")
    0.215 0.23
    """

    market: Market
    knots: Real = parameter(0.0, strict=True)
    times: Real = parameter(0.0, strict=True)
    values: Real = parameter(0.0)
    tail_vol: Real = parameter(0.0, strict=True)
    expiries: Real = parameter(0.0, strict=True)

    @classmethod
    def fit(cls, surface: Surface, *, tolerance: float = TOLERANCE) -> "SmoothSurface":
        """The surface with the smoothest local vol that stays inside the quotes' spreads.

        Quotes that allow arbitrage, or that only a spike in the local vol could reach, are
        missed: `outside` names them. The work is done on the host in float64.

        Args:
            surface: The quotes.
            tolerance: How far from its vol a quote that has no bid and ask may be met.
        """
        # Imported here, since SciPy's linear algebra takes as long to load as a small fit to run.
        from jaxsv.smooth.fit import fit_slices

        surface = _checked_quotes(surface, tolerance)
        surface.require_no_cash_dividends("SmoothSurface")
        limits.SMOOTH_EXPIRIES.require("the number of expiries", len(np.unique(surface.maturity)))
        with jax.enable_x64(True):
            tail_vol = surface.at_the_money().vol.max()
            return cls(
                surface.market,
                *fit_slices(surface, tail_vol, tolerance),
                tail_vol,
                np.unique(surface.maturity),
            )

    @with_own_settings
    def vol(self, strike: Real, maturity: Real) -> jax.Array:
        """The Black implied vol."""
        POSITIVE.require("maturity", maturity := as_real("maturity", maturity))
        moneyness, maturity, _ = self._point("strike", strike, maturity)
        xp = namespace(self, moneyness, maturity)
        price = self._law(moneyness, maturity).price
        price = price + tails.tail_price(moneyness, maturity, self.tail_vol)
        is_put, has_price = moneyness < 1, price > _smallest()
        call = xp.where(has_price, price / xp.where(is_put, moneyness, 1.0), _smallest())
        vol = implied_vol(call, 1.0, xp.where(is_put, 1 / moneyness, moneyness), maturity)
        return on_device(xp.where(price <= _smallest(), self.tail_vol, vol))

    @with_own_settings
    def density(self, strike: Real, maturity: Real) -> jax.Array:
        """The risk-neutral density of the spot at `maturity`, per unit of the spot."""
        POSITIVE.require("maturity", maturity := as_real("maturity", maturity))
        moneyness, maturity, forward = self._point("strike", strike, maturity)
        tail = tails.tail_density(moneyness, maturity, self.tail_vol)
        return on_device((self._law(moneyness, maturity).density + tail) / forward)

    @with_own_settings
    def local_vol(self, spot: Real, time: Real) -> jax.Array:
        """Dupire's local vol. At an expiry it is that of the time just before."""
        NON_NEGATIVE.require("time", time := as_real("time", time))
        xp = namespace(self, spot, time)
        moneyness, time, _ = self._point("spot", spot, xp.where(time == 0, self.times[0], time))
        law = self._law(moneyness, time)
        floor = density_floor(moneyness, time, self.tail_vol)
        variance = 2 * law.growth / moneyness**2 + floor * self.tail_vol**2
        return on_device(xp.sqrt(variance / (law.mean_density + floor)))

    def outside(self, surface: Surface, *, tolerance: float = TOLERANCE) -> np.ndarray:
        """Whether it passes outside the spread of each quote, or else beyond `tolerance` of it."""
        surface = _checked_quotes(surface, tolerance)
        low, high = band(surface, tolerance)
        with jax.enable_x64(True):
            vol = np.asarray(self.vol(surface.strike, surface.maturity))
        return (vol < low) | (vol > high)

    def _point(self, name: str, level: Real, time: Real) -> tuple[Real, Real, Real]:
        """The moneyness, the time and the forward. What is traced and invalid becomes NaN."""
        POSITIVE.require(name, level := as_real(name, level))
        broadcast_shape(**{name: level, "time": time})
        xp = namespace(self, level, time)
        if xp is np and np.any(time > self.times[-1]):
            raise ValueError(f"the surface ends at {self.times[-1]:g} years, got {time.max():g}")
        level = xp.where(POSITIVE.contains(level), level, xp.nan)
        time = xp.where((time > 0) & (time <= self.times[-1]), time, xp.nan)
        forward = xp.asarray(self.market.forward(time))
        return level / forward, time, forward

    def _law(self, moneyness: Real, time: Real) -> _Law:
        """Before the first slice, that one contracts towards the forward as the root of time."""
        xp = namespace(self, moneyness, time)
        times = xp.asarray(self.times)
        scale = xp.sqrt(xp.minimum(time / times[0], 1.0))
        distance = (moneyness - 1) / scale
        is_early = time < times[0]
        basis = splines.Basis.at(self.knots, xp.where(is_early, 1 + distance, moneyness))
        later = xp.clip(xp.searchsorted(times, time), 1, len(times) - 1)
        length = times[later] - times[later - 1]
        share = xp.clip((time - times[later - 1]) / length, 0.0, 1.0)
        side = (moneyness >= 1).astype(int)

        def spline(tables: Sequence[Real], derivatives: int, share: Real) -> Real:
            values, payoffs = tables
            before, after = (basis.of(values, row, derivatives) for row in (later - 1, later))
            return (1 - share) * before + share * after + basis.of(payoffs, side, derivatives)

        tables = self.values, splines.intrinsic(self.knots)
        slopes = [splines.derivative(self.knots, x, splines.DEGREE) for x in tables]
        bends = [splines.derivative(self.knots[1:-1], x, splines.DEGREE - 1) for x in slopes]
        price, slope, bend = (spline(x, n, share) for n, x in enumerate([tables, slopes, bends]))
        gain = basis.of(self.values[1:] - self.values[:-1], later - 1) / length
        growth = xp.where(is_early, scale * (price - distance * slope) / (2 * time), gain)
        mean_bend = xp.where(is_early, bend, spline(bends, 2, 0.5))
        # Rounding may take any of the three below zero where it is all but zero.
        density, growth, mean = (
            xp.maximum(x, 0.0) for x in (bend / scale, growth, mean_bend / scale)
        )
        return _Law(scale * price, density, growth, mean)

    def check_structure(self) -> None:
        if not isinstance(self.market, Market) or np.ndim(self.market.spot):
            raise ValueError(f"{self._label('market')} must have one spot, got {self.market!r}")
        expected = (np.size(self.times), np.size(self.knots) - splines.DEGREE - 1)
        if np.shape(self.values) != expected or min(expected) < 2:
            raise ValueError(
                f"{self._label('values')} must have the shape {expected} that its times and knots "
                f"give, got {np.shape(self.values)}: use SmoothSurface.fit"
            )

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield self.knots[1:] > self.knots[:-1], "knots must increase"
        yield self.times[1:] > self.times[:-1], "times must increase"


def density_floor(moneyness: Real, time: Real, tail_vol: Real) -> Real:
    return _UNLIKELY / (moneyness * tail_vol * time**0.5)


def _smallest() -> float:
    """A price or a density that has not yet lost digits, in JAX's precision."""
    return 1e6 * float(np.finfo(jax.numpy.result_type(float)).tiny)


def _checked_quotes(surface: Surface, tolerance: float) -> Surface:
    if not isinstance(surface, Surface):
        raise ValueError(f"expected a Surface of quotes, got {type(surface).__name__}")
    if is_traced(surface):
        raise ValueError("a SmoothSurface cannot be fitted to quotes under jit, grad or vmap")
    POSITIVE.require("tolerance", as_real("tolerance", tolerance))
    return surface.checked()
