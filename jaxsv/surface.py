"""Quoted implied vols, with the market they were quoted in."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxsv.arrays import Real
from jaxsv.fields import Checked, as_real, broadcast_shape, parameter
from jaxsv.market import Market

# An index has a skew × √T near −0.15, and a correlation near −0.75.
_CORRELATION_PER_SKEW = 5


class AtTheMoney(NamedTuple):
    """Each expiry's vol at the forward, and its slope in log strike, in order of maturity."""

    maturity: np.ndarray
    vol: np.ndarray
    skew: np.ndarray

    def correlation(self, limit: float) -> float:
        """A first guess at the correlation of spot and volatility, no further out than `limit`."""
        skew = np.median(self.skew * np.sqrt(self.maturity))
        return float(np.clip(_CORRELATION_PER_SKEW * skew, -limit, limit))


class Surface(Checked):
    """Implied vols of European options, one entry a quote.

    Build one with `Surface.from_vols` or `read_surface`.

    Attributes:
        strike: The strike of each quote.
        maturity: Its time to expiry in years.
        vol: Its Black implied vol, the mid where there are two sides.
        market: The spot and curves that give each quote's forward and discount factor.
        bid: The implied vol of the bid, or None.
        ask: The implied vol of the ask, or None.
        notes: What a reader assumed about its file, a sentence each.
    """

    strike: Real = parameter(0.0, strict=True)
    maturity: Real = parameter(0.0, strict=True)
    vol: Real = parameter(0.0, strict=True)
    market: Market = eqx.field()  # type: ignore[misc]
    bid: Real = parameter(0.0, default=None)
    ask: Real = parameter(0.0, default=None)
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    drop_counts: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())

    @classmethod
    def from_vols(
        cls,
        strike: Real,
        maturity: Real,
        vol: Real,
        market: Market,
        *,
        bid: Real = None,
        ask: Real = None,
    ) -> "Surface":
        """A surface from arrays that broadcast together, such as a grid and its two axes.

        >>> vols = [[0.24, 0.20, 0.18], [0.23, 0.21, 0.20]]
        >>> len(sv.Surface.from_vols([90, 100, 110], [[0.5], [1.0]], vols, sv.Market(100)))
        6
        """
        given = {"strike": strike, "maturity": maturity, "vol": vol, "bid": bid, "ask": ask}
        arrays = {
            name: as_real(f"Surface.{name}", value)
            for name, value in given.items()
            if value is not None or name not in ("bid", "ask")
        }
        ones = np.ones(broadcast_shape(**arrays))
        return cls(market=market, **{name: (x * ones).ravel() for name, x in arrays.items()})

    @property
    def forward(self) -> jax.Array:
        """The forward of each quote."""
        return self.market.forward(self.maturity)

    @property
    def dropped(self) -> dict[str, int]:
        """How many quotes a reader left out, by reason."""
        return dict(self.drop_counts)

    def at_the_money(self) -> AtTheMoney:
        """The level and skew of each smile, by linear interpolation between its quotes."""
        maturity, vol = np.asarray(self.maturity), np.asarray(self.vol)
        moneyness = np.log(np.asarray(self.strike) / np.asarray(self.forward))
        rows = []
        for expiry in np.unique(maturity):
            (quotes,) = np.nonzero(maturity == expiry)
            quotes = quotes[np.argsort(moneyness[quotes])]
            reach = 0.5 * np.median(vol[quotes]) * np.sqrt(expiry)
            low, level, high = np.interp([-reach, 0, reach], moneyness[quotes], vol[quotes])
            rows.append((expiry, level, (high - low) / (2 * reach)))
        return AtTheMoney(*np.transpose(rows))

    def __len__(self) -> int:
        return len(self.vol)

    def check_structure(self) -> None:
        shapes = {name: np.shape(getattr(self, name)) for name in self.domains()}
        if len(set(shapes.values())) > 1 or len(shapes["vol"]) != 1 or not len(self):
            raise ValueError(f"a Surface needs lists of one length, at least 1, got {shapes}")
        if (self.bid is None) != (self.ask is None):
            raise ValueError("a Surface needs both bid and ask, or neither")
        if not isinstance(self.market, Market) or np.ndim(self.market.spot):
            raise ValueError(f"Surface.market must be a Market with one spot, got {self.market!r}")

    def constraints(self) -> Iterator[tuple[Real, str]]:
        if self.bid is not None:
            yield self.bid <= self.ask, "bid must not exceed ask, got {bid} and {ask}"
