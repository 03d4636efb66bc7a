"""Simulated prices and greeks where the volatility reads the spot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_cases import INDEX, MARKET, local_vol, with_plain_leverage
from model_zoo import MODELS
from support import assert_within

import jaxsv as sv
from jaxsv.methods.base import Split
from jaxsv.process import LognormalProcess
from jaxsv.random.keys import checked_key

FIRSTS = ("price", "delta", "vega", "theta", "rho", "dividend_rho")
SECONDS = ("gamma", "vanna", "volga")
STRIKES, QUARTERS = np.array([85.0, 100.0, 110.0]), np.arange(1, 5) / 4
CASH = sv.Market(100, 0.03, 0.01, cash_dividends=sv.Dividends([0.3, 1.0], [2.0, 3.0]))
RUINOUS = sv.Market(100, 0.03, cash_dividends=sv.Dividends([0.9], [80.0]))
MONTE_CARLO, GRID = sv.MonteCarlo(), sv.FiniteDifference()


def exhaustive(*values, id):
    return pytest.param(*values, id=id, marks=[pytest.mark.slow, pytest.mark.exhaustive])


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def stochastic():
    return with_plain_leverage(INDEX, 0.8)


def constant(vol=0.25):
    table = local_vol().table
    return sv.LocalVol(table.with_numbers(local_vol=np.full_like(table.local_vol, vol)))


def digital(spot, strike):
    return 1.0 * (spot > strike)


def last_call(spots):
    return jnp.maximum(spots[-1] - 100, 0.0)


def knocked_put(spots):
    return jnp.maximum(100 - spots[-1], 0.0) * (spots.min() > 80)


def autocallable(spots):
    calls = jnp.cumsum(spots >= 100)
    coupons = jnp.where((calls == 1) & (spots >= 100), 100 + 8 * QUARTERS, 0.0)
    return coupons.at[-1].add((calls[-1] == 0) * jnp.where(spots[-1] < 70, spots[-1], 100.0))


AUTOCALLABLE = sv.PathPayoff(autocallable, QUARTERS)


def assert_same_greeks(found, expected, names=FIRSTS + SECONDS):
    """Within four errors, and with an error on delta that leaves the comparison some force."""
    pairs = {name: (getattr(found, name), getattr(expected, name)) for name in names}
    shared = found.parameters.keys() & expected.parameters.keys()
    pairs |= {f"in {name}": (found.parameters[name], expected.parameters[name]) for name in shared}
    for name, (own, other) in pairs.items():
        error = np.hypot(own.error, other.error)
        is_close = abs(own.value - other.value) <= 4 * error + 1e-9
        assert np.all(is_close), f"{name}: {own.value} ± {error}, not {other.value}"
    assert np.max(found.delta.error) <= 0.2 * np.max(abs(expected.delta.value))


def difference(price_at, bump):
    """A central difference on common draws, with the error of its mean over several keys."""
    keys = jax.random.split(jax.random.key(1), 8)
    slopes = [(price_at(bump, k).value - price_at(-bump, k).value) / (2 * bump) for k in keys]
    return sv.Estimate(np.mean(slopes, axis=0), np.std(slopes, axis=0, ddof=1) / np.sqrt(len(keys)))


SPOTS = sv.Market([79.0, 80.5, 90.0, 110.0], 0.03, 0.01)


@pytest.mark.parametrize(
    ("model", "contract", "market"),
    [
        pytest.param(local_vol, sv.European(STRIKES, 1.0), MARKET, id="european"),
        slow(
            local_vol,
            sv.Barrier(100, 1.0, "put", lower=80, knock="in", rebate=2.0, fixings=QUARTERS),
            CASH,
            id="discrete-knock-in",
        ),
        exhaustive(local_vol, sv.Digital(STRIKES, 1.0, "put"), CASH, id="digital"),
        exhaustive(stochastic, sv.European(STRIKES, [[0.5], [1.0]]), CASH, id="maturities"),
        exhaustive(stochastic, sv.Barrier(90, 1.0, lower=80, rebate=3.0), SPOTS, id="spots"),
        exhaustive(
            local_vol, sv.Barrier(80, 1.0, lower=90, upper=125), CASH, id="double-on-ex-date"
        ),
        exhaustive(
            local_vol,
            sv.TerminalPayoff(digital, 1.0, 90, fixings=QUARTERS, parameters={"strike": 100}),
            MARKET,
            id="terminal-with-barrier",
        ),
    ],
)
def test_greeks_are_those_of_a_grid(model, contract, market):
    found, expected = (sv.greeks(model(), contract, market, x) for x in (MONTE_CARLO, GRID))
    assert_same_greeks(found, expected)


@pytest.mark.parametrize(
    ("model", "contract", "twin", "market"),
    [
        slow(
            stochastic,
            sv.TerminalPayoff(digital, 1.0, parameters={"strike": STRIKES}),
            sv.Digital(STRIKES, 1.0),
            MARKET,
            id="terminal",
        ),
        exhaustive(
            local_vol,
            sv.PathPayoff(knocked_put, QUARTERS),
            sv.Barrier(100, 1.0, "put", lower=80, fixings=QUARTERS),
            CASH.with_numbers(spot=np.array([88.0, 115.0])),
            id="with-jumps",
        ),
        exhaustive(
            local_vol,
            sv.PathPayoff(last_call, QUARTERS, smooth=True),
            sv.European(100, 1.0),
            MARKET,
            id="smooth",
        ),
    ],
)
def test_a_users_function_has_the_greeks_of_its_twin(model, contract, twin, market):
    found = sv.greeks(model(), contract, market, MONTE_CARLO)
    assert_same_greeks(found, sv.greeks(model(), twin, market, GRID))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_constant_table_gives_the_asian_greeks_of_black_and_scholes():
    asian = sv.Asian([100, 0], 1.0, average="geometric", floating=[0, 1])
    assert_same_greeks(
        sv.greeks(constant(), asian, MARKET), sv.greeks(sv.BlackScholes(0.25), asian, MARKET)
    )


def two_factors():
    return with_plain_leverage(MODELS["multiscale"])


@pytest.mark.parametrize(
    ("model", "contract", "market"),
    [
        exhaustive(
            local_vol,
            sv.Asian([100, 0], 1.0, fixings=QUARTERS, floating=[0, 1]),
            CASH,
            id="asian",
        ),
        exhaustive(constant, sv.Digital([0, 30], 1.0), RUINOUS, id="digital-ruined"),
        exhaustive(
            constant, sv.Asian(20, 1.0, average="geometric"), RUINOUS, id="geometric-ruined"
        ),
        exhaustive(two_factors, AUTOCALLABLE, MARKET, id="two-factors"),
    ],
)
def test_first_derivatives_are_differences_of_prices(model, contract, market):
    model, method = model(), sv.MonteCarlo(steps=64)
    found = sv.greeks(model, contract, market, method, order=1)
    moves = {
        "delta": (0.5, lambda x: (model, contract, market.with_numbers(spot=market.spot + x))),
        "vega": (0.01, lambda x: (model.bump_vol(x), contract, market)),
        "theta": (0.02, lambda x: (model, contract.delayed(-x), market.delayed(-x))),
        "rho": (0.005, lambda x: (model, contract, market.with_numbers(rate=market.rate + x))),
    }
    for name, (bump, moved) in moves.items():
        slope = difference(lambda x, key, at=moved: sv.price(*at(x), method, key=key), bump)
        assert_within(getattr(found, name), slope)


@pytest.mark.parametrize(
    ("model", "contract", "method"),
    [
        slow(local_vol, AUTOCALLABLE, sv.MonteCarlo(steps=32), id="autocallable"),
        exhaustive(stochastic, sv.Asian(100, 1.0), sv.MonteCarlo(steps=32), id="asian"),
        exhaustive(
            local_vol,
            sv.Bermudan(100, QUARTERS, "put"),
            sv.LongstaffSchwartz(steps=16),
            id="bermudan",
        ),
    ],
)
def test_reverse_mode_reaches_the_table(model, contract, method):
    """Along a move that raises the vols below the forward alone."""
    model, table = model(), model().table
    name = "local_vol" if table.leverage is None else "leverage"
    values = getattr(table, name)
    direction = values * (table.nodes() < 0)
    (piece,) = Split.whole(method, model, contract, MARKET).pieces

    def with_values(values):
        return model.with_numbers(table=table.with_numbers(**{name: values}))

    @jax.jit
    def slope(key):
        def mean(values):
            return piece.run(with_values(values), key, smooth=True).replicates.mean()

        return jnp.sum(jax.grad(mean)(values) * direction)

    def price_at(bump, key):
        return sv.price(with_values(values + bump * direction), contract, MARKET, method, key=key)

    slopes = [slope(checked_key(jax.random.key(k))) for k in range(8)]
    found = sv.Estimate(np.mean(slopes), np.std(slopes, ddof=1) / np.sqrt(len(slopes)))
    assert_within(found, difference(price_at, 0.03))
    assert found.stderr < 0.05 * abs(found.value)


@pytest.mark.parametrize(
    "contract_at",
    [
        exhaustive(lambda level: sv.Digital(level, 1.0), id="strike"),
        exhaustive(lambda level: sv.Barrier(80, 1.0, lower=level, fixings=QUARTERS), id="barrier"),
    ],
)
def test_grad_sees_the_jump_that_a_level_moves(contract_at):
    def price(level, key):
        return sv.price(local_vol(), contract_at(level), MARKET, sv.MonteCarlo(steps=64), key=key)

    keys = jax.random.split(jax.random.key(2), 8)
    slopes = jax.jit(jax.vmap(jax.grad(lambda *x: price(*x).value), (None, 0)))(92.0, keys)
    found = sv.Estimate(slopes.mean(), slopes.std(ddof=1) / np.sqrt(len(keys)))
    assert_within(found, difference(lambda bump, key: price(92.0 + bump, key), 0.5))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_greeks_are_the_same_under_jit_and_at_order_one():
    def greeks(spot, order=2):
        market, method = MARKET.with_numbers(spot=spot), sv.MonteCarlo(2**12, 16)
        return sv.greeks(local_vol(), AUTOCALLABLE, market, method, order=order)

    direct, traced, first = greeks(100.0), jax.jit(greeks)(100.0), greeks(100.0, order=1)
    for name in FIRSTS + SECONDS:
        np.testing.assert_allclose(getattr(traced, name).value, getattr(direct, name).value, 1e-7)
    assert first.gamma is None
    assert first.vega.value == direct.vega.value
    with pytest.raises(ValueError, match=r"use sv\.greeks for gamma"):
        jax.eval_shape(jax.grad(lambda spot: greeks(spot, order=1).delta.value), 100.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_at_expiry_each_spot_has_its_own_variance():
    spots = np.array([95.0, 102.0])
    square, market = sv.TerminalPayoff(jnp.square, [[0.0], [0.5]]), sv.Market(spots)
    found = sv.greeks(local_vol(), square, market, MONTE_CARLO)
    variance = local_vol().local_vol(spots, 0.0) ** 2
    np.testing.assert_allclose(found.theta.value[0], -variance * spots**2, rtol=1e-3)
    np.testing.assert_allclose(found.gamma.value[0], 2.0, rtol=1e-3)
    np.testing.assert_allclose(found.delta.value[0], 2 * spots, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bridge_follows_a_local_vol_that_is_steep_towards_the_barrier():
    """With one variance a step, 32 steps were several percent high."""
    put = sv.Barrier(100, 1.0, "put", lower=80)
    found = sv.price(local_vol(), put, MARKET, sv.MonteCarlo(2**18, 32))
    assert_within(found, sv.price(local_vol(), put, MARKET, GRID))


@pytest.mark.parametrize(
    ("model", "contract", "market", "upper_bound"),
    [
        slow(local_vol, sv.Bermudan(100, QUARTERS, "put"), MARKET, False, id="bermudan"),
        exhaustive(stochastic, sv.American([100, 95], [1.0, 0.0]), CASH, False, id="american"),
        exhaustive(local_vol, sv.Bermudan(100, QUARTERS, "put"), MARKET, True, id="dual"),
    ],
)
def test_early_exercise_has_the_price_of_a_grid(model, contract, market, upper_bound):
    found = sv.price(model(), contract, market, sv.LongstaffSchwartz(upper_bound=upper_bound))
    expected = sv.price(model(), contract, market, GRID)
    assert_within(found, expected, slack=found.bias + expected.bias + 1e-9)
    assert np.all(found.error < 0.01 * expected.value)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_early_exercise_has_the_greeks_of_a_grid():
    put, market = sv.Bermudan(105, QUARTERS, "put"), MARKET
    found, expected = (
        sv.greeks(local_vol(), put, market, x) for x in (sv.LongstaffSchwartz(), GRID)
    )
    assert_same_greeks(found, expected)


def test_a_second_derivative_is_an_error():
    def price(spot):
        method = sv.MonteCarlo(64, 2)
        return sv.price(local_vol(), sv.European(100, 1.0), sv.Market(spot), method).value

    with pytest.raises(ValueError, match=r"use sv\.greeks for gamma"):
        jax.eval_shape(jax.hessian(price), 100.0)


def test_a_likelihood_ratio_refuses_what_it_cannot_reach():
    def price(strike, amount):
        contract = sv.TerminalPayoff(digital, 1.0, parameters={"strike": strike})
        market = sv.Market(100, cash_dividends=sv.Dividends([1.0], amount))
        return sv.price(local_vol(), contract, market, sv.MonteCarlo(64, 2)).value

    for argument, words in enumerate([r"TerminalPayoff\.parameters", r"Dividends\.amounts"]):
        with pytest.raises(ValueError, match=words):
            jax.eval_shape(jax.grad(price, argument), 100.0, np.ones(1))


class OwnProcess(sv.LocalVol):
    def spot_process(self, market, times, scheme, *, unweighted=False):
        return LognormalProcess.of(sv.BlackScholes(0.2).dynamics(times, None), market, times)


class Capped(sv.European):
    def payoff(self, spot):
        return jnp.minimum(super().payoff(spot), 10.0)


def test_a_subclass_with_another_process_or_payoff_has_no_derivative():
    with pytest.raises(ValueError, match=r"cannot differentiate.*lognormal given"):
        sv.greeks(OwnProcess(local_vol().table), sv.European(100, 1.0), MARKET, MONTE_CARLO)
    with pytest.raises(ValueError, match=r"cannot differentiate.*overrides payoff"):
        sv.greeks(local_vol(), Capped(100, 1.0), MARKET, MONTE_CARLO)
