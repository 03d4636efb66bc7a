"""How fast and how far a volatility moves: what default steps follow, and what tails it gives."""

from typing import NamedTuple

import numpy as np

from jaxsv.arrays import Real, namespace

# Keeps each quotient finite at a variance, a speed or a horizon of zero.
_SMALL = 1e-9
# An index's log variance gathers about this much variance in a year: ξ²T over the mean of v. A
# model's `default_steps` suit anything up to it.
_INDEX_YEAR = 36.0
# Measured on Heston from a month to 30 years, the steps that keep a vanilla's bias near its default
# standard error grow as this power of that variance.
_GROWTH = 0.75
# With longer steps than 1/κ the bias hardly moves between grids, and so could not be measured.
_STEPS_PER_REVERSION = 2.0
# From this variance of its log, a lognormal's mean rests on paths too rare for a default run.
_WIDE_LOGNORMAL = 1.5


class Pace(NamedTuple):
    """The Heston parameters nearest to a model's. They need only be right within a factor of two.

    Attributes:
        v0: Today's variance.
        kappa: The speed of mean reversion.
        theta: The long-run variance.
        xi: The volatility of the variance.
        rho: Its correlation with the spot.
        order: The least power of the step's length at which the bias falls.
    """

    v0: Real
    kappa: Real
    theta: Real
    xi: Real
    rho: Real
    order: Real = 1.0

    @property
    def feller_ratio(self) -> Real:
        return (2 * self.kappa * self.theta + _SMALL) / (self.xi**2 + _SMALL)

    def memory(self, horizon: Real) -> Real:
        """(1 − e^(−κT))/κ: for how long a shock to the variance counts."""
        x = self.kappa * horizon + _SMALL
        return -horizon * namespace(self, x).expm1(-x) / x

    def mean_variance(self, horizon: Real) -> Real:
        x = self.kappa * horizon + _SMALL
        return self.theta - (self.v0 - self.theta) * namespace(self, x).expm1(-x) / x + _SMALL

    def expected_variance(self, variance: Real, length: Real) -> Real:
        """The mean of ∫v dt over a step that starts from this variance."""
        return self.theta * length + (variance - self.theta) * self.memory(length)

    def steps(self, usual: int, horizon: Real, periods: int) -> Real:
        """The steps that a horizon needs, if an index's year needs the `usual` number.

        A payoff that reads several `periods` needs each resolved as if it were a maturity.
        """
        agitation = self.xi**2 * horizon / self.mean_variance(horizon) / _INDEX_YEAR
        for_size = usual * periods * (agitation / periods) ** _GROWTH / self.order
        return namespace(self, horizon).maximum(
            for_size, _STEPS_PER_REVERSION * self.kappa * horizon
        )

    def heavy_tail_from(self, moment: float, *, given_volatility: bool = False) -> Real:
        """The maturity beyond which a few rare paths carry the spot's mean.

        That is where this moment of it explodes (Andersen and Piterbarg, 2007), or where its log is
        simply very wide. With `given_volatility` it is of the spot's mean on each volatility path.
        """
        xp, share = namespace(self), self.rho**2 if given_volatility else 1.0
        pull = self.rho * self.xi * moment - self.kappa
        discriminant = pull**2 - share * self.xi**2 * moment * (moment - 1)
        root = xp.sqrt(abs(discriminant)) + _SMALL
        with np.errstate(all="ignore"):
            real = xp.where(pull > root, 2 * xp.arctanh(root / pull) / root, xp.inf)
        explosion = xp.where(discriminant < 0, 2 * xp.arctan2(root, pull) / root, real)
        level = self.mean_variance(_WIDE_LOGNORMAL / (xp.maximum(self.v0, self.theta) + _SMALL))
        return xp.minimum(explosion, _WIDE_LOGNORMAL / (share * level + _SMALL))


# For a model that says nothing of itself.
INDEX_PACE = Pace(v0=0.04, kappa=2.0, theta=0.04, xi=1.0, rho=-0.7)
