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
from jaxsv.numerics.padding import padded_size, repeat_last
from jaxsv.programs.jit import program

# The error falls as one over the steps. These nodes reach 5.6 deviations to each side.
STEPS, _NODES_A_SIDE = 160, 64
# The square of the nodes' spacing, in steps. At the usual 3, the premium errs three times as much.
_SPACING = 1.25
# One program serves every chain: it takes this many options, and up to this many times.
_TILE, _TIMES = 32, 256
# The log of a spot that a dividend has wiped out only needs to lie below the lattice.
_TINY = 1e-12

# The American and the European, by node and option.
_Values = tuple[jax.Array, jax.Array]


class Path(NamedTuple):
    """The lattice's times, and at each the log discount factor, the forward and the cash paid.

    No step may be longer than the maturity over `STEPS`.
    """

    time: np.ndarray
    log_discount: np.ndarray
    forward: np.ndarray
    paid: np.ndarray


def lattice_premium(
    path: Path, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """American less European, for these vols of the spot."""
    size = padded_size(len(path.time), _TIMES)
    # The maturity, the ex-dates and today, from the last. A test at every step would cost a third.
    stops = np.unique([0, *np.flatnonzero(path.paid), len(path.time) - 1])[::-1]
    terms = Path(*(repeat_last(x, size) for x in path)), repeat_last(stops, size), len(stops) - 1
    options = repeat_last(np.array([strike, sign, vol]), -(-len(vol) // _TILE) * _TILE, axis=1)
    tiles = np.split(options, options.shape[1] // _TILE, axis=1)
    return np.concatenate([_exercise_lattice(*terms, tile) for tile in tiles])[: len(vol)]


@program(quick=True)
def _exercise_lattice(path: Path, stops: Real, stretches: Real, options: Real) -> jax.Array:
    strike, sign, vol = options[:, None]
    spacing = jnp.sqrt(_SPACING * path.time[-1] / STEPS)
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

    def step_back(minus_index: jax.Array, values: _Values) -> _Values:
        i = -minus_index
        american, european = (discount[i] * _expected(x, side[i]) for x in values)
        return exercised((american, european), growth * middle[i - 1])

    def stretch_back(k: jax.Array, values: _Values) -> _Values:
        values = before_dividend(values, stops[k])
        return jax.lax.fori_loop(-stops[k], -stops[k + 1], step_back, values)

    payoff = jnp.maximum(sign * (growth * middle[-1] - strike), 0)
    american, european = jax.lax.fori_loop(0, stretches, stretch_back, (payoff, payoff))
    return jnp.maximum(american[_NODES_A_SIDE] - european[_NODES_A_SIDE], 0)


def _expected(values: jax.Array, side: jax.Array) -> jax.Array:
    beside = jnp.concatenate([values[:1], values, values[-1:]])
    return values + side * (beside[2:] + beside[:-2] - 2 * values)


def _at_nodes(values: jax.Array, node: jax.Array) -> jax.Array:
    """By parabolas, since straight lines would add variance at each dividend."""
    node = jnp.clip(node, -_NODES_A_SIDE, _NODES_A_SIDE)
    nearest = jnp.clip(jnp.rint(node), 1 - _NODES_A_SIDE, _NODES_A_SIDE - 1)
    offset, index = node - nearest, nearest.astype(int) + _NODES_A_SIDE
    low, mid, high = (jnp.take_along_axis(values, index + k, 0, mode="clip") for k in (-1, 0, 1))
    return mid + offset * (high - low + offset * (high + low - 2 * mid)) / 2
