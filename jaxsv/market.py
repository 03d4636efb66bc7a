"""The spot, and the curves that discount it and carry it forward."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.fields import Checked, Nodes, Real, parameter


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


def accrued(rate: Real | Curve, time: Real) -> jax.Array:
    """The integral of the instantaneous rate from 0 to `time`."""
    time = jnp.asarray(time, dtype=float)
    if not isinstance(rate, Curve):
        return rate * time
    times, rates = jnp.asarray(rate.times), jnp.asarray(rate.rates)
    inside = jnp.interp(time, times, times * rates)
    beyond = jnp.where(time <= times[0], rates[0], rates[-1]) * time
    return jnp.where((time <= times[0]) | (time >= times[-1]), beyond, inside)


class Market(Checked):
    """Today's spot, interest rate and dividend yield.

    Attributes:
        spot: The price of the underlying. An array broadcasts against the contract's fields.
        rate: The continuously compounded rate, a number or a `Curve`.
        dividend: The continuous dividend yield, a number or a `Curve`.

    >>> print(f"{sv.Market(spot=100, rate=0.05, dividend=0.02).forward(1.0):.4f}")
    103.0455
    """

    spot: Real = parameter(0.0, strict=True)
    rate: Real | Curve = parameter(default=0.0)
    dividend: Real | Curve = parameter(default=0.0)

    curve_fields: ClassVar[tuple[str, ...]] = ("rate", "dividend")

    def discount(self, time: Real) -> jax.Array:
        """Today's value of 1 paid at `time`."""
        return jnp.exp(-accrued(self.rate, time))

    def carry(self, time: Real) -> jax.Array:
        """The log of the forward over the spot."""
        return accrued(self.rate, time) - accrued(self.dividend, time)

    def forward(self, time: Real) -> jax.Array:
        """The forward price for delivery at `time`."""
        return self.spot * jnp.exp(self.carry(time))
