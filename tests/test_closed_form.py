import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql
from path_support import MARKET, exact_greeks
from scipy.integrate import quad
from scipy.stats import norm
from support import precision

import jaxsv as sv

BS, EXACT = sv.BlackScholes(0.3), sv.ClosedForm()
TODAY = ql.Date(1, 1, 2024)
TYPES = {"call": ql.Option.Call, "put": ql.Option.Put}


def quantlib(option, engine, spot=100.0, sigma=0.3, rate=0.06):
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual360()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, days)) for r in (0.02, rate))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, days))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    option.setPricingEngine(engine(ql.BlackScholesMertonProcess(quote, *curves, vol)))
    return option


def terms(kind, strike, days=360):
    return ql.PlainVanillaPayoff(TYPES[kind], strike), ql.EuropeanExercise(TODAY + days)


def greeks_of(option):
    return [option.delta(), option.vega(), -option.theta(), option.rho(), option.gamma()]


def test_digital_and_geometric_greeks_match_quantlib():
    cash = ql.CashOrNothingPayoff(ql.Option.Put, 95, 2.0)
    digital = quantlib(ql.VanillaOption(cash, terms("put", 95)[1]), ql.AnalyticEuropeanEngine)
    ours = exact_greeks(BS, sv.Digital(95, 1.0, "put", cash=2), MARKET)
    np.testing.assert_allclose(ours, greeks_of(digital), rtol=1e-9)
    asian = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, *terms("call", 95))
    quantlib(asian, ql.AnalyticContinuousGeometricAveragePriceAsianEngine)
    ours = exact_greeks(BS, sv.Asian(95, 1.0, average="geometric"), MARKET)
    np.testing.assert_allclose(ours, greeks_of(asian), rtol=1e-9)


def test_discrete_geometric_asians_match_quantlib():
    days = np.array([90, 180, 270, 360])
    dates, geometric = [TODAY + int(day) for day in days], ql.Average.Geometric
    seasoned = ql.DiscreteAveragingAsianOption(geometric, 90.0**2, 2, dates, *terms("put", 100))
    quantlib(seasoned, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine)
    ours = sv.Asian(100, 1.0, "put", "geometric", days / 360, past_average=90, past_weight=2 / 6)
    assert sv.price(BS, ours, MARKET).value == pytest.approx(seasoned.NPV(), rel=1e-10)


@pytest.mark.parametrize(
    ("fixings", "past_weight", "error"),
    # In the last, the average and the floating strike all but cancel: the quadrature's worst case.
    [([0.3, 0.9], 0.2, 1e-8), ([0.97, 1.0], 0.0, 1e-6), ([0.9, 1.0], 0.5, 5e-5)],
)
def test_floating_strikes_match_an_integral_over_the_last_spot(fixings, past_weight, error):
    (first, second), future = fixings, 1 - past_weight
    shared, own = future * (first + second) / 2, future**2 * (3 * first + second) / 4
    deviation = 0.3 * np.sqrt(own - shared**2)

    def integrand(z, strike, floating):
        forward = 100 * np.exp(-0.005 * shared + 0.3 * shared * z + deviation**2 / 2)
        strike += floating * 100 * np.exp(-0.005 + 0.3 * z)
        d = np.log(forward / strike) / deviation + deviation / 2
        return norm.pdf(z) * (forward * norm.cdf(d) - strike * norm.cdf(d - deviation))

    strikes, floating = [0.0, 48.0, 90.0], [1.0, 0.5, 0.1]
    expected = np.exp(-0.06) * np.array(
        [quad(integrand, -9, 9, pair, limit=200)[0] for pair in zip(strikes, floating, strict=True)]
    )
    asian = sv.Asian(strikes, 1.0, "call", "geometric", fixings, None, floating, 100, past_weight)
    np.testing.assert_allclose(sv.price(BS, asian, MARKET).value, expected, atol=error)
    margrabe = sv.price(BS, asian.with_numbers(strike=np.zeros(3)), MARKET)
    assert margrabe.value[0] == pytest.approx(expected[0], abs=1e-7)


def test_a_traced_asian_gets_the_same_formula():
    asian = sv.Asian([0, 100, 300], [[0.0], [2.0]], "put", "geometric")
    compiled = jax.jit(sv.price)(BS, asian, MARKET)
    np.testing.assert_allclose(compiled.value, sv.price(BS, asian, MARKET).value, atol=1e-11)


def test_a_geometric_average_follows_the_curves():
    market = sv.Market(100, sv.Curve([0.25, 1.0, 3.0], [0.01, 0.08, 0.02]), 0.01)
    times = (np.arange(2000) + 0.5) / 2000 * 1.5
    prices = [
        sv.price(BS, sv.Asian(100, 1.5, "call", "geometric", f), market) for f in (None, times)
    ]
    assert prices[0].value == pytest.approx(float(prices[1].value), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "side", "knock"), list(itertools.product(TYPES, ["lower", "upper"], ["out", "in"]))
)
def test_barriers_match_quantlib(kind, side, knock):
    level, strikes = {"lower": 90.0, "upper": 110.0}[side], [80.0, 90.0, 100.0, 110.0, 120.0]
    style = getattr(ql.Barrier, {"lower": "Down", "upper": "Up"}[side] + knock.title())
    barrier = sv.Barrier(strikes, 1.0, kind, knock=knock, rebate=3, **{side: level})

    def theirs(days=360, **changes):
        options = (ql.BarrierOption(style, level, 3.0, *terms(kind, k, days)) for k in strikes)
        return np.array([quantlib(o, ql.AnalyticBarrierEngine, **changes).NPV() for o in options])

    for sigma, rate in [(0.3, 0.06), (0.05, 0.2), (0.3, -0.01)]:
        ours = sv.price(sv.BlackScholes(sigma), barrier, sv.Market(100, rate, 0.02))
        np.testing.assert_allclose(ours.value, theirs(sigma=sigma, rate=rate), atol=1e-8)
    if (kind, side) == ("call", "upper"):
        up, down = theirs(spot=100.01), theirs(spot=99.99)
        expected = [
            (up - down) / 0.02,
            (theirs(sigma=0.3001) - theirs(sigma=0.2999)) / 2e-4,
            (theirs(361) - theirs(359)) * 180,
            (theirs(rate=0.0601) - theirs(rate=0.0599)) / 2e-4,
            (up + down - 2 * theirs()) / 1e-4,
        ]
        np.testing.assert_allclose(exact_greeks(BS, barrier, MARKET), expected, 1e-4, 1e-7)


@pytest.mark.parametrize(("rate", "dividend"), [(-0.05, -0.05), (0.0, -0.02), (-0.1, 0.1)])
def test_a_rebate_under_negative_rates_matches_the_density_of_the_touch(rate, dividend):
    level, drift = np.log(1.3), rate - dividend - 0.02

    def discounted_density(t):
        return np.exp(-rate * t) * level / t * norm.pdf(level, drift * t, 0.2 * np.sqrt(t))

    rebate = sv.Barrier(0, 10.0, "put", upper=130, rebate=1)
    ours = sv.price(sv.BlackScholes(0.2), rebate, sv.Market(100, rate, dividend))
    assert ours.value == pytest.approx(quad(discounted_density, 0, 10)[0], abs=1e-9)


@pytest.mark.parametrize("sigma", [0.0, 1e-6])
def test_without_volatility_the_spot_follows_the_forward(sigma):
    model, forward, discount = sv.BlackScholes(sigma), 100 * np.exp(0.04), np.exp(-0.06)
    barrier = sv.Barrier(90, [1.0, 1.0, 0.0, 1.0], upper=[110, 102, 102, 100], rebate=3)
    expected = [discount * (forward - 90), 3 * 1.02 ** (-0.06 / 0.04), 10, 3]
    np.testing.assert_allclose(sv.price(model, barrier, MARKET).value, expected, atol=1e-7)
    asian = sv.Asian(40, 1.0, average="geometric", floating=0.5)
    expected = discount * (100 * np.exp(0.02) - forward / 2 - 40)
    assert sv.price(model, asian, MARKET).value == pytest.approx(expected)
    assert sv.price(model, sv.Digital(100, 0.0), MARKET).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_greeks_are_finite_at_the_edges(sigma, double):
    strikes, maturities = [0, 100, 1e4], [[0.0], [1.0]]
    barrier = sv.Barrier(strikes, maturities, upper=110, rebate=3)
    asian = sv.Asian(strikes, maturities, average="geometric", floating=[1.0, 0.0, 0.5])
    with precision(double):
        for contract in (barrier, asian):
            assert np.all(np.isfinite(exact_greeks(sv.BlackScholes(sigma), contract, MARKET)))


@pytest.mark.parametrize(
    ("contract", "rate", "reason"),
    [
        (sv.Asian(100, 1.0), 0.0, "arithmetic"),
        (sv.Barrier(100, 1.0, lower=80, upper=120), 0.0, "not two"),
        (sv.Barrier(100, 1.0, lower=80, fixings=[1.0]), 0.0, "fixings"),
        (sv.Barrier(100, 1.0, lower=80), sv.Curve([1.0, 2.0], [0.01, 0.02]), "Curve"),
    ],
)
def test_it_refuses_what_has_no_formula(contract, rate, reason):
    with pytest.raises(ValueError, match=f"{reason}.*MonteCarlo"):
        sv.price(BS, contract, sv.Market(100, rate), EXACT)
