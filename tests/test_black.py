import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from support import precision

import jaxsv as sv
from jaxsv.formulas.black import black_price
from jaxsv.formulas.implied_vol import implied_deviation

SIGNS = {"call": 1, "put": -1}
POINT = (100.0, 110.0, 0.7, 0.3)


def exact_black(forward, strike, maturity, vol, sign=1):
    forward, strike, deviation = mp.mpf(forward), mp.mpf(strike), vol * mp.sqrt(maturity)
    d1 = mp.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * mp.ncdf(sign * d1) - strike * mp.ncdf(sign * (d1 - deviation)))


def quotes(count, sign, farthest=30.0, least=1e-6):
    """Out-of-the-money strikes on a forward of 100, their vols, and how many deviations out."""
    random = np.random.default_rng(1)
    vol = np.exp(random.uniform(np.log(least), np.log(6.0), count))
    out = farthest * random.uniform(size=count) ** random.choice([1, 8], count)
    return 100 * np.exp(sign * out * vol), vol, out


def derivatives(function, point):
    """The gradient and the Hessian of an mpmath function."""
    unit = np.eye(len(point), dtype=int)
    with mp.workdps(40):
        gradient = [mp.diff(function, point, row.tolist()) for row in unit]
        hessian = [[mp.diff(function, point, (a + b).tolist()) for a in unit] for b in unit]
    return np.array(gradient, float), np.array(hessian, float)


@pytest.mark.parametrize("kind", SIGNS)
def test_black_keeps_its_relative_accuracy(kind):
    strike, vol, out = quotes(600, SIGNS[kind])
    with mp.workdps(60):
        exact = [exact_black(100, k, 1, s, SIGNS[kind]) for k, s in zip(strike, vol, strict=True)]
    exact = np.array(exact, float)
    assert exact.min() < 1e-190
    # One rounding of the vol moves the price by out² roundings.
    assert np.all(abs(sv.black(100, strike, 1, vol, kind) / exact - 1) < 4e-15 * (1 + out**2))


@pytest.mark.parametrize("kind", SIGNS)
def test_round_trip_out_of_the_money(kind):
    strike, vol, _ = quotes(200_000, SIGNS[kind], farthest=33.0)
    price = sv.black(100, strike, 1, vol, kind)
    normal = price > 1e-300
    assert price[normal].min() < 1e-230
    recovered = sv.implied_vol(price, 100, strike, 1, kind)
    np.testing.assert_allclose(recovered[normal], vol[normal], rtol=2e-14)


def test_round_trip_is_as_good_as_the_price_allows():
    """In the money, and near the upper bound, rounding of the price limits the vol."""
    vol, out = np.meshgrid(np.geomspace(0.01, 14, 200), np.linspace(-5, 5, 101))
    strike = 100 * np.exp(out * vol)
    price = sv.black(100, strike, 1, vol)
    vega = 100 * np.exp(-((vol / 2 - out) ** 2) / 2) / np.sqrt(2 * np.pi)
    allowed = 1e-14 * vol + 4e-16 * price / vega
    error = abs(sv.implied_vol(price, 100, strike, 1) - vol)
    assert np.all((error <= allowed)[allowed < 1e-3])


def test_the_smallest_prices_invert():
    with mp.workdps(60):
        price = float(exact_black(1e6, 4.25e7, 1, 0.0995))
    assert 1e-307 < price < 1e-303
    assert sv.implied_vol(price, 1e6, 4.25e7, 1) == pytest.approx(0.0995, abs=1e-14)


@pytest.mark.parametrize("kind", SIGNS)
@pytest.mark.parametrize("point", [POINT, (100.0, 100.0, 2.0, 1.5)])
def test_black_derivatives(kind, point):
    gradient, hessian = derivatives(lambda *x: exact_black(*x, SIGNS[kind]), point)

    def price(x):
        return sv.black(*x, kind)

    np.testing.assert_allclose(jax.grad(price)(jnp.array(point)), gradient, rtol=1e-12)
    np.testing.assert_allclose(jax.hessian(price)(jnp.array(point)), hessian, rtol=1e-11)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_implied_vol_derivatives(mode):
    point = (6.0, *POINT[:3])
    gradient, hessian = derivatives(
        lambda price, *x: mp.findroot(lambda vol: exact_black(*x, vol) - price, 0.3), point
    )
    first = mode(lambda x: sv.implied_vol(*x))
    np.testing.assert_allclose(first(jnp.array(point)), gradient, rtol=1e-12)
    np.testing.assert_allclose(mode(first)(jnp.array(point)), hessian, rtol=1e-10)


@pytest.mark.parametrize(
    ("point", "value", "gradient"),
    [
        ((100, 90, 0, 0.2), 10, (1, -1, 0, 0)),
        ((100, 110, 1, 0), 0, (0, 0, 0, 0)),
        ((100, 100, 1, 0), 0, (0.5, -0.5, 0, 100 / np.sqrt(2 * np.pi))),
        ((100, 0, 1, 0.2), 100, (1, -1, 0, 0)),
        ((100, 90, 1, 1e3), 100, (1, 0, 0, 0)),
    ],
)
def test_black_at_the_edges(point, value, gradient):
    def price(x):
        return sv.black(*x)

    point = jnp.array(point, float)
    assert price(point) == value
    np.testing.assert_allclose(jax.grad(price)(point), gradient, atol=1e-13)
    assert np.isfinite(jax.hessian(price)(point)).all()


def test_prices_outside_the_bounds_give_nan_alone():
    prices = jnp.array([12.0, 10.0, 9.9, -1.0, 100.0, 101.0, np.nan, np.inf])
    vols = sv.implied_vol(prices, 100, 90, 1)
    assert sv.black(100, 90, 1, vols[0]) == pytest.approx(12)
    assert vols[1] == 0
    assert np.isnan(vols[2:]).all()

    def first(x, prices):
        return sv.implied_vol(prices, *x)[0]

    shared = jnp.array([100.0, 90.0, 1.0])
    for derivative in (jax.grad(first), jax.hessian(first)):
        np.testing.assert_allclose(derivative(shared, prices), derivative(shared, prices[:1]))


def test_intrinsic_value_gives_zero():
    assert sv.implied_vol(9.9, 100, 90.1, 1) == 0  # 100 − 90.1 rounds to more than 9.9
    assert sv.implied_vol(0, 100, 90, 1, "put") == 0
    assert sv.implied_vol(100, 100, 0, 1) == 0
    np.testing.assert_array_equal(sv.implied_vol([10, 11], 100, 90, 0), [0, np.nan])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_discounted_intrinsic_value_gives_zero_however_it_rounds(dtype):
    draws = np.random.default_rng(2).uniform([50, 20, 0.01], [150, 300, 3], (1000, 3))
    spot, strike, maturity = draws.T.astype(dtype)
    discount, held = np.exp(-0.05 * maturity), spot * np.exp(-0.02 * maturity)
    forward, price = spot * np.exp(0.03 * maturity), abs(held - strike * discount) / discount
    kind = np.where(forward > strike, "call", "put")
    missed = price - abs(forward - strike)
    assert price.dtype == dtype and missed.min() < 0 < missed.max()
    assert not np.any(sv.implied_vol(price, forward, strike, maturity, kind))
    assert not np.any(
        sv.implied_vol(np.minimum(missed, 0), forward, strike, maturity, kind[::-1])[
            kind != kind[::-1]
        ]
    )
    clear = 30 * np.finfo(dtype).eps * np.maximum(forward, strike)
    assert np.all(sv.implied_vol(price + clear, forward, strike, maturity, kind) > 0)
    assert np.isnan(sv.implied_vol(price - clear, forward, strike, maturity, kind)).all()


def test_each_nan_has_its_reason():
    def explained(price, maturity):
        return sv.implied_vol(price, 100, 110, maturity, "put", explain=True)

    price, maturity = np.array([12, 10, 9.9, 110, np.nan, 12]), np.array([1.0, 1, 1, 1, 1, 0])
    causes = ["below the intrinsic", "upper bound", "is NaN", "maturity is zero"]
    traced = jax.jit(jax.vmap(explained))
    for vols, reasons in (explained(price, maturity), traced(price, maturity)):
        np.testing.assert_array_equal(np.isnan(vols), reasons.code > 0)
        assert list(reasons[:2]) == ["", ""]
        assert all(cause in reason for cause, reason in zip(causes, reasons[2:], strict=True))
    assert "invalid" in traced(price, -maturity)[1][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((100, -1, 1, 0.2), "strike.*-1"),
        ((0, 100, 1, 0.2), "forward.*0"),
        ((100, 100, [1, -2], 0.2), "maturity.*-2"),
        ((100, 100, 1, np.nan), "vol.*nan"),
        ((100, 100, 1, 0.2, "straddle"), "kind.*straddle"),
        ((100, [90, 100], [1, 2, 3], 0.2), "do not broadcast"),
    ],
)
def test_bad_input_raises(arguments, message):
    with pytest.raises(ValueError, match=message):
        sv.black(*arguments)


def test_bad_input_under_jit_is_nan():
    with pytest.raises(ValueError, match=r"maturity.*-1"):
        sv.implied_vol(5, 100, 100, -1)
    assert np.isnan(jax.jit(sv.implied_vol)(10.0, 100.0, 90.0, -1.0))
    prices = jax.jit(sv.black)(100.0, jnp.array([90, -90, 90]), 1.0, jnp.array([0.2, 0.2, -0.2]))
    np.testing.assert_array_equal(np.isnan(prices), [False, True, True])


def test_kernels_take_an_array_of_signs():
    strike, sign = jnp.array([80.0, 120.0]), jnp.array([-1.0, 1.0])
    price = black_price(100.0, strike, 0.25, sign)
    exact = [float(exact_black(100, 80, 1, 0.25, -1)), float(exact_black(100, 120, 1, 0.25))]
    np.testing.assert_allclose(price, exact, rtol=1e-13)
    np.testing.assert_allclose(implied_deviation(price, 100.0, strike, sign), 0.25, rtol=1e-14)


def test_float32():
    strike, vol, _ = quotes(20_000, 1, farthest=10.0, least=1e-3)
    strike, vol = strike.astype(np.float32), np.minimum(vol, 3).astype(np.float32)
    exact = np.asarray(sv.black(100, strike, 1, vol))
    normal = exact > 1e-30
    with precision(False):
        price = np.asarray(sv.black(100, strike, 1, vol))
        recovered = np.asarray(sv.implied_vol(exact, 100, strike, 1))
    assert price.dtype == recovered.dtype == np.float32
    np.testing.assert_allclose(price[normal], exact[normal], rtol=1e-4)
    np.testing.assert_allclose(recovered[normal], vol[normal], rtol=2e-6)
