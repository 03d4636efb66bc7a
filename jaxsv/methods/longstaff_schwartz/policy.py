"""The rule for one step: when to exercise, and how to hedge, as functions of a path's state.

Any number of factors is first reduced to two forecasts of the variance. With the spot, those make
three coordinates, so the exercise rule has the same few coefficients under every model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import PerPath, Scalar
from jaxsv.dynamics import Noise
from jaxsv.methods.longstaff_schwartz.regression import combined
from jaxsv.methods.longstaff_schwartz.terms import Terms
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import tiny
from jaxsv.process import Move, Path, SpotProcess, TimeStep
from jaxsv.transforms.fusion import computed_once

# The powers of moneyness, near variance and far variance in the exercise rule, the constant first.
# On Heston and Bates, twice as many add more noise than they remove.
POWERS = (
    *((k, 0, 0) for k in range(4)),
    *((k, 1, 0) for k in range(3)),
    (0, 2, 0),
    *((k, 0, 1) for k in range(2)),
)
# The powers of moneyness in each position of the hedge.
SHAPES = 4
# The deviations within which a coordinate is nearly linear. Beyond them it levels off, so that no
# polynomial runs away. The hedge's shapes need only cover the money; a boundary may lie far out.
_HEDGE_REACH, _BOUNDARY_REACH = 2.0, 4.0
# Below a vol of 1 % the log of the variance tells nothing more, and must not run away.
_LOW_VARIANCE = 1e-4
# The log spot as a feature ends here, since a dividend may take the spot to zero.
_FARTHEST_LOG = 3.0


class Forecast(NamedTuple):
    """The logs of the variance to come: the "near" rate, and the "far" total to maturity.

    Attributes:
        coefficients: For each of the two, those of the `features`.
        low: The least of each on the pilot. A forecast is kept to that range.
        high: The greatest.
    """

    coefficients: jax.Array
    low: jax.Array
    high: jax.Array

    def of(self, features: PerPath) -> PerPath:
        fitted = jnp.matmul(self.coefficients, features, precision="highest")
        return jnp.clip(fitted, self.low[:, None], self.high[:, None])


class View(NamedTuple):
    """Where each path stands, as the rule sees it.

    Attributes:
        spot: The spot.
        coordinates: The log spot over the strike in deviations, and the two forecasts.
        distance: Black's d₁ for the European.
        deviation: The forecast deviation of the log spot at maturity.
        vol: The root of the near forecast.
    """

    spot: PerPath
    coordinates: tuple[PerPath, ...]
    distance: PerPath
    deviation: PerPath
    vol: PerPath

    @classmethod
    def of(cls, terms: Terms, spot: PerPath, forecasts: PerPath) -> "View":
        near, far = forecasts
        deviation = computed_once(jnp.exp(far / 2))

        def moneyness(level: PerPath, strike: jax.Array) -> PerPath:
            return fast_log(level / (strike + tiny()) + tiny()) / deviation

        distance = moneyness(terms.last.of(spot), terms.last.strike) + deviation / 2
        coordinates = (moneyness(spot, terms.strike), near, far)
        return cls(spot, coordinates, computed_once(distance), deviation, jnp.exp(near / 2))

    def european_shares(self, terms: Terms) -> PerPath:
        """About Black's delta of the European, in today's money for each unit of the spot."""
        return terms.sign * terms.last.units * _nearly_normal_cdf(terms.sign * self.distance)

    def shapes(self) -> list[PerPath]:
        """Bounded functions that vanish far from the money, where Black's delta is right."""
        u = computed_once(_bounded(self.distance, _HEDGE_REACH))
        return [(1 - u * u) ** 2 * u**k for k in range(SHAPES)]

    def risks(self, shocks: PerPath) -> list[PerPath]:
        """Each of the `shocks`, in about the size at which it moves an option's value."""
        move, square, *others = shocks
        scaled = [move, square * self.vol**2 / self.deviation, *(self.vol * x for x in others)]
        return [self.spot * x for x in scaled]


class Boundary(NamedTuple):
    """The time value, which is what waiting is worth over its floor, as the square of an index.

    It vanishes where exercise is right, and by smooth pasting grows as the square of the distance
    from there. A polynomial fits that shape badly, and its root well.

    Attributes:
        centre: Each coordinate's mean among the paths that might exercise.
        inverse_scale: One over its deviation there.
        coefficients: Those of the `POWERS` in the index.
        softness: The time values over which the square of its positive part is rounded off.
    """

    centre: jax.Array
    inverse_scale: jax.Array
    coefficients: jax.Array
    softness: jax.Array

    def time_value(self, index: PerPath) -> PerPath:
        return (index + jnp.sqrt(index**2 + self.softness)) ** 2 / 4

    def basis(self, view: View) -> list[PerPath]:
        u, a, b = (
            computed_once(_bounded((x - self.centre[k]) * self.inverse_scale[k], _BOUNDARY_REACH))
            for k, x in enumerate(view.coordinates)
        )
        return [u**i * a**j * b**k for i, j, k in POWERS]

    def exercises(self, view: View, gain: PerPath) -> PerPath:
        return gain > self.time_value(combined(self.coefficients, self.basis(view)))


class Rule(NamedTuple):
    """All that the pilot has learnt of one step. A policy is these, on a first axis.

    Attributes:
        forecast: The variance to come.
        boundary: When to exercise at the start of the step.
        hedge: The positions (risk, shape) that the American needs beyond the European's shares.
    """

    forecast: Forecast
    boundary: Boundary
    hedge: jax.Array

    def hedge_gain(self, view: View, shocks: PerPath) -> PerPath:
        """What those positions earn over the step. Its mean is zero, whatever they are."""
        shapes = view.shapes()
        gains = (combined(self.hedge[k], shapes) * x for k, x in enumerate(view.risks(shocks)))
        return sum(gains, jnp.zeros(()))


def features(process: SpotProcess, path: Path, time: Scalar) -> PerPath:
    """What the forecasts are linear in. They have no derivative."""
    path, width = lax.stop_gradient(path._replace(time=time)), len(path.log_spot)
    variance = lax.stop_gradient(jnp.maximum(process.variance(path), 0.0))
    log_spot = jnp.clip(path.log_spot, -_FARTHEST_LOG, _FARTHEST_LOG)
    own = [jnp.ones(()), log_spot, jnp.sqrt(variance), fast_log(variance + _LOW_VARIANCE)]
    rows = [
        jnp.broadcast_to(x, (*x.shape[:-1], width)) for x in (*own, *jax.tree.leaves(path.factors))
    ]
    return jnp.concatenate([x.reshape(-1, width) for x in rows], dtype=float)


def shocks(time_step: TimeStep, move: Move, noise: Noise) -> PerPath:
    """Amounts of mean zero: the spot's excess return, its normal's square, the other normals."""
    end = move.after if move.cum_dividend is None else move.cum_dividend
    *others, own = noise.normals or (jnp.ones_like(end),)
    return jnp.stack([jnp.exp(end - move.before - time_step.carry) - 1, own**2 - 1, *others])


def _bounded(x: PerPath, reach: float) -> PerPath:
    return x * lax.rsqrt(reach**2 + x * x)


def _nearly_normal_cdf(x: PerPath) -> PerPath:
    """The logistic of the same middle, within 0.01. Its wider tails suit a random volatility."""
    return jax.nn.sigmoid(1.702 * x)
