"""The spot, and the curves that discount it and carry it forward."""

from collections.abc import Iterator
from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real, is_traced, namespace
from jaxsv.fields import Checked, Nodes, parameter
from jaxsv.numerics.padding import padded_size, repeat_last
from jaxsv.programs.transfer import on_device
from jaxsv.times import postponed, reached

# Up to this many nodes, comparing with all of them is quick, and compiles sooner than a search.
_FEW_NODES = 256
# A program has room for four years of quarterly dividends.
_DIVIDENDS = 16


class Curve(Nodes):
    """A term structure of continuously compounded zero rates.

    Rate × time is linear between the nodes, so forward rates are piecewise constant. Before the
    first node and after the last, the zero rate is flat.

    Attributes:
        times: Increasing times in years.
        rates: The zero rate to each time.

    >>> curve = sv.Curve(times=[1.0, 2.0], rates=[0.02, 0.03])
    >>> print(f"{sv.Market(spot=100, rate=curve).discount(1.5):.6f}")
    0.960789
    """

    times: Real = parameter(0.0)
    rates: Real = parameter()

    value_field: ClassVar[str] = "rates"

    def check_structure(self) -> None:
        times, rates = np.shape(self.times), np.shape(self.rates)
        if len(times) != 1 or times != rates or times == (0,):
            raise ValueError(
                "Curve.times and Curve.rates must be lists of one length, at least 1, "
                f"got shapes {times} and {rates}"
            )

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield self.times[1:] > self.times[:-1], "times must increase, got {times}"

    def padded(self, least: int) -> Self:
        """The same curve, with nodes added a year apart where it is already flat."""
        size = padded_size(len(self.times), least)
        beyond = self.times[-1] + np.arange(1.0, size - len(self.times) + 1)
        times = np.concatenate([self.times, beyond])
        return self.with_numbers(times=times, rates=repeat_last(self.rates, size))


def accrued(rate: Real | Curve, time: Real) -> Real:
    """The integral of the instantaneous rate from 0 to `time`."""
    xp = namespace(rate, time)
    time = xp.asarray(time, dtype=float)
    if not isinstance(rate, Curve):
        return rate * time
    times, rates = xp.asarray(rate.times), xp.asarray(rate.rates)
    # The pieces: before the first node, between each two, and after the last.
    forwards = xp.concatenate([rates[:1], xp.diff(times * rates) / xp.diff(times), rates[-1:]])
    search = {"method": "compare_all"} if xp is jnp and len(times) <= _FEW_NODES else {}
    piece = xp.searchsorted(times, time, side="right", **search) * (time > times[0])
    start = xp.where(piece > 0, times[piece - 1], 0.0)
    return start * rates[piece - 1] + forwards[piece] * (time - start)


class Dividends(Checked):
    """Dividends in cash. On each ex-date the spot falls to max(spot − amount, 0).

    Today's spot is taken to be ex-dividend already, so an amount at time 0 changes nothing. An
    amount on a contract's maturity or fixing comes off before that spot is read.

    Attributes:
        times: The increasing ex-dates, in years.
        amounts: The cash paid on each, in the units of the spot.

    >>> market = sv.Market(100, 0.05, cash_dividends=sv.Dividends([0.25, 0.75], [2.0, 2.0]))
    >>> print(f"{market.forward(1.0):.4f}")
    101.0255
    """

    times: Real = parameter(0.0)
    amounts: Real = parameter(0.0)

    def check_structure(self) -> None:
        times, amounts = np.shape(self.times), np.shape(self.amounts)
        if len(times) != 1 or times != amounts:
            raise ValueError(
                "Dividends.times and Dividends.amounts must be lists of one length, "
                f"got shapes {times} and {amounts}"
            )

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield self.times[1:] > self.times[:-1], "times must increase, got {times}"

    def is_between(self, start: Real, end: Real) -> Real:
        """Whether each ex-date is after `start` and not after `end`, on a new last axis."""
        start, end = (namespace(start, end).asarray(x)[..., None] for x in (start, end))
        return reached(end, self.times) & ~reached(start, self.times)

    def paid(self, start: Real, end: Real) -> Real:
        """The cash of those ex-dates."""
        return (self.is_between(start, end) * self.amounts).sum(axis=-1)

    def padded(self, least: int) -> Self:
        """The same dividends, with amounts of zero added on the last ex-date."""
        size = padded_size(len(self.times), least, growth=4)
        amounts = np.append(self.amounts, np.zeros(size - len(self.times)))
        return self.with_numbers(times=repeat_last(self.times, size), amounts=amounts)


class Market(Checked):
    """Today's spot, interest rate and dividends.

    Attributes:
        spot: The price of the underlying. An array broadcasts against the contract's fields.
        rate: The continuously compounded rate, a number or a `Curve`.
        dividend: The continuous dividend yield, a number or a `Curve`.
        cash_dividends: `Dividends` that are paid besides that yield, or None.

    >>> print(f"{sv.Market(spot=100, rate=0.05, dividend=0.02).forward(1.0):.4f}")
    103.0455
    """

    spot: Real = parameter(0.0, strict=True)
    rate: Real | Curve = parameter(default=0.0)
    dividend: Real | Curve = parameter(default=0.0)
    cash_dividends: Dividends | None = field(default=None, kw_only=True)

    curve_fields: ClassVar[tuple[str, ...]] = ("rate", "dividend")

    def check_structure(self) -> None:
        if not isinstance(self.cash_dividends, Dividends | None):
            raise ValueError(
                "Market.cash_dividends must be sv.Dividends(times, amounts) or None, "
                f"got {self.cash_dividends!r}"
            )

    def discount(self, time: Real) -> jax.Array:
        """Today's value of 1 paid at `time`."""
        return on_device(namespace(self, time).exp(-accrued(self.rate, time)))

    def carry(self, time: Real) -> jax.Array:
        """The log of the forward over the spot, cash dividends apart."""
        return on_device(self._carry(time))

    def forward(self, time: Real) -> jax.Array:
        """The forward price for delivery at `time`.

        With cash dividends it is the spot's mean only if the spot is sure to cover each of them.
        """
        xp, spot = namespace(self, time), self.spot
        if (cash := self.cash_dividends) is not None:
            today = cash.amounts * xp.exp(-self.host_carry(cash.times))
            spot = xp.maximum(spot - (cash.is_between(0.0, time) * today).sum(axis=-1), 0.0)
        growth = self.host_carry(time)
        return on_device(spot * namespace(self, growth).exp(growth))

    def host_carry(self, time: Real) -> Real:
        """`carry`, spared the trip to the device and back, unless a subclass has its own."""
        return self._carry(time) if type(self) is Market else self.carry(time)

    def _carry(self, time: Real) -> Real:
        return accrued(self.rate, time) - accrued(self.dividend, time)

    @property
    def has_own_carry(self) -> bool:
        """Whether a subclass has changed the carry, which its rates then no longer give."""
        return type(self).carry is not Market.carry or type(self)._carry is not Market._carry

    def event_dates(self) -> Real | None:
        """The times at which the market itself moves the spot, and which a grid must hold."""
        return None if self.cash_dividends is None else self.cash_dividends.times

    def delayed(self, delay: Real) -> Self:
        """The market with its ex-dates `delay` later: the direction opposite to theta."""
        if (cash := self.cash_dividends) is None:
            return self
        later = cash.with_numbers(times=postponed(cash.times, delay))
        return self._with_fields(cash_dividends=later)

    def until(self, horizon: Real) -> Self:
        """The market without its cash dividends, if none is known to fall before the horizon."""
        cash = self.cash_dividends
        if cash is None:
            return self
        may_pay = cash.times.size and (is_traced((cash, horizon)) or cash.paid(0.0, horizon) > 0)
        return self if may_pay else self._with_fields(cash_dividends=None)

    def curves(self) -> dict[str, Curve]:
        """Those of its rates that are curves, by name."""
        rates = {name: getattr(self, name) for name in self.curve_fields}
        return {name: rate for name, rate in rates.items() if isinstance(rate, Curve)}

    def padded(self, nodes: int) -> Self:
        """The same market, with room for at least so many nodes in each curve."""
        padded: dict[str, Checked] = {name: x.padded(nodes) for name, x in self.curves().items()}
        if self.cash_dividends is not None:
            padded["cash_dividends"] = self.cash_dividends.padded(_DIVIDENDS)
        return self._with_fields(**padded)
