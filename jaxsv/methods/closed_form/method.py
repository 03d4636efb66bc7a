"""Formulas under Black-Scholes."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsv.arrays import KeyWords, Real, concrete
from jaxsv.capabilities import keeps_definition
from jaxsv.contracts.asian import Asian
from jaxsv.contracts.barrier import Barrier
from jaxsv.contracts.base import PAYOFF, Contract
from jaxsv.contracts.expiry import may_expire_today, settled
from jaxsv.contracts.vanilla import Digital, European, Option
from jaxsv.formulas.black import black_price
from jaxsv.formulas.lognormal import normal_cdf
from jaxsv.frozen import Frozen
from jaxsv.market import Curve, Market, accrued
from jaxsv.methods.base import Method, Run
from jaxsv.methods.closed_form.first_passage import discounted_touch, touches_and_ends_below
from jaxsv.methods.closed_form.spread_option import Spread
from jaxsv.models.base import Model
from jaxsv.models.black_scholes import BlackScholes
from jaxsv.models.capabilities import LAW
from jaxsv.numerics.safe import safe_divide, safe_sqrt

# A deviation of the log spot that stands for none, in a barrier's formula: distances over it can
# still be squared.
_LEAST_DEVIATION = {"float64": 1e-12, "float32": 1e-5}


class _Plan(Frozen):
    """Which of the costlier parts of a formula may be needed.

    Attributes:
        both_strikes: An Asian with both a fixed and a floating strike needs a quadrature.
        expires_today: An Asian's or a barrier's formula has no derivatives at a maturity of zero.
    """

    both_strikes: bool = eqx.field(static=True, default=False)
    expires_today: bool = eqx.field(static=True, default=False)


class ClosedForm(Method):
    """Exact prices under `BlackScholes`, and the default wherever they exist.

    It covers `European`, `Digital`, every geometric `Asian`, and a `Barrier` with one continuously
    watched level, under constant rates. It covers any `Asian` or `Barrier` with `fixings=[]`.

    >>> call = sv.Barrier(strike=90, maturity=0.5, lower=95, rebate=3)
    >>> market = sv.Market(spot=100, rate=0.08, dividend=0.04)
    >>> print(f"{sv.price(sv.BlackScholes(0.25), call, market, sv.ClosedForm()).value:.4f}")
    9.0246
    """

    is_exact: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not keeps_definition(model, BlackScholes, LAW):
            return "its formulas hold under BlackScholes alone"
        kinds = (European, Digital, Asian, Barrier)
        if not any(keeps_definition(contract, kind, PAYOFF) for kind in kinds):
            return "it has no formula for this contract"
        if isinstance(contract, Asian | Barrier) and contract.has_no_fixings_left:
            return None
        if isinstance(contract, Asian) and contract.average != "geometric":
            return "an arithmetic average has no formula"
        if isinstance(contract, Asian) and contract.fixings is None and market.has_own_carry:
            return "its formula for a continuous average reads the rates, not a market's own carry"
        if isinstance(contract, Barrier):
            if contract.fixings is not None:
                return "a barrier with fixings has no formula"
            if contract.lower is not None and contract.upper is not None:
                return "its formula is for one barrier, not two"
            if market.curves():
                return "a barrier's formula needs a constant rate and dividend, not a Curve"
        return None

    def plan(self, model: Model, contract: Contract, market: Market) -> _Plan:
        if not isinstance(contract, Asian):
            return _Plan(False, isinstance(contract, Barrier) and may_expire_today(contract))
        strikes = map(concrete, (contract.strike, contract.floating))
        both_strikes = all(strike is None or strike.any() for strike in strikes)
        return _Plan(both_strikes, may_expire_today(contract))

    def run(self, plan: _Plan, model: Any, contract: Any, market: Market, key: KeyWords) -> Run:
        if isinstance(contract, Asian) and contract.has_no_fixings_left:
            value = _fixed_asian(model.sigma, contract, market)
        elif isinstance(contract, Asian):
            value = _geometric_asian(model.sigma, contract, market, plan.both_strikes)
        elif isinstance(contract, Barrier) and contract.has_no_fixings_left:
            value = _unwatched_barrier(model.sigma, contract, market)
        elif isinstance(contract, Barrier):
            value = _barrier(model.sigma, contract, market)
        elif isinstance(contract, Digital):
            value = _digital(model.sigma, contract, market)
        else:
            value = _european(model.sigma, contract, market)
        if plan.expires_today:
            value = settled(value, contract.maturity == 0, contract, market, lambda: model.sigma**2)
        return Run(jnp.broadcast_to(value, contract.shape(market))[None])


def _european(sigma: Real, option: Option, market: Market) -> jax.Array:
    forward, deviation = market.forward(option.maturity), sigma * safe_sqrt(option.maturity)
    mean = black_price(forward, option.strike, deviation, option.sign)
    return market.discount(option.maturity) * mean


def _digital(sigma: Real, digital: Digital, market: Market) -> jax.Array:
    forward, variance = market.forward(digital.maturity), sigma**2 * digital.maturity
    chance = digital.lognormal_mean(jnp.log(forward), digital.strike, variance, digital.sign)
    mean = jnp.where(variance > 0, digital.cash * chance, digital.payoff(forward))
    return market.discount(digital.maturity) * mean


def _geometric_asian(sigma: Real, asian: Asian, market: Market, both_strikes: bool) -> jax.Array:
    """The log of a geometric average is Gaussian, jointly with that of the last spot."""
    maturity, future = asian.maturity, asian.future_weight()
    if asian.fixings is None:
        carry = _mean_accrued(market.rate, maturity) - _mean_accrued(market.dividend, maturity)
        mean_time, own_time = maturity / 2, maturity / 3
    else:
        shares = asian.shares()
        ahead = jnp.cumsum(shares[..., ::-1], -1)[..., ::-1]
        carry = jnp.sum(shares * market.carry(asian.fixings), -1)
        mean_time = jnp.sum(shares * asian.fixings, -1)
        own_time = jnp.sum(ahead**2 * jnp.diff(asian.fixings, prepend=0.0), -1)
    past = asian.past_level(market)
    growth = carry - sigma**2 * (mean_time - future * own_time) / 2
    spread = Spread(
        long=past * jnp.exp(future * (jnp.log(market.spot / past) + growth)),
        short=asian.floating * market.forward(maturity),
        strike=asian.strike,
        sigma=sigma,
        long_time=future**2 * own_time,
        short_time=maturity,
        shared_time=future * mean_time,
    )
    mean = spread.price(asian.sign) if both_strikes else spread.exchange_price(asian.sign)
    return market.discount(maturity) * mean


def _fixed_asian(sigma: Real, asian: Asian, market: Market) -> jax.Array:
    """With its average known, only the floating strike is left to move."""
    known, maturity = asian.past_level(market) - asian.strike, asian.maturity
    short = asian.floating * market.forward(maturity)
    is_open = (known > 0) & (short > 0)
    forward, strike = (jnp.where(is_open, x, 1.0) for x in (short, known))
    option = black_price(forward, strike, sigma * safe_sqrt(maturity), -asian.sign)
    mean = jnp.where(is_open, option, jnp.maximum(asian.sign * (known - short), 0.0))
    return market.discount(maturity) * mean


def _mean_accrued(rate: Real | Curve, maturity: jax.Array) -> jax.Array:
    """The mean of `accrued` up to a maturity, by the midpoints of its linear pieces."""
    if not isinstance(rate, Curve):
        return rate * maturity / 2
    ends = jnp.minimum(jnp.append(rate.times, jnp.inf), maturity[..., None])
    lengths = jnp.diff(ends, prepend=0.0)
    return safe_divide(jnp.sum(lengths * accrued(rate, ends - lengths / 2), -1), maturity)


def _unwatched_barrier(sigma: Real, barrier: Barrier, market: Market) -> jax.Array:
    if barrier.knock == "out":
        return _european(sigma, barrier, market)
    return market.discount(barrier.maturity) * (0.0 if barrier.rebate is None else barrier.rebate)


def _barrier(sigma: Real, barrier: Barrier, market: Market) -> jax.Array:
    """Reiner and Rubinstein's price, with the log spot scaled and turned to face up the barrier."""
    maturity, is_upper = barrier.maturity, barrier.upper is not None
    least = _LEAST_DEVIATION[jnp.result_type(float).name]
    deviation = jnp.maximum(sigma * safe_sqrt(maturity), least)
    scale = (1.0 if is_upper else -1.0) / deviation
    level = scale * jnp.log((barrier.upper if is_upper else barrier.lower) / market.spot)
    touched = level <= 0
    level = jnp.where(touched, 1.0, level)
    strike = scale * jnp.log(jnp.maximum(barrier.strike / market.spot, 1e-18))
    cut, beyond = jnp.where(strike < level, strike, level), jnp.where(strike < level, level, strike)

    def chance_paid(drift: jax.Array) -> jax.Array:
        returned = touches_and_ends_below(cut, level, drift)
        below = normal_cdf(cut - drift)
        # Whether the option pays on the barrier's side of the strike.
        toward = is_upper == (barrier.sign > 0)
        returned = jnp.where(
            toward, touches_and_ends_below(level, level, drift) - returned, returned
        )
        inside = jnp.where(toward, normal_cdf(level - drift) - below, below)
        past = normal_cdf(drift - beyond)
        outside = jnp.where(toward, past, normal_cdf(drift - level) - past)
        return inside - returned if barrier.knock == "out" else outside + returned

    drift = scale * (market.carry(maturity) - deviation**2 / 2)
    with_spot, with_cash = jax.vmap(chance_paid)(jnp.stack([drift + scale * deviation**2, drift]))
    mean = barrier.sign * (market.forward(maturity) * with_spot - barrier.strike * with_cash)
    discount = market.discount(maturity)
    # Rounding may leave a worthless option a hair below zero. Lifting it keeps its derivatives.
    mean -= jax.lax.stop_gradient(jnp.minimum(mean, 0.0))
    is_out = barrier.knock == "out"
    option = jnp.where(
        touched, 0.0 if is_out else _european(sigma, barrier, market), discount * mean
    )
    if barrier.rebate is None:
        return option
    if is_out:
        paid = discounted_touch(level, drift, market.rate * maturity)
    else:
        paid = discount * (normal_cdf(level - drift) - touches_and_ends_below(level, level, drift))
    return option + barrier.rebate * jnp.where(touched, float(is_out), paid)
