"""The premium of early exercise under Black-Scholes, on a trinomial lattice.

`FixedPoint` takes no cash dividends, and `FiniteDifference` one vol a solve. This takes many vols
at once, since its nodes are in the Brownian motion, which they share. The premium is the American
less the European on the same nodes, so most of the lattice's error cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.io.quotes.chain.cash import paid_by
from jaxsv.market import Curve, Dividends, accrued
from jaxsv.numerics.padding import padded_size, repeat_last
from jaxsv.programs.jit import program
from jaxsv.times import DAYS_A_YEAR

# The error falls as one over the steps. These nodes reach 5.6 deviations to each side.
_STEPS, _NODES_A_SIDE = 160, 64
# The square of the nodes' spacing, in steps. At the usual 3, the premium errs three times as much.
_SPACING = 1.25
# One program serves every chain: it takes this many options, and up to this many times.
_TILE, _TIMES = 32, 256
# Each round divides the error in the yield by about the spot over the dividends.
_YIELD_ROUNDS = 6
# The log of a spot that a dividend has wiped out only needs to lie below the lattice.
_TINY = 1e-12
# The time of a fall that is still ahead, though only just.
_AT_ONCE = 1e-9

# The American and the European, by node and option.
_Values = tuple[jax.Array, jax.Array]


class Underlying(NamedTuple):
    """What the options of one expiry are exercised into. A flat yield explains the forward."""

    spot: float
    forward: float
    maturity: float
    rate: float | Curve
    cash: Dividends
    exercise_on_eve: bool = False


class _Path(NamedTuple):
    """The lattice's times, and at each the log discount factor, the forward and the cash paid."""

    time: np.ndarray
    log_discount: np.ndarray
    forward: np.ndarray
    paid: np.ndarray


def exercise_premium(
    underlying: Underlying, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """American less European, for options whose Europeans have these Black vols."""
    path = _path(underlying)
    steps, vol = len(path.time) - 1, vol / _black_vol_over_spot_vol(path)
    padded = _Path(*(repeat_last(x, padded_size(steps + 1, _TIMES)) for x in path))
    options = repeat_last(np.array([strike, sign, vol]), -(-len(vol) // _TILE) * _TILE, axis=1)
    tiles = np.split(options, options.shape[1] // _TILE, axis=1)
    return np.concatenate([_exercise_lattice(padded, steps, tile) for tile in tiles])[: len(vol)]


@program(quick=True)
def _exercise_lattice(path: _Path, steps: Real, options: Real) -> jax.Array:
    strike, sign, vol = options[:, None]
    spacing = jnp.sqrt(_SPACING * path.time[-1] / _STEPS)
    growth = jnp.exp(vol * spacing * jnp.arange(-_NODES_A_SIDE, _NODES_A_SIDE + 1.0)[:, None])
    # The chance of each side's node in the step that ends at a time, and the spot at the middle
    # node that makes the lattice's mean the forward.
    side = jnp.diff(path.time, prepend=0.0) / (2 * spacing**2)
    convexity = jnp.log1p(4 * side[:, None] * jnp.sinh(vol * spacing / 2) ** 2)
    middle = path.forward[:, None] * jnp.exp(-jnp.cumsum(convexity, axis=0))
    middle = middle[:, None]
    discount = jnp.exp(jnp.diff(path.log_discount, prepend=0.0))

    def exercised(values: _Values, spot: jax.Array) -> _Values:
        return jnp.maximum(values[0], sign * (spot - strike)), values[1]

    def before_dividend(values: _Values, i: jax.Array) -> _Values:
        spot = growth * middle[i] * (1 + path.paid[i] / path.forward[i])
        node = jnp.log(jnp.maximum((spot - path.paid[i]) / middle[i], _TINY)) / (vol * spacing)
        return exercised((_at_nodes(values[0], node), _at_nodes(values[1], node)), spot)

    def step_back(done: jax.Array, values: _Values) -> _Values:
        i = steps - done
        values = jax.lax.cond(path.paid[i] > 0, before_dividend, lambda x, _: x, values, i)
        american, european = (discount[i] * _expected(x, side[i]) for x in values)
        return exercised((american, european), growth * middle[i - 1])

    payoff = jnp.maximum(sign * (growth * middle[-1] - strike), 0)
    american, european = jax.lax.fori_loop(0, steps, step_back, (payoff, payoff))
    return jnp.maximum(american[_NODES_A_SIDE] - european[_NODES_A_SIDE], 0)


def _expected(values: jax.Array, side: jax.Array) -> jax.Array:
    beside = jnp.concatenate([values[:1], values, values[-1:]])
    return values + side * (beside[2:] + beside[:-2] - 2 * values)


def _path(underlying: Underlying) -> _Path:
    spot, forward, maturity, rate, cash, exercise_on_eve = underlying
    ex_dates, amounts = paid_by(cash, maturity)
    if exercise_on_eve:
        ex_dates = np.maximum(ex_dates - 1 / DAYS_A_YEAR, _AT_ONCE)
    events = np.unique([0.0, *ex_dates, maturity])
    counts = np.ceil(_STEPS * np.diff(events) / maturity).astype(int)
    time = np.interp(np.arange(counts.sum() + 1), [0, *np.cumsum(counts)], events)
    paid = np.bincount(np.searchsorted(time, ex_dates), amounts, len(time))
    interest = accrued(rate, time)
    # Worked back from the forward, which keeps it positive whatever the dividends.
    carry = interest
    for _ in range(_YIELD_ROUNDS):
        worth = paid * np.exp(-carry)
        still_held = forward * np.exp(-carry[-1]) + worth.sum() - np.cumsum(worth)
        duration = (worth @ time + still_held[-1] * maturity) / still_held[0]
        carry = carry + time * np.log(still_held[0] / spot) / duration
    return _Path(time, -interest, still_held * np.exp(carry), paid)


def _black_vol_over_spot_vol(path: _Path) -> float:
    """A spot that still holds its dividends moves more than its forward's vol would have it."""
    fall = np.log1p(path.paid / path.forward)
    ahead = np.cumsum(fall[::-1])[::-1][1:]
    return float(np.sqrt(np.average(np.exp(2 * ahead), weights=np.diff(path.time))))


def _at_nodes(values: jax.Array, node: jax.Array) -> jax.Array:
    """By parabolas, since straight lines would add variance at each dividend."""
    node = jnp.clip(node, -_NODES_A_SIDE, _NODES_A_SIDE)
    nearest = jnp.clip(jnp.rint(node), 1 - _NODES_A_SIDE, _NODES_A_SIDE - 1)
    offset, index = node - nearest, nearest.astype(int) + _NODES_A_SIDE
    low, mid, high = (jnp.take_along_axis(values, index + k, 0, mode="clip") for k in (-1, 0, 1))
    return mid + offset * (high - low + offset * (high + low - 2 * mid)) / 2
