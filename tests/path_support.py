"""Greeks by autodiff and by differences, for the tests of the path-dependent contracts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsv as sv
from jaxsv.estimate import Estimate, pool

HESTON = sv.Heston(v0=0.05, kappa=2.0, theta=0.06, xi=0.4, rho=-0.6)
MARKET = sv.Market(spot=100.0, rate=0.06, dividend=0.02)
# Bumps of the spot, the vol, the dates and the rate.
_STEPS = np.array([1.5, 0.005, 0.02, 0.005])


def _replicates(method, plan, model, contract, market, bumps):
    spot, vol, delay, rate = bumps
    market = market.with_numbers(spot=market.spot + spot, rate=market.rate + rate)
    moved = (model.bump_vol(vol), contract.delayed(delay), market)
    return method.run(plan, *moved, np.zeros(2, np.uint32)).replicates


@jax.jit
def _slopes(*inputs):
    def slope(direction, bumps):
        return jax.jvp(functools.partial(_replicates, *inputs), (bumps,), (direction,))[1]

    def with_spot(direction):
        return jax.jvp(functools.partial(slope, direction), (jnp.zeros(4),), (np.eye(4)[0],))

    first, second = jax.vmap(with_spot)(np.eye(4))
    return jnp.concatenate([first, second[:1]])


def autodiff_greeks(model, contract, market, method) -> Estimate:
    """Delta, vega, minus theta, rho and gamma on a first axis, in one compilation."""
    slopes = _slopes(method, method.plan(model, contract, market), model, contract, market)
    return pool(jnp.moveaxis(slopes, 0, 1))


def differenced_greeks(model, contract, market, method) -> Estimate:
    """The same by central differences of the plain payoff, with common random numbers."""
    inputs = (method, method.plan(model, contract, market), model, contract, market)
    at = functools.partial(jax.jit(_replicates), *inputs)
    pairs = [(at(bump), at(-bump)) for bump in np.diag(_STEPS)]
    slopes = [(up - down) / (2 * step) for (up, down), step in zip(pairs, _STEPS, strict=True)]
    gamma = (sum(pairs[0]) - 2 * at(np.zeros(4))) / _STEPS[0] ** 2
    return pool(jnp.stack([*slopes, gamma], axis=1))


def exact_greeks(model, contract, market):
    return autodiff_greeks(model, contract, market, sv.ClosedForm()).value
