"""Few shapes are used, since each model and kind of contract compiles a program of its own."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from model_zoo import MODELS, DoubleHeston
from scipy.linalg import solve_banded
from support import exhaustive_but, precision

import jaxsv as sv
from jaxsv.methods.longstaff_schwartz.regression import least_squares
from jaxsv.methods.packing import Room
from jaxsv.models.base import Model
from jaxsv.process import Move, Path, SpotProcess, TimeStep
from jaxsv.programs.signature import leaf_signature

METHOD = sv.LongstaffSchwartz()
BLACK, FELLER = sv.BlackScholes(0.3), sv.Heston(0.0348, 1.15, 0.0348, 0.39, -0.64)
BATES = sv.Bates(0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4)
# By QuantLib 1.44's QdFpAmericanEngine, under BLACK.
PUT, MARKET, PUT_PRICE = sv.American(100, 0.75, "put"), sv.Market(80, 0.04), 21.086126
GREEKS = ("price", "delta", "vega", "theta", "rho", "gamma", "vanna", "volga")


def quarter(dates):
    return sv.Bermudan(100, np.arange(1, dates + 1) / dates / 4, "put")


def paying(rate, times, amounts):
    return sv.Market(100, rate, cash_dividends=sv.Dividends(times, amounts))


def assert_covers(estimate, truth, errors=3.0, slack=1e-9):
    gap = np.abs(estimate.value - truth)
    assert np.all(gap <= errors * estimate.error + slack), f"{estimate}, not {truth}"


def on_a_grid(vol, spot, rate, dates, strike=100.0):
    """A Bermudan put under a local vol, by implicit steps in the log spot, extrapolated in time."""
    logs = np.log(strike) + np.linspace(-2, 2, 2001)
    payoff, dx = np.maximum(strike - np.exp(logs), 0), logs[1] - logs[0]
    half = vol(np.exp(logs)) ** 2 / 2 + 0 * logs
    up, down = (half / dx**2 + side * (rate - half) / (2 * dx) for side in (1, -1))
    up[[0, -1]] = down[[0, -1]] = 0

    def solved(steps):
        value = np.zeros_like(payoff)
        for dt in np.diff(dates, prepend=0.0)[::-1] / steps:
            bands = [np.roll(-dt * up, 1), 1 + dt * (up + down + rate), np.roll(-dt * down, -1)]
            value = np.maximum(value, payoff)
            for _ in range(steps):
                value = solve_banded((1, 1), bands, value)
        return value

    near = np.argsort(abs(logs - np.log(spot)))[:6]
    return np.polyfit(logs[near] - np.log(spot), (2 * solved(60) - solved(30))[near], 5)[-1]


def differences(price, h=0.2, k=2e-3):
    """The `GREEKS` of a function of shifts in the spot, the vol, the rate and all dates."""
    f = functools.cache(lambda spot=0, vol=0, rate=0, delay=0: price(spot, vol, rate, delay))
    return (
        f(),
        (f(h) - f(-h)) / (2 * h),
        (f(0, k) - f(0, -k)) / (2 * k),
        (f(delay=-k) - f(delay=k)) / (2 * k),
        (f(rate=k) - f(rate=-k)) / (2 * k),
        (f(h) + f(-h) - 2 * f()) / h**2,
        (f(h, k) + f(-h, -k) - f(h, -k) - f(-h, k)) / (4 * h * k),
        (f(0, k) + f(0, -k) - 2 * f()) / k**2,
    )


def test_regression_survives_collinear_features_and_no_paths():
    x = np.linspace(-1, 2, 50)
    features, target = np.stack([x**0, x, 3 * x, 0 * x]), (2 - x)[None]
    fit = jax.jit(least_squares)
    assert fit(features, target, x**0) @ features == pytest.approx(target, abs=1e-6)
    assert (fit(features, target, 1.0 * (x == 2)) @ features)[0, -1] == pytest.approx(0, abs=1e-6)
    assert not fit(features, target, 0 * x).any()


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"only American and Bermudan\. Use ClosedForm"):
        sv.price(BLACK, PUT.european(), MARKET, METHOD)
    with pytest.raises(
        ValueError, match=r"MonteCarlo cannot price American.*Use LongstaffSchwartz"
    ):
        sv.price(MODELS["rough-bergomi"], PUT, MARKET, sv.MonteCarlo())
    with pytest.raises(ValueError, match="takes no tolerance"):
        sv.LongstaffSchwartz(tolerance=0.01)
    with pytest.raises(ValueError, match="upper_bound"):
        sv.LongstaffSchwartz(upper_bound="yes")

    class Capped(sv.American):
        def payoff(self, spot):
            return jnp.minimum(super().payoff(spot), 10.0)

    with pytest.raises(ValueError, match="overrides payoff"):
        sv.price(BLACK, Capped(100, 1.0), MARKET, METHOD)


def test_strikes_kinds_dates_paths_and_steps_share_one_program():
    def programs(contract, method):
        pieces = method.split(FELLER, contract, MARKET, Room()).pieces
        flat = map(jax.tree.flatten, pieces)
        return {(structure, tuple(map(leaf_signature, leaves))) for leaves, structure in flat}

    calls = sv.Bermudan([90, 100, 110], [0.5, 1.0, 7.0])
    others = programs(calls, sv.LongstaffSchwartz(paths=50_000, steps=300))
    assert len(programs(quarter(60), METHOD) | others) == 1


# Heston's prices are by an ADI solver on 800 × 400 × 800 nodes, extrapolated, and the Bermudans
# are Fang and Oosterlee's (2011). The others are by QuantLib, by quadrature or on a fine grid.
KNOWN = {
    "put": (BLACK, PUT, MARKET, PUT_PRICE),
    "call": (sv.BlackScholes(0.2), sv.American(100, 2), sv.Market(110, 0.03, 0.07), 13.568934),
    "two-boundaries": (
        sv.BlackScholes(0.2),
        sv.American(100, 5, "put"),
        sv.Market(80, -0.005, -0.05),
        21.894848,
    ),
    "bermudan-90": (FELLER, quarter(20), sv.Market(90, 0.04), 9.97826),
    "bermudan-100": (FELLER, quarter(20), sv.Market(100, 0.04), 3.203838),
    "bermudan-60-dates": (FELLER, quarter(60), sv.Market(100, 0.04), 3.207302),
    "dividend-call": (BLACK, sv.American(100, 1), paying(0.06, [0.5], [7]), 11.656449),
    "dividend-put": (BLACK, sv.American(100, 1, "put"), paying(0.06, [0.5], [7]), 12.902679),
    "bates": (BATES, sv.American(100, 0.5, "put"), sv.Market(100, 0.03), 6.714362),
    "heston": (FELLER, sv.American(100, 0.25, "put"), sv.Market(100, 0.04), 3.209096),
    "heston-dividend": (
        sv.Heston(0.04, 2.5, 0.04, 0.66, -0.8),
        sv.American(100, 1, "put"),
        paying(0.05, [0.5], [5]),
        7.407392,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_but(KNOWN, *list(KNOWN)[:-3]))
def test_known_prices_are_met_from_below(name):
    *inputs, truth = KNOWN[name]
    estimate = sv.price(*inputs, METHOD)
    assert_covers(estimate, truth)
    assert estimate.value < truth + 4 * estimate.stderr
    assert estimate.error < 2.5e-3 * truth


@pytest.mark.slow
def test_arrays_broadcast_and_each_option_is_priced_as_if_alone():
    options = sv.American(100, [[0.0], [0.75]], ["put", "call"])
    value = sv.price(BLACK, options, sv.Market([80, 120], 0.04), METHOD).value
    call = sv.price(BLACK, sv.European(100, 0.75), sv.Market(120, 0.04)).value
    put = sv.price(BLACK, PUT, MARKET, METHOD).value
    np.testing.assert_allclose(value, [[20, 20], [put, call]], rtol=1e-12)


@pytest.mark.slow
def test_only_an_american_or_a_listed_date_allows_exercise_today():
    deep = sv.Market(50, 0.04)
    assert sv.price(BLACK, PUT, deep, METHOD).value == 50
    assert sv.price(FELLER, sv.Bermudan(100, [0, 0.5, 1], "put"), deep, METHOD).value == 50
    later = sv.price(FELLER, sv.Bermudan(100, [0.5, 1], "put"), deep, METHOD)
    assert_covers(later, 100 * np.exp(-0.02) - 50, slack=1e-4)


@pytest.mark.slow
def test_with_no_vol_the_best_date_is_found():
    times = np.linspace(0, 20, 2001)
    best = np.max(100 * np.exp(-0.05 * times) - 80 * np.exp(-0.1 * times))
    still = sv.BlackScholes(0.0)
    estimate = sv.price(still, sv.American(100, 20, "put"), sv.Market(80, 0.05, 0.1), METHOD)
    assert float(estimate.value) == pytest.approx(best, abs=2e-3)


@pytest.mark.slow
def test_far_from_the_money_it_is_the_european():
    put, market = sv.American(100, 0.1, "put"), sv.Market(170, 0.04)
    european = sv.price(BLACK, put.european(), market).value
    np.testing.assert_allclose(sv.price(BLACK, put, market, METHOD).value, european, rtol=1e-6)


@pytest.mark.slow
def test_dividends_at_maturity_and_above_the_spot():
    call, put = sv.American(100, 1.0), sv.American(100, 1.0, "put")
    cum_dividend = sv.price(BLACK, call.european(), sv.Market(100, 0.06)).value
    assert_covers(sv.price(BLACK, call, paying(0.06, [1.0], [7]), METHOD), cum_dividend)
    ruin = paying(0.06, [0.5], [1e4])
    assert_covers(sv.price(BLACK, put, ruin, METHOD), 100 * np.exp(-0.03), slack=1e-3)
    half = sv.price(BLACK, sv.European(100, 0.5), sv.Market(100, 0.06)).value
    assert_covers(sv.price(BLACK, call, ruin, METHOD), half)


LIMITS = {
    "rough-bergomi": (sv.RoughBergomi(0.09, 0.0, 0.1, -0.7), *KNOWN["put"][1:]),
    "multiscale": (
        sv.Multiscale(0.0, np.log(0.3), 20.0, 0.5, 0.0, np.log(0.3), 0.0, 0.0, -0.4, -0.4, 0.2),
        *KNOWN["put"][1:],
    ),
    # Two variances of one speed, vol and correlation add up to a Heston variance.
    "double-heston": (
        DoubleHeston(0.02, 1.15, 0.01, 0.39, -0.64, 0.0148, 1.15, 0.0248, 0.39, -0.64),
        *KNOWN["bermudan-90"][1:],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_models_of_many_factors_meet_their_limits_by_default(name):
    *inputs, truth = LIMITS[name]
    estimate = sv.price(*inputs)
    assert_covers(estimate, truth)
    assert estimate.error < 2e-3 * truth


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_a_put_has_a_premium_and_a_call_without_dividends_has_none(name):
    options, market = sv.American(100, 0.75, ["call", "put"]), sv.Market(100, 0.06)
    american = sv.price(MODELS[name], options, market, METHOD)
    european = sv.price(MODELS[name], options.european(), market)
    call, put = (american.value - european.value) / (
        np.hypot(american.error, european.error) + 1e-9
    )
    assert abs(call) < 4 < put


@dataclasses.dataclass(frozen=True)
class _Cev(SpotProcess):
    vol: float

    def variance(self, path):
        return self.vol**2 * jnp.exp(-jnp.maximum(path.log_spot, -2.0))

    def advance(self, path, time_step, noise):
        start, end, (normal,) = time_step.start, time_step.end, noise.normals
        variance = self.variance(path) * (end - start)
        mean = time_step.carry - variance / 2
        after = path.log_spot + mean + jnp.sqrt(variance) * normal
        return Path((), after), Move(
            start, end, path.log_spot, after, mean, variance, normal, variance
        )


class Cev(Model):
    vol: float = sv.parameter(0.0)

    def spot_process(self, market, times, scheme, *, unweighted=False):
        return _Cev(1, (), TimeStep.along(times, market), self.vol)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bounds_hold_the_price_of_a_users_own_process_between_them():
    dates = np.arange(1, 13) / 12
    truth = on_a_grid(lambda spot: 0.3 * np.sqrt(90 / spot), 90, 0.06, dates)
    method = sv.LongstaffSchwartz(upper_bound=True)
    low = sv.price(Cev(0.3), sv.Bermudan(100, dates, "put"), sv.Market(90, 0.06), method)
    assert low.value - low.bias - 3 * low.stderr < truth < low.value + low.bias + 3 * low.stderr
    assert low.bias < 2e-3 * truth


@pytest.mark.slow
def test_the_dual_bound_finds_what_a_bad_policy_loses():
    class Reluctant(sv.LongstaffSchwartz):
        def pilot(self, job, *, smooth):
            policy = super().pilot(job, smooth=smooth)
            boundary = policy.rules.boundary
            late = boundary._replace(coefficients=boundary.coefficients.at[:, 0].add(1.5))
            return policy._replace(rules=policy.rules._replace(boundary=late))

    dates = np.arange(1, 13) / 12
    truth = on_a_grid(lambda spot: 0.3 * np.sqrt(90 / spot), 90, 0.06, dates)
    method = Reluctant(paths=2**15, steps=24, upper_bound=True)
    low = sv.price(Cev(0.3), sv.Bermudan(100, dates, "put"), sv.Market(90, 0.06), method)
    assert truth - low.value > 20 * low.stderr
    assert low.value + low.bias > truth > low.value + low.bias / 4


# By spot, from differences of QuantLib 1.44's QdFpAmericanEngine. The boundary is at 82.3.
AMERICAN_GREEKS = {
    100: (5.79894, -0.40475, 36.8807, -2.00165, -28.1071, 0.02389, -0.01692, 13.5913),
    90: (11.2167, -0.69681, 27.3391, -1.18402, -25.8318, 0.03469, 2.18027, 139.056),
    83: (17.0112, -0.96876, 3.54661, -0.12042, -3.90502, 0.0433, 4.805, 533.113),
    75: (25, -1, 0, 0, 0, 0, 0, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("spot", exhaustive_but(AMERICAN_GREEKS, 100))
def test_greeks_of_an_american(spot):
    risk = sv.greeks(
        sv.BlackScholes(0.2), sv.American(100, 1.0, "put"), sv.Market(spot, 0.06), METHOD
    )
    for name, truth in zip(GREEKS, AMERICAN_GREEKS[spot], strict=True):
        assert_covers(getattr(risk, name), truth, errors=4.0, slack=1e-4)
    if spot == 100:  # the European's gamma is 20 % less
        assert risk.gamma.error < 0.03 * risk.gamma.value


@pytest.mark.slow
@pytest.mark.exhaustive
def test_greeks_of_a_bermudan():
    dates = np.array([0.25, 0.5, 0.75, 1.0])
    risk = sv.greeks(BLACK, sv.Bermudan(100, dates, "put"), sv.Market(90, 0.06), METHOD)
    truths = differences(
        lambda s, v, r, t: on_a_grid(lambda _: 0.3 + v, 90 + s, 0.06 + r, dates + t), 0.5, 0.01
    )
    for name, truth in zip(GREEKS, truths, strict=True):
        assert_covers(getattr(risk, name), truth, errors=4.0, slack=1e-3 * abs(truth))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_derivative_in_the_intensity_of_jumps():
    _, put, market, _ = KNOWN["bates"]
    slope = sv.greeks(BATES, put, market, METHOD, order=1).parameters["jump_intensity"]
    models = (dataclasses.replace(BATES, jump_intensity=x) for x in (0.1, 0.3))
    low, high = (sv.price(model, put, market, METHOD) for model in models)
    assert_covers(
        slope, (high.value - low.value) / 0.2, slack=3 * np.hypot(low.error, high.error) / 0.2
    )


@pytest.mark.slow
def test_a_second_derivative_by_autodiff_is_an_error():
    def price(spot, vol):
        method = sv.LongstaffSchwartz(64, 4)
        return sv.price(sv.BlackScholes(vol), PUT, sv.Market(spot, 0.04), method).value

    with pytest.raises(ValueError, match=r"use sv\.greeks"):
        jax.eval_shape(jax.jacfwd(jax.grad(price), 1), 80.0, 0.3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_greeks_can_be_traced_but_not_differentiated():
    def risk(spot, order):
        puts = sv.American([90, 100], [[0.5], [1.0]], "put")
        market = sv.Market(spot, sv.Curve([0.5, 1, 2], [0.03, 0.04, 0.05]))
        return sv.greeks(BLACK, puts, market, sv.LongstaffSchwartz(64, 4), order=order)

    shapes = jax.eval_shape(lambda spot: risk(spot, 2), 90.0)
    assert (shapes.gamma.bias.shape, shapes.curves["rate"].bias.shape) == ((2, 2), (2, 2, 3))
    with pytest.raises(ValueError, match=r"use sv\.greeks"):
        jax.eval_shape(jax.jacfwd(lambda spot: risk(spot, 1).delta.value), 90.0)


@pytest.mark.slow
def test_it_runs_under_jit_vmap_and_grad():
    maturities = np.array([0.25, 0.75])

    def total(spot, maturities):
        puts = sv.American(100, maturities, "put")
        values = sv.price(BLACK, puts, sv.Market(spot, 0.04), METHOD).value
        return values.sum(), values

    both = jax.vmap(jax.grad(total, (0, 1), has_aux=True), (0, None))
    spots = np.array([90.0, -1.0])
    (delta, by_maturity), values = jax.device_get(jax.jit(both)(spots, maturities))
    direct = total(90.0, maturities)[1]
    np.testing.assert_allclose(values, [direct, [np.nan] * 2], rtol=1e-5)
    # From differences of QuantLib 1.44's QdFpAmericanEngine.
    assert delta[0] == pytest.approx(-1.33327, rel=0.01)
    assert by_maturity[0] == pytest.approx(np.array([6.8169, 4.2072]), rel=0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*float32")
def test_single_precision():
    *inputs, truth = KNOWN["bermudan-90"]
    with precision(float64=False):
        assert_covers(sv.price(*inputs, METHOD), truth)
