"""`american_price`, `american_implied_vol` and `FixedPoint`."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from american_references import grid_put, quantlib_price

import jaxsv as sv
from jaxsv.formulas.american.grid import Grid, Resolution
from jaxsv.formulas.american.value import Terms, american_value
from jaxsv.formulas.black import cdf_from_pdf

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive

# Spot, strike, maturity, vol, rate, dividend and kind, then the price. The first five are by
# QuantLib 1.44's QdFpAmericanEngine at (l, m, n) = (129, 32, 64).
ONE_BOUNDARY = [
    ((100, 100, 1, 0.25, 0.05, 0.05, "put"), 9.569445299),
    ((80, 100, 0.75, 0.3, 0.04, 0, "put"), 21.086126046),
    ((110, 100, 2, 0.2, 0.03, 0.07, "call"), 13.56893439),
    ((100, 102, 0.02, 0.2, 0.05, 0, "put"), 2.348871347),
    ((110, 100, 2, 0.15, -0.02, 0, "call"), 12.98519376),
]
# Cases of AQFED.jl's tests, by extrapolated finite differences. The last is a put's twin call.
TWO_BOUNDARIES = [
    ((80, 100, 5, 0.2, -0.005, -0.05, "put"), 21.8948477),
    ((10, 100, 5, 0.2, -0.005, -0.05, "put"), 90.138959),
    ((100, 80, 5, 0.2, -0.05, -0.005, "call"), 21.8948477),
]


def sample(size, seed, lowest_rate=0.0):
    """Options over the whole range, with rates that are often tiny, zero or equal."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    def rates():
        kinds = [random.uniform(lowest_rate, high, size) for high in (0.5, 0.1, 0.0)]
        return np.choose(random.integers(4, size=size), [*kinds, spread(1e-7, 0.1)])

    maturity, vol, rate = spread(1e-4, 30), spread(0.003, 5), rates()
    dividend = np.where(random.random(size) < 0.1, rate, rates())
    spot = 100 * np.exp(random.normal(size=size) * np.minimum(vol * maturity**0.5, 1))
    kind = random.choice(["call", "put"], size)
    return spot, np.full(size, 100.0), maturity, vol, rate, dividend, kind


def european(spot, strike, maturity, vol, rate, dividend, kind):
    forward = spot * np.exp((rate - dividend) * maturity)
    return np.exp(-rate * maturity) * np.asarray(sv.black(forward, strike, maturity, vol, kind))


def estimate(function, spot, strike, maturity, vol, rate, dividend, kind):
    option, market = sv.American(strike, maturity, kind), sv.Market(spot, rate, dividend)
    return function(sv.BlackScholes(vol), option, market)


def assert_bounds_and_round_trip(options):
    spot, strike, maturity, vol, rate, dividend, kind = options
    price = np.asarray(sv.american_price(*options))
    assert (price >= np.maximum(np.where(kind == "call", 1, -1) * (spot - strike), 0)).all()
    assert (price >= european(*options) * (1 - 1e-9) - 1e-12).all()
    level, carry = np.where(kind == "call", (spot, dividend), (strike, rate))
    room = level * np.maximum(1, np.exp(-carry * maturity)) - price
    assert (room > -1e-9).all()
    found = np.asarray(sv.american_implied_vol(price, spot, strike, maturity, rate, dividend, kind))
    assert np.isfinite(found[room > 1e-9]).all()
    again = sv.american_price(spot, strike, maturity, np.nan_to_num(found), rate, dividend, kind)
    assert abs(again - price)[room > 1e-9].max() < 2e-6
    is_telling = (price > 1e-3 + sv.american_price(*options[:3], 0.99 * vol, *options[4:])) > 0
    assert is_telling.mean() > 0.1
    np.testing.assert_allclose(found[is_telling], vol[is_telling], rtol=1e-5)


def test_the_quick_normal_cdf_keeps_its_tail():
    x = np.linspace(-35, 8, 200)
    pdf, cdf = (np.array([float(f(each)) for each in x]) for f in (mpmath.npdf, mpmath.ncdf))
    np.testing.assert_allclose(jax.jit(cdf_from_pdf)(x, pdf), cdf, rtol=1e-9)


@pytest.mark.parametrize(("option", "price"), ONE_BOUNDARY)
def test_reference_prices(option, price):
    assert sv.american_price(*option) == pytest.approx(price, abs=5e-6)


@slow
@pytest.mark.parametrize(("option", "price"), TWO_BOUNDARIES)
def test_reference_prices_with_two_boundaries(option, price):
    assert sv.american_price(*option) == pytest.approx(price, abs=2e-5)


@slow
@pytest.mark.parametrize(
    "terms",
    [(3, 0.1, -0.01, -0.04), (5, 0.25, -0.02, -0.04), (30, 0.03, -0.02, -0.08)],
    ids=["apart", "met before today", "apart for ever"],
)
def test_two_boundaries_against_finite_differences(terms):
    spots = np.array([15, 24, 40, 60, 90, 100, 110])
    ours = sv.american_price(spots, 100, *terms, "put")
    np.testing.assert_allclose(ours, grid_put(spots, 100, *terms, nodes=2400, width=4), atol=2e-3)
    assert (ours - european(spots, 100, *terms, "put")).max() > 0.1


def test_a_long_put_is_the_perpetual_one():
    vol, rate = np.array([0.01, 0.1, 0.4]), np.array([0.1, 0.3, 0.9])
    power = 2 * rate / vol**2
    boundary = 100 * power / (1 + power)
    exact = (100 - boundary) * (100 / boundary) ** -power
    np.testing.assert_allclose(sv.american_price(100, 100, 30, vol, rate, 0, "put"), exact, 4e-5)


def test_a_call_has_no_premium_without_a_dividend():
    option = (100, np.array([50, 100, 200]), 2, 0.3, np.array([[0], [0.05]]))
    for dividend in (0.0, -0.03):
        exact = european(*option, dividend, "call")
        np.testing.assert_allclose(sv.american_price(*option, dividend), exact, rtol=1e-13)


@pytest.mark.parametrize("vol", [0.0, 1e-12, 1e-8, 1e-6])
def test_without_vol_exercise_is_at_the_best_time(vol):
    spot, times = np.array([[10], [30], [80], [120]]), np.linspace(0, 20, 200_001)
    best = (100 * np.exp(-0.05 * times) - spot * np.exp(-0.25 * times)).max(1, keepdims=True)
    price = sv.american_price(spot, 100, 20, vol, 0.05, 0.25, "put")
    np.testing.assert_allclose(price, best, atol=1e-6)


def test_a_maturity_or_a_strike_of_zero():
    kinds = ["call", "put"]
    np.testing.assert_array_equal(sv.american_price(90, 100, 0, 0.2, 0.05, 0.02, kinds), [0, 10])
    prices = sv.american_price(90, 0, 2, 0.2, 0.05, [[0.02], [-0.02]], kinds)
    np.testing.assert_allclose(prices, [[90, 0], [90 * np.exp(0.04), 0]])
    assert sv.american_price([], 100, 1, 0.2).shape == (0,)


def test_a_price_does_not_depend_on_its_neighbours():
    options = sample(200, seed=1)
    alone = [sv.american_price(*option) for option in list(zip(*options, strict=True))[:20]]
    np.testing.assert_allclose(sv.american_price(*options)[:20], alone, rtol=1e-12)


@pytest.mark.parametrize("name", ["spot", "strike", "maturity", "vol", "rate", "dividend"])
def test_bad_input_is_named(name):
    numbers = {"spot": 100, "strike": 100, "maturity": 1, "vol": 0.2}
    with pytest.raises(ValueError, match=f"{name} must be"):
        sv.american_price(**numbers | {name: -1.0 if name in numbers else np.nan})


@slow
def test_bounds_and_round_trip():
    assert_bounds_and_round_trip(sample(3000, seed=2))


@exhaustive
@slow
def test_bounds_and_round_trip_at_negative_rates():
    assert_bounds_and_round_trip(sample(10_000, seed=3, lowest_rate=-0.1))


@slow
def test_vols_beside_the_boundary():
    spot = np.linspace(78, 84, 601)
    price = np.asarray(sv.american_price(spot, 100, 1, 0.2, 0.05, 0, "put"))
    vol = np.asarray(sv.american_implied_vol(price, spot, 100, 1, 0.05, 0, "put"))
    is_exercised = price == 100 - spot
    assert spot[is_exercised].max() == pytest.approx(80.87, abs=0.02)
    assert (vol[is_exercised] == 0).all()
    np.testing.assert_allclose(vol[~is_exercised], 0.2, atol=2e-5)


@slow
def test_each_price_without_a_vol_has_its_reason():
    price, maturity = [25, np.nan, 19, 21, 100, 25, 100 - 1e-9], [1, 1, 1, 5, 1, 0, 1]
    dividend = [0, 0, 0, 0.2, 0, 0, 0]
    vol, why = sv.american_implied_vol(
        price, 80, 100, maturity, 0.05, dividend, "put", explain=True
    )
    np.testing.assert_array_equal(np.isnan(vol), np.arange(7) > 0)
    words = ["", "NaN", "below the intrinsic", "vol of zero", "above its", "is zero", "too near"]
    assert all(word in reason for word, reason in zip(words, np.asarray(why), strict=True))
    assert why[0] == ""


@slow
def test_gradients_under_jit_and_vmap():
    def put(numbers):
        return sv.american_price(*numbers, 0.05, 0.02, "put")

    held, exercised = [90, 100, 1, 0.3], [50, 100, 1, 0.3]
    edges = [[90, 100, 0, 0.3], [90, 100, 1, 0], [90, 0, 1, 0.3], [-1, 100, 1, 0.3]]
    rows = np.array([held, exercised, *edges], float)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(put)))(rows)
    bumps = 1e-4 * np.eye(4)
    exact = [quantlib_price(*held + x, 0.05, 0.02, "put") for x in (*bumps, *-bumps)]
    np.testing.assert_allclose(slopes[0], np.subtract(exact[:4], exact[4:]) / 2e-4, rtol=2e-5)
    np.testing.assert_array_equal(slopes[1:5], [[-1, 1, 0, 0]] * 3 + [[0] * 4])
    np.testing.assert_array_equal(np.isnan(values), np.arange(6) == 5)


@slow
@exhaustive
def test_the_vol_moves_as_the_implicit_function_does():
    def vols(price, spot):
        return sv.american_implied_vol(price, spot, 100, 1, 0.05, 0, "put")

    price, spot, h = np.array([14.0, 10.0, 9.0, np.nan]), np.full(4, 90.0), 1e-3
    by_price, by_spot = jax.jit(jax.grad(lambda *x: jnp.nansum(vols(*x)), (0, 1)))(price, spot)
    rises = [vols(14 + h, 90) - vols(14 - h, 90), vols(14, 90 + h) - vols(14, 90 - h)]
    np.testing.assert_allclose([by_price[0], by_spot[0]], np.divide(rises, 2 * h), rtol=1e-5)
    np.testing.assert_array_equal([by_price[1:], by_spot[1:]], 0)


@exhaustive
@slow
def test_the_hessian_of_a_round_trip_is_zero():
    def round_trip(x):
        price = sv.american_price(x[0], 100, 1, x[1], 0.05, 0, "put")
        return sv.american_implied_vol(price, x[0], 100, 1, 0.05, 0, "put")

    np.testing.assert_allclose(jax.jit(jax.hessian(round_trip))(np.array([90, 0.3])), 0, atol=1e-6)


def differences(price, option, bumps):
    """The greeks of `price`, by central differences in spot, maturity, vol, rate and dividend."""
    at = np.array(option[:6], float)
    spot, _, time, vol, rate, dividend = np.diag(np.insert(bumps, 1, 0))

    def slope(function, bump):
        return lambda x: (function(x + bump) - function(x - bump)) / (2 * abs(bump).sum())

    delta, vega = (slope(lambda x: price(*x), bump) for bump in (spot, vol))
    firsts = {"theta": -time, "rho": rate, "dividend_rho": dividend}
    greeks = {name: slope(lambda x: price(*x), bump) for name, bump in firsts.items()}
    greeks |= {"delta": delta, "vega": vega, "gamma": slope(delta, spot)}
    greeks |= {"vanna": slope(vega, spot), "volga": slope(vega, vol)}
    return {name: function(at) for name, function in greeks.items()}


@slow
@pytest.mark.parametrize(
    "option", [*(option for option, _ in ONE_BOUNDARY[1:3]), (100, 100, 20, 0.2, 0.2, 0.01, "put")]
)
def test_greeks_against_differences_of_quantlib(option):
    risk = estimate(sv.greeks, *option)
    bumps = [0.02, 1e-3, 5e-4, 1e-4, 1e-4]
    for name, exact in differences(lambda *x: quantlib_price(*x, option[6]), option, bumps).items():
        assert getattr(risk, name).value == pytest.approx(exact, rel=3e-4, abs=1e-5), name


@slow
@pytest.mark.parametrize(("rate", "dividend"), [(0.04, 0.04), (0.0, -0.03), (0.03, 0.0)])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_rhos_where_the_equation_changes_its_form(rate, dividend, kind):
    rates = np.array([rate, dividend] if kind == "put" else [dividend, rate])
    risk = estimate(sv.greeks, 100, 100, 2, 0.25, *rates, kind)
    bumps = np.concatenate([np.zeros((1, 2)), 1e-6 * np.eye(2)])
    price, *moved = np.asarray(sv.american_price(100, 100, 2, 0.25, *(rates + bumps).T, kind))
    slopes = [risk.rho.value, risk.dividend_rho.value]
    np.testing.assert_allclose(slopes, (moved - price) / 1e-6, rtol=1e-4)


@slow
def test_gamma_jumps_at_the_boundary_as_the_pde_says():
    spot = np.linspace(80.8, 81, 64)
    risk = estimate(sv.greeks, spot, 100, 1, 0.2, 0.05, 0, "put")
    gamma = np.asarray(risk.gamma.value)
    first = np.argmax(gamma > 0)
    assert first > 0 and (gamma[:first] == 0).all()
    np.testing.assert_allclose(gamma[first:], 2 * 0.05 * 100 / (0.2 * spot[first]) ** 2, rtol=5e-3)
    np.testing.assert_allclose(risk.delta.value[first], -1, atol=3e-4)


@exhaustive
@slow
@pytest.mark.parametrize("terms", [(3, 0.1, -0.01, -0.04), (5, 0.25, -0.02, -0.04)])
def test_greeks_with_two_boundaries(terms):
    option = (95, 100, *terms, "put")
    risk, bumps = estimate(sv.greeks, *option), [0.25, 0.02, 2e-3, 3e-4, 3e-4]
    for name, exact in differences(lambda *x: grid_put(*x, width=3.5), option, bumps).items():
        assert getattr(risk, name).value == pytest.approx(exact, rel=1e-2), name


@slow
def test_the_method_is_the_default_and_gives_the_formula():
    strike, kind = np.linspace(60, 140, 70), np.array([["call"], ["put"]])
    option = (100, strike, 1.5, 0.3, 0.05, 0.03, kind)
    price = estimate(sv.price, *option)
    np.testing.assert_allclose(price.value, sv.american_price(*option), rtol=1e-9)
    assert (price.bias > 0).all() and (price.error < 2e-5).all()


def assert_covered(options, truths, slack):
    prices = [estimate(sv.price, *option) for option in zip(*options, strict=True)]
    value, error = np.array([(price.value, price.error) for price in prices]).T
    distance = abs(value - truths) / (error + slack)
    assert (distance <= 2).mean() > 0.93 and distance.max() < 5


@slow
def test_the_error_bar_holds_against_quantlib():
    random = np.random.default_rng(4)
    ranges = [(70, 130), (100, 100), (0.02, 5), (0.1, 0.6), (0, 0.1), (0, 0.1)]
    options = [*(random.uniform(*ends, 60) for ends in ranges), random.choice(["call", "put"], 60)]
    truths = list(itertools.starmap(quantlib_price, zip(*options, strict=True)))
    assert_covered(options, truths, slack=1e-7)  # QuantLib's own error


@exhaustive
@slow
def test_the_error_bar_holds_against_a_far_finer_grid():
    spot, strike, maturity, vol, rate, dividend, kind = options = sample(1000, 5, lowest_rate=-0.1)
    terms = Terms.of(spot, strike, maturity, rate, dividend, np.where(kind == "call", 1, -1))
    truths = jax.jit(american_value)(terms, vol, Grid.of(Resolution(24, 40, 128, 18.0), 2))
    assert_covered(options, truths, slack=1e-13)


class Capped(sv.American):
    def payoff(self, spot):
        return jnp.minimum(super().payoff(spot), 10.0)


class Shifted(sv.BlackScholes):
    def dynamics(self, times, scheme):
        return sv.BlackScholes(self.sigma + 0.1).dynamics(times, scheme)


class Borrowed(sv.Market):
    def carry(self, time):
        return super().carry(time) - 0.01 * time


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model": sv.Heston(0.04, 2, 0.04, 0.5, -0.7)}, "BlackScholes alone"),
        ({"model": Shifted(0.2)}, "BlackScholes alone"),
        ({"contract": sv.European(100, 1)}, "American call or put alone"),
        ({"contract": sv.Bermudan(100, [0.5, 1])}, "American call or put alone"),
        ({"contract": Capped(100, 1)}, "American call or put alone"),
        ({"market": sv.Market(100, sv.Curve([1, 2], [0.02, 0.03]))}, "not a Curve"),
        ({"market": Borrowed(100)}, "plain carry"),
        ({"market": sv.Market(100, cash_dividends=sv.Dividends([0.5], [1]))}, "cash dividend"),
    ],
)
def test_refusals(change, reason):
    job = {"model": sv.BlackScholes(0.2), "contract": sv.American(100, 1), "market": sv.Market(100)}
    with pytest.raises(ValueError, match=f"FixedPoint cannot price .*{reason}"):
        sv.price(**job | change, method=sv.FixedPoint())
