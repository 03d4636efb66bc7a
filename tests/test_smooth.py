"""`SmoothSurface`, against Fourier prices, a PDE of its own local vol, and real quotes."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import solve_banded
from support import SHARED, needs_shared, precision

import jaxsv as sv
from benchmarks.smooth_surface import held_out_share

pytestmark = pytest.mark.filterwarnings("error")

MARKET = sv.Market(100, sv.Curve([0.5, 2.0], [0.03, 0.045]), 0.01)
INDEX = sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72)
EXPIRIES = np.array([14, 21, 30, 45, 60, 91, 137, 182, 274, 365, 547, 730])[:, None] / 365


def strikes(deviations, maturity, vol=0.17):
    return np.asarray(MARKET.forward(maturity)) * np.exp(deviations * vol * np.sqrt(maturity))


def heston_calls(strike, maturity):
    """Undiscounted."""
    value = sv.price(INDEX, sv.European(strike, maturity), MARKET).value
    return np.asarray(value) / np.asarray(MARKET.discount(maturity))


def heston_vols(strike, maturity):
    forward = MARKET.forward(maturity)
    return np.asarray(sv.implied_vol(heston_calls(strike, maturity), forward, strike, maturity))


@functools.cache
def heston_quotes():
    strike = strikes(np.linspace(-4, 2, 25), EXPIRIES)
    return sv.Surface.from_vols(strike, EXPIRIES, heston_vols(strike, EXPIRIES), MARKET)


@functools.cache
def heston_surface():
    return sv.SmoothSurface.fit(heston_quotes())


def assert_no_arbitrage(smooth, times):
    """From the vols alone, by Black's formula, out of the money where prices are precise."""
    core = np.sinh(np.linspace(-6, 6, 601)) / np.sinh(6)
    moneyness, times = np.exp(3 * core), np.asarray(times)[:, None]
    forward = np.asarray(smooth.market.forward(times))
    vol = np.asarray(smooth.vol(moneyness * forward, times))
    assert np.all(vol > 0)
    kind = np.where(moneyness < 1, "put", "call")
    value = np.asarray(sv.black(1.0, moneyness, times, vol, kind))
    slope = np.diff(value + np.maximum(1 - moneyness, 0)) / np.diff(moneyness)
    assert slope.min() > -1 - 1e-9 and slope.max() < 1e-9
    assert np.diff(slope).min() > -1e-9
    assert np.all(np.diff(value, axis=0) >= -1e-9 * value[1:] - 1e-200)
    for function in (smooth.density, smooth.local_vol):
        values = np.asarray(function(moneyness * forward, times))
        assert np.all(np.isfinite(values) & (values >= 0))


def test_exact_vols_are_met_and_so_are_those_between_them():
    smooth = heston_surface()
    assert not smooth.outside(heston_quotes()).any()
    between = np.sqrt(EXPIRIES[1:] * EXPIRIES[:-1])
    strike = strikes(np.linspace(-2.9, 1.4, 12), between)
    np.testing.assert_allclose(smooth.vol(strike, between), heston_vols(strike, between), atol=2e-3)


def test_the_density_is_that_of_the_model():
    strike, bump = strikes(np.linspace(-3, 1.5, 19), EXPIRIES), 0.05
    low, middle, high = (heston_calls(strike + x, EXPIRIES) for x in (-bump, 0, bump))
    expected = (low - 2 * middle + high) / bump**2
    error = (heston_surface().density(strike, EXPIRIES) - expected) / expected.max(1, keepdims=True)
    assert np.abs(error).max() < 0.05


@pytest.mark.parametrize("maturity", [1e-4, 0.01, 0.3, 2.0, 8.0])
def test_the_density_has_mass_one_and_the_forward_as_its_mean(maturity):
    spot = strikes(np.linspace(-40, 20, 20001), maturity)
    density = np.asarray(heston_surface().density(spot, maturity))
    assert np.trapezoid(density, spot) == pytest.approx(1, abs=2e-5)
    assert np.trapezoid(density * spot, spot) == pytest.approx(
        float(MARKET.forward(maturity)), rel=2e-5
    )


def test_the_local_vol_is_that_of_the_model_between_expiries():
    time = np.sqrt(EXPIRIES[1:] * EXPIRIES[:-1])
    spot = strikes(np.linspace(-2.5, 1, 8), time)

    def call(log_strike, log_time):  # on a forward of 1, at a fixed moneyness
        later = time * np.exp(log_time)
        forward, now = (np.asarray(MARKET.forward(t)) for t in (later, time))
        return heston_calls(spot / now * forward * (1 + log_strike), later) / forward

    growth = (call(0, 1e-3) - call(0, -1e-3)) / (2e-3 * time)
    bend = (call(1e-3, 0) - 2 * call(0, 0) + call(-1e-3, 0)) / 1e-6
    expected = np.sqrt(2 * growth / bend)
    np.testing.assert_allclose(heston_surface().local_vol(spot, time), expected, rtol=0.06)


def forward_equation(smooth, expiries):
    """Calls on a forward of 1 under the local vol, by Crank-Nicolson on a mesh of its own."""
    moneyness = np.exp(0.01 * np.sinh(np.linspace(-6.5, 6, 751)))
    moneyness /= moneyness[np.abs(moneyness - 1).argmin()]
    below, above = np.diff(moneyness)[:-1], np.diff(moneyness)[1:]
    jumps = smooth.times[smooth.times < expiries[-1]]  # of the local vol
    times = np.unique([0, *np.geomspace(1e-6, expiries[-1], 900), *jumps, *expiries])
    middle = (times[1:] + times[:-1])[:, None] / 2
    spot = moneyness[1:-1] * np.asarray(smooth.market.forward(middle))
    variance = np.asarray(smooth.local_vol(spot, middle)) ** 2 * np.diff(times)[:, None]
    calls, found = np.maximum(1 - moneyness, 0), []
    for end, spent in zip(
        times[1:], variance * moneyness[1:-1] ** 2 / (below + above), strict=True
    ):
        low, high = np.pad(spent / below / 2, 1), np.pad(spent / above / 2, 1)
        explicit = calls + low * (np.roll(calls, 1) - calls) + high * (np.roll(calls, -1) - calls)
        bands = [-np.roll(high, 1), 1 + low + high, -np.roll(low, -1)]
        calls = solve_banded((1, 1), bands, explicit)
        found += [calls] * int(end in expiries)
    return moneyness, np.array(found)


def assert_local_vol_reprices(smooth, expiries):
    """Within two deviations, to two basis points of vol."""
    moneyness, prices = forward_equation(smooth, expiries)
    for maturity, calls in zip(expiries, prices, strict=True):
        forward = float(smooth.market.forward(maturity))
        near = np.abs(np.log(moneyness)) < 2 * smooth.vol(forward, maturity) * np.sqrt(maturity)
        vols = sv.implied_vol(calls[near], 1.0, moneyness[near], maturity)
        np.testing.assert_allclose(vols, smooth.vol(forward * moneyness[near], maturity), atol=2e-4)


def test_the_local_vol_gives_back_the_vols():
    assert_local_vol_reprices(heston_surface(), [0.01, 14 / 365, 0.2, 1.0, 3.0])


@pytest.mark.parametrize("vol", [0.03, 0.3, 1.2])
def test_a_flat_surface_stays_flat(vol):
    expiries = np.array([[0.1], [0.25], [0.5], [1.0]])
    quoted = strikes(np.linspace(-3, 3, 13), expiries, vol)
    smooth = sv.SmoothSurface.fit(sv.Surface.from_vols(quoted, expiries, vol, MARKET))
    times = np.geomspace(0.02, 3, 30)[:, None]
    strike = strikes(np.linspace(-2, 2, 9), times, vol)
    np.testing.assert_allclose(smooth.vol(strike, times), vol, rtol=0.01)
    np.testing.assert_allclose(smooth.local_vol(strike, times), vol, rtol=0.02)


@pytest.mark.parametrize("expiries", [[1.0], [0.25, 0.5, 1.0]])
def test_few_flat_expiries_give_their_vol_from_the_first_day(expiries):
    expiries = np.array(expiries)[:, None]
    quoted = strikes(np.linspace(-3, 3, 13), expiries, 0.3)
    smooth = sv.SmoothSurface.fit(sv.Surface.from_vols(quoted, expiries, 0.3, MARKET))
    times = np.geomspace(1 / 365, 2, 40)[:, None]
    strike = strikes(np.linspace(-2, 2, 9), times, 0.3)
    np.testing.assert_allclose(smooth.vol(strike, times), 0.3, atol=3e-4)
    np.testing.assert_allclose(smooth.local_vol(strike, times), 0.3, atol=1e-3)


def test_no_arbitrage_between_and_beyond_the_quotes():
    assert_no_arbitrage(heston_surface(), np.geomspace(1e-5, 100, 300))


@pytest.mark.parametrize("seed", range(12))
def test_any_quotes_give_a_surface_with_no_arbitrage(seed):
    random = np.random.default_rng(seed)
    count, expiries = random.choice([1, 2, 7, 60]), random.choice([1, 3, 20])
    maturity = random.choice(np.exp(random.uniform(np.log(1e-3), np.log(30), expiries)), count)
    level = np.exp(random.uniform(np.log(0.02), np.log(1.5)))
    vol = level * np.exp(random.choice([0.01, 0.3]) * random.standard_normal(count))
    strike = strikes(random.uniform(-5, 5, count) / max(1, level * 3), maturity, level)
    sides = {"bid": vol * random.choice([0, 0.99, 1], count), "ask": vol} if seed % 2 else {}
    quotes = sv.Surface.from_vols(strike, maturity, vol, MARKET, **sides)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The smooth surface lies far")
        smooth = sv.SmoothSurface.fit(quotes)
    assert_no_arbitrage(smooth, np.geomspace(1e-4, 100, 40))


@pytest.mark.parametrize("maturity", [1 / 365, 1.0, 20.0])
def test_one_quote_is_met(maturity):
    quote = sv.Surface.from_vols(strikes(0.5, maturity), maturity, [0.25], MARKET)
    assert not sv.SmoothSurface.fit(quote).outside(quote).any()


def test_a_quote_that_allows_arbitrage_is_named_and_spares_its_neighbours():
    quotes, odd = heston_quotes(), [40, 163, 215]
    vol = quotes.vol + 0.02 * np.isin(np.arange(len(quotes)), odd)
    spoilt = sv.Surface(quotes.strike, quotes.maturity, vol, MARKET, vol - 1e-3, vol + 1e-3)
    assert np.flatnonzero(sv.SmoothSurface.fit(spoilt).outside(spoilt)).tolist() == odd


def test_quotes_that_no_surface_can_meet_bring_a_warning():
    falling = sv.Surface.from_vols([90, 100, 110], [[0.5], [1.0]], [[0.4], [0.2]], MARKET)
    with pytest.warns(RuntimeWarning, match="lies far from [3-6] of the 6 quotes"):
        smooth = sv.SmoothSurface.fit(falling)
    assert_no_arbitrage(smooth, np.linspace(0.1, 2, 39))


def test_a_smaller_tolerance_fits_more_closely():
    quotes = heston_quotes()
    assert heston_surface().outside(quotes, tolerance=1e-4).mean() > 0.05
    closer = sv.SmoothSurface.fit(quotes, tolerance=1e-4)
    assert closer.outside(quotes, tolerance=1e-4).mean() < 0.05


@pytest.mark.parametrize("name", ["vol", "density", "local_vol"])
def test_traced_values_and_slopes_are_those_of_direct_calls(name):
    smooth = heston_surface()
    points = np.array([[80.0, 0.4], [104.0, 0.11], [100.3, 0.001]])

    def value(surface, point):
        return getattr(surface, name)(*point)

    both = jax.jit(jax.vmap(jax.value_and_grad(value, argnums=1), in_axes=(None, 0)))
    with jax.numpy_rank_promotion("raise"):
        values, slopes = both(smooth, points)
        assert np.isnan(both(smooth, -points)[0]).all()
    np.testing.assert_allclose(values, value(smooth, points.T), rtol=1e-9)
    for axis, bump in enumerate(1e-6 * np.eye(2)):
        up, down = (value(smooth, (points * (1 + x)).T) for x in (bump, -bump))
        expected = (up - down) / (2e-6 * points[:, axis])
        np.testing.assert_allclose(slopes[:, axis], expected, rtol=1e-4, atol=1e-7)


def test_float32_costs_the_fit_no_digits():
    quotes, precise = heston_quotes(), heston_surface()
    with precision(False):
        single = sv.SmoothSurface.fit(quotes)
        vols = np.asarray(single.vol(quotes.strike, quotes.maturity))
    np.testing.assert_allclose(single.values, precise.values, rtol=1e-9)
    np.testing.assert_allclose(vols, precise.vol(quotes.strike, quotes.maturity), atol=2e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: s.vol(-1, 1), "strike must be"),
        (lambda s: s.vol(100, 0), "maturity must be"),
        (lambda s: s.density(100, 101), "ends at 100 years"),
        (lambda s: s.local_vol(100, -1), "time must be"),
        (lambda s: s.local_vol([1, 2], [1, 2, 3]), "spot"),
        (lambda s: s.fit("quotes.csv"), "a Surface of quotes"),
        (lambda s: s.fit(heston_quotes(), tolerance=0), "tolerance must be"),
        (lambda s: jax.jit(s.fit)(heston_quotes()), "under jit"),
        (lambda s: s.fit(sv.Surface.from_vols(100, np.arange(1, 2000) / 99, 0.2, MARKET)), "1,024"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(heston_surface())


@needs_shared
@pytest.mark.parametrize(("name", "share"), [("2023", 0.99), ("2011", 0.99), ("2026-03", 0.93)])
def test_real_quotes(name, share):
    quotes = sv.read_surface(next((SHARED / "market").glob(f"spx_{name}*")))
    smooth = sv.SmoothSurface.fit(quotes)
    assert 1 - smooth.outside(quotes).mean() >= share
    assert held_out_share(quotes) >= 0.95
    assert_no_arbitrage(smooth, np.unique([*quotes.maturity, *np.geomspace(1e-3, 30, 200)]))
    assert_local_vol_reprices(smooth, list(np.unique(quotes.maturity)[1:-2:4]))
