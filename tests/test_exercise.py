"""Americans, Bermudans and cash dividends on a grid, and the exercise boundary."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from exercise_prices import EXERCISE_REFERENCES
from model_zoo import MODELS
from scipy.integrate import quad
from scipy.stats import norm

import jaxsv as sv

GRID = sv.FiniteDifference()
FLAT = sv.BlackScholes(0.3)
TODAY = ql.Date(2, 1, 2024)


def with_marks(entry):
    is_quick = isinstance(entry.model, sv.BlackScholes) and entry.name.startswith("bs-american")
    return pytest.param(entry, id=entry.name, marks=[pytest.mark.slow] * (not is_quick))


@pytest.mark.parametrize("entry", list(map(with_marks, EXERCISE_REFERENCES)))
def test_reference_prices_hold_at_default_settings(entry):
    for method in (None, GRID):
        estimate = sv.price(*entry.inputs, method)
        gap = abs(estimate.value - entry.value)
        assert gap < entry.tolerance + 2e-5 * entry.market.spot
        assert gap < entry.tolerance + 3 * estimate.error


def random_case(seed):
    rng = np.random.default_rng(seed)
    v0, theta = rng.uniform(0.1, 0.4, 2) ** 2
    model = sv.Heston(
        v0, rng.uniform(0.3, 8), theta, rng.uniform(0.1, 1.2), rng.uniform(-0.98, 0.5)
    )
    return model, rng.uniform(0.05, 1.5), rng.uniform(-0.02, 0.08), rng.uniform(-0.01, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_more_rights_are_worth_more(seed):
    model, maturity, rate, dividend = random_case(seed)
    spots, kinds = np.linspace(50, 160, 45), [["call"], ["put"]]
    market = sv.Market(spots, rate, dividend)
    european = sv.price(model, sv.European(100, maturity, kinds), market)
    bermudan = sv.price(model, sv.Bermudan(100, maturity * np.arange(1, 5) / 4, kinds), market)
    option = sv.American(100, maturity, kinds)
    american = sv.price(model, option, market)
    for more, less in [(american, bermudan), (bermudan, european)]:
        assert np.all(more.value - less.value > -2 * (more.error + less.error) - 1e-6)
    assert np.all(american.value >= np.maximum([[1], [-1]] * (spots - 100), 0))

    market = sv.Market(spots, max(rate, 0.0))
    call, exact = (sv.price(model, x(100, maturity), market) for x in (sv.American, sv.European))
    assert np.all(abs(call.value - exact.value) < np.minimum(3 * call.error + 1e-5, 2e-3))


def quantlib_put(model, spot=100.0, rate=0.05, dividend=0.01, days=0, bermudan=False, cash=0.0):
    """A put at 100 for a year. All its dates, and the dividend's, are later by `days`."""
    ql.Settings.instance().evaluationDate = TODAY
    count, quote = ql.Actual360(), ql.QuoteHandle(ql.SimpleQuote(spot))
    r, q = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, count)) for x in (rate, dividend))
    dates = [TODAY + 90 * k + days for k in range(1, 5)]
    exercise = ql.BermudanExercise(dates) if bermudan else ql.AmericanExercise(TODAY, dates[-1])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), exercise)

    def value(engine):
        option.setPricingEngine(engine)
        return option.NPV()

    if isinstance(model, sv.Heston):
        heston = ql.HestonModel(ql.HestonProcess(r, q, quote, *map(float, jax.tree.leaves(model))))
        coarse, fine = (value(ql.FdHestonVanillaEngine(heston, n, 120, 30)) for n in (40, 80))
        return 2 * fine - coarse
    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(model.sigma), count)
    process = ql.BlackScholesMertonProcess(quote, q, r, ql.BlackVolTermStructureHandle(vol))
    if not (cash or bermudan):
        return value(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    paid = ql.DividendVector([TODAY + 135 + days], [cash])
    engines = (ql.FdBlackScholesVanillaEngine(process, paid, n, 1200, 2) for n in (400, 800))
    coarse, fine = map(value, engines)
    return 2 * fine - coarse


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "terms", "accuracy"),
    [
        (FLAT, {}, 0.01),
        (FLAT, {"cash": 4.0}, 0.01),
        (FLAT, {"cash": 4.0, "bermudan": True}, 0.01),
        (sv.Heston(0.05, 2.0, 0.06, 0.4, -0.6), {}, 0.02),
    ],
)
def test_greeks_agree_with_differences_of_quantlibs_prices(model, terms, accuracy):
    def price(spot=0.0, vol=0.0, **others):
        return quantlib_put(model.bump_vol(vol), 95.0 + spot, **terms, **others)

    ds, dv, dr, middle = 1.0, 0.015, 0.002, price()
    up, down, higher, lower = price(ds), price(-ds), price(vol=dv), price(vol=-dv)
    crossed = sum(a * b * price(a * ds, b * dv) for a in (1, -1) for b in (1, -1))
    differences = {
        "delta": (up - down) / (2 * ds),
        "gamma": (up - 2 * middle + down) / ds**2,
        "vega": (higher - lower) / (2 * dv),
        "theta": (price(days=-5) - price(days=5)) * 36,
        "rho": (price(rate=0.05 + dr) - price(rate=0.05 - dr)) / (2 * dr),
        "dividend_rho": (price(dividend=0.01 + dr) - price(dividend=0.01 - dr)) / (2 * dr),
        "vanna": crossed / (4 * ds * dv),
        "volga": (higher - 2 * middle + lower) / dv**2,
    }
    cash = sv.Dividends([135 / 360], [terms.get("cash", 0.0)])
    dates = [0.25, 0.5, 0.75, 1.0]
    put = sv.Bermudan(100, dates, "put") if "bermudan" in terms else sv.American(100, 1, "put")
    risk = sv.greeks(model, put, sv.Market(95.0, 0.05, 0.01, cash_dividends=cash), GRID)
    for name, difference in differences.items():
        greek = getattr(risk, name)
        # Volga is near zero at the money, so it is judged by vega.
        scale = {"vanna": 5 * difference, "volga": differences["vega"]}.get(name, difference)
        allowed = accuracy * abs(scale)
        assert abs(greek.value - difference) < allowed, name
        assert greek.error < 2 * allowed, name


@pytest.mark.slow
def test_the_error_of_volga_holds_beside_the_boundary():
    inputs = (sv.BlackScholes(0.2), sv.American(100, 1.0, "put"))
    spots, h = np.array([70.0, 80.3, 81.3, 83.0, 90.0]), 2e-4
    volga = sv.greeks(*inputs, sv.Market(spots, 0.05), GRID).volga
    down, middle, up = sv.american_price(
        spots, 100, 1, [[0.2 - h], [0.2], [0.2 + h]], 0.05, 0, "put"
    )
    assert np.all(abs(volga.value - (down - 2 * middle + up) / h**2) < 3 * volga.error + 0.1)
    assert volga.error[-1] < 0.1 * volga.value[-1]


@pytest.mark.slow
def test_reverse_mode_is_right_and_a_hessian_in_the_vol_is_an_error():
    def value(sigma, strike):
        market = sv.Market(95.0, 0.05, 0.01, cash_dividends=sv.Dividends([135 / 360], [4.0]))
        return sv.price(sv.BlackScholes(sigma), sv.American(strike, 1, "put"), market).value

    by_vol, by_strike = jax.grad(value, (0, 1))(0.3, 100.0)
    higher, lower = (quantlib_put(FLAT.bump_vol(h), 95.0, cash=4.0) for h in (0.01, -0.01))
    assert by_vol == pytest.approx((higher - lower) / 0.02, rel=2e-3)
    # A put at another strike is one at 100 with the spot and the dividend scaled.
    up, down = (c * quantlib_put(FLAT, 95.0 / c, cash=4.0 / c) for c in (1.01, 0.99))
    assert by_strike == pytest.approx((up - down) / 2, rel=2e-3)
    with pytest.raises(ValueError, match="exercise boundary moves"):
        jax.hessian(value)(0.3, 100.0)


def test_today_is_a_date_of_exercise_only_if_it_is_listed():
    market = sv.Market(50.0, 0.1)
    waits, may_not = (sv.Bermudan(100, dates, "put") for dates in ([0.5, 1.0], [0.0, 0.5, 1.0]))
    assert sv.price(FLAT, may_not, market).value == pytest.approx(50.0, abs=1e-10)
    at_first_date = sv.price(FLAT, sv.European(100, 0.5, "put"), market).value
    assert 0 < sv.price(FLAT, waits, market).value - at_first_date < 0.02
    expiring = sv.price(FLAT, sv.American([40, 60], 0.0, "put"), market, GRID)
    np.testing.assert_array_equal(expiring.value, [0.0, 10.0])


def paying(time, amount):
    return sv.Market(100.0, 0.06, cash_dividends=sv.Dividends([time], [amount]))


def flat_price(spot, strike, maturity, kind):
    forward = spot * np.exp(0.06 * maturity)
    return np.exp(-0.06 * maturity) * float(sv.black(forward, strike, maturity, 0.3, kind))


@pytest.mark.slow
@pytest.mark.parametrize("amount", [7.0, 95.0, 150.0])
def test_a_dividend_takes_the_spot_no_lower_than_zero(amount):
    def after(z):
        spot = 100 * np.exp((0.06 - 0.045) * 0.5 + 0.3 * 0.5**0.5 * z)
        return norm.pdf(z) * flat_price(max(spot - amount, 1e-9), 30, 0.5, "put")

    kink = (np.log(amount / 100) - 0.0075) / (0.3 * 0.5**0.5)
    exact = np.exp(-0.03) * quad(after, -8, 8, points=[max(kink, -7)], epsabs=1e-7)[0]
    estimate = sv.price(FLAT, sv.European(30, 1.0, "put"), paying(0.5, amount))
    assert abs(estimate.value - exact) < min(3 * estimate.error + 1e-6, 2e-3)


@pytest.mark.slow
def test_dividends_today_and_at_maturity():
    call, american = sv.European(100, 1.0), sv.American(100, 1.0)
    plain = flat_price(100, 100, 1.0, "call")
    for market in (paying(0.0, 5.0), paying(1.001, 5.0)):
        assert sv.price(FLAT, call, market).value == pytest.approx(plain)
    late = paying(1.0, 5.0)
    assert sv.price(FLAT, call, late).value == pytest.approx(flat_price(100, 105, 1, "call"), 2e-5)
    assert sv.price(FLAT, american, late).value == pytest.approx(plain, 2e-5)


@pytest.mark.slow
def test_the_boundary_is_where_quantlibs_value_leaves_the_payoff():
    put = sv.American(100, 1.0, "put")
    boundary = sv.exercise_boundary(FLAT, put, sv.Market(100, 0.05, 0.01))
    assert np.all(np.diff(boundary.times) > 0)
    assert not boundary.lower.any()
    for time, spot in list(zip(boundary.times, boundary.upper, strict=True))[:-10:25]:
        days = -round(360 * time)
        below, above = (
            quantlib_put(FLAT, x, days=days) - 100 + x for x in (spot - 0.3, spot + 0.3)
        )
        assert below < 1e-7 < above, time


@pytest.mark.slow
def test_boundaries_under_negative_rates_dividends_and_a_higher_variance():
    put, market = sv.American(100, 5.0, "put"), sv.Market(80, -0.005, -0.05)
    two = sv.exercise_boundary(sv.BlackScholes(0.2), put, market)
    assert 10 < two.lower[-2] < 11  # it ends at Kr/q
    assert two.lower[0] > two.lower[-2] and two.upper[0] < two.upper[-2]

    call = sv.exercise_boundary(FLAT, sv.American(100, 1.0), paying(0.5, 7.0))
    (time, _), (spot, _) = (x[np.isfinite(call.lower)] for x in (call.times, call.lower))
    assert time == 0.5
    assert flat_price(spot - 7, 100, 0.5, "call") == pytest.approx(spot - 100, abs=2e-3)

    inputs = (MODELS["heston"], sv.Bermudan(100, [0.5, 1.0], "put"), sv.Market(100, 0.05))
    for variance in (0.02, 0.1):
        spot = sv.exercise_boundary(*inputs, factor=variance).upper[0]
        then = inputs[0].with_numbers(v0=variance)
        held = sv.price(then, sv.European(100, 0.5, "put"), sv.Market(spot, 0.05)).value
        assert held == pytest.approx(100 - spot, abs=0.02)


@pytest.mark.parametrize(
    ("contract", "options", "message"),
    [
        (sv.European(100, 1), {}, "no early exercise"),
        (sv.American([90, 100], 1), {}, "one option"),
        (sv.American(100, 1), {"factor": 0.1}, "no volatility factor"),
        (sv.American(100, 1), {"method": sv.Mixed()}, "comes from FiniteDifference"),
    ],
)
def test_a_boundary_that_cannot_be_given_is_refused(contract, options, message):
    with pytest.raises(ValueError, match=message):
        sv.exercise_boundary(FLAT, contract, sv.Market(100), **options)


@pytest.mark.parametrize("dates", [[], [1.0, 0.5], [[1.0]], [-1.0, 1.0], 1.0])
def test_bad_dates_are_named(dates):
    with pytest.raises(ValueError, match="dates must"):
        sv.Bermudan(100, dates)
