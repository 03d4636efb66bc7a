"""A user's `Diffusion` that reads the spot or the time, or lies beneath a mixing weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_cases import INDEX, with_plain_leverage
from model_zoo import MODELS
from sabr_references import cev_call

import jaxsv as sv

MARKET, STRIKES = sv.Market(100, 0.03, 0.01), np.array([80.0, 100.0, 125.0])
CALLS, GRID = sv.European(STRIKES, 1.0), sv.FiniteDifference()


class Flat(sv.Diffusion):
    sigma: float = sv.parameter(0.0, strict=True)

    def initial(self):
        return self.sigma

    def drift(self, vol):
        return 0.0

    def diffusion(self, vol):
        return 0.0

    def variance(self, vol):
        return vol**2

    def spot_correlation(self, vol):
        return 0.0


class Cev(Flat):
    beta: float = sv.parameter(0.0, 1.0)

    def leverage(self, spot, time):
        return spot ** (self.beta - 1)


class Rising(Flat):
    def variance(self, vol, *, time):
        return vol**2 * (1 + 3 * time**2)


class OwnSabr(type(MODELS["sabr"])):
    def leverage(self, spot, time):
        return (spot * jnp.exp(-0.02 * time)) ** -0.5


class OwnHeston(sv.Diffusion):
    v0: float = sv.parameter(0.0)
    kappa: float = sv.parameter(0.0)
    theta: float = sv.parameter(0.0)
    xi: float = sv.parameter(0.0)
    rho: float = sv.parameter(-1.0, 1.0)

    positive = True

    def initial(self):
        return self.v0

    def drift(self, v):
        return self.kappa * (self.theta - v)

    def diffusion(self, v):
        return self.xi * jnp.sqrt(v)

    def variance(self, v):
        return v

    def spot_correlation(self, v):
        return self.rho

    def log_characteristic(self, u, maturity):
        terms = self.v0, self.kappa, self.theta, self.xi, self.rho
        return sv.Heston(*terms).log_characteristic(u, maturity)


class TwoPeriods(OwnHeston):
    def drift(self, v, *, time):
        return self.kappa * (self.theta * jnp.where(time < 0.4, 1.0, 3.0) - v)

    def diffusion(self, v, *, time):
        return self.xi * jnp.where(time < 0.4, 1.0, 2.0) * jnp.sqrt(v)

    def spot_correlation(self, v, *, time):
        return self.rho * jnp.where(time < 0.4, 1.0, 0.5)

    def breakpoints(self):
        return np.array([0.4])


TERMS = (0.04, 2.0, 0.04, 0.4, -0.7)
PIECEWISE = sv.PiecewiseHeston(0.04, 2.0, [0.04, 0.12], [0.4, 0.8], [-0.7, -0.35], times=[0.4])
OWN_INDEX = OwnHeston(INDEX.v0, INDEX.kappa, INDEX.theta, INDEX.xi, INDEX.rho)
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.exhaustive]
BOTH = [GRID, pytest.param(sv.MonteCarlo(paths=2**16), marks=EXHAUSTIVE)]


def assert_agrees(found, exact, most_error):
    """A grid's error bounds what it misses, and a simulation's is one deviation."""
    errors = 1 if found.paths is None else 4
    assert np.all(abs(found.value - exact) < errors * found.error)
    assert np.all(found.error < errors**2 * most_error)


@pytest.mark.parametrize("method", BOTH)
def test_a_power_of_the_spot_gives_the_cev_formula(method):
    for spot, vol, beta, maturity in [(100, 0.2, 0.3, 0.1), (0.03, 0.6, 0.5, 5.0)]:
        sigma, strikes = vol * spot ** (1 - beta), spot * np.array([0.9, 1.0, 1.1])
        found = sv.price(Cev(sigma, beta), sv.European(strikes, maturity), sv.Market(spot), method)
        assert_agrees(found, cev_call(spot, strikes, maturity, sigma, beta), 3e-4 * spot)


@pytest.mark.slow
@pytest.mark.parametrize("method", BOTH)
def test_sabr_written_with_a_leverage_is_sabr(method):
    exact = sv.price(sv.Sabr(2.5, 0.5, 0.6, -0.5), CALLS, MARKET, sv.FiniteDifference(grid=256))
    assert_agrees(sv.price(OwnSabr(2.5, 0.6, -0.5), CALLS, MARKET, method), exact.value, 0.01)


@pytest.mark.parametrize("method", [*BOTH, pytest.param(sv.Mixed(), marks=EXHAUSTIVE)])
def test_coefficients_that_change_in_time_give_piecewise_heston(method):
    exact = sv.price(PIECEWISE, CALLS, MARKET, sv.Fourier()).value
    assert_agrees(sv.price(TwoPeriods(*TERMS), CALLS, MARKET, method), exact, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", BOTH)
def test_a_variance_that_rises_gives_black_at_its_mean(method):
    exact = sv.price(sv.BlackScholes(0.2 * 5**0.5), sv.European(STRIKES, 2.0), MARKET).value
    assert_agrees(sv.price(Rising(0.2), sv.European(STRIKES, 2.0), MARKET, method), exact, 0.02)


@pytest.mark.slow
def test_paths_report_the_variance_of_their_time():
    times = np.array([0.0, 0.5, 2.0])
    paths = sv.simulate(Rising(0.2), MARKET, times, 4, 8)
    assert np.allclose(paths.variance, 0.04 * (1 + 3 * times**2))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_vega_under_a_leverage_is_the_slope_in_the_vol_beneath():
    risk = sv.greeks(Cev(2.0, 0.5), CALLS, sv.Market(100))
    low, high = (cev_call(100, STRIKES, 1.0, 2.0 + h, 0.5) for h in (-1e-4, 1e-4))
    assert np.allclose(risk.vega.value, (high - low) / 2e-4, rtol=1e-3)


def test_a_level_that_is_all_in_the_leverage_has_no_vega_and_says_so():
    class Hidden(Cev):
        def variance(self, vol):
            return 1.0

    with pytest.raises(ValueError, match="no vega"):
        jax.jit(lambda model: model.bump_vol(0.01))(Hidden(2.0, 0.5))


@pytest.mark.parametrize("method", [sv.Mixed(), sv.MixedPDE(), sv.Fourier()])
def test_a_leverage_is_refused_by_what_needs_a_lognormal_spot(method):
    class Skewed(OwnHeston):
        def leverage(self, spot, time):
            return 100 / spot

    assert method.refusal(OwnHeston(*TERMS), CALLS, MARKET) is None
    with pytest.raises(ValueError, match=r"Skewed has a leverage.*Use FiniteDifference or Monte"):
        sv.price(Skewed(*TERMS), CALLS, MARKET, method)


def test_a_leverage_is_not_fitted_on_a_spot_of_one():
    quotes = sv.Surface.from_vols(STRIKES, 1.0, 0.2, MARKET)
    for method in (None, sv.MonteCarlo()):
        with pytest.raises(ValueError, match="cannot fit Cev"):
            sv.calibrate(Cev(2.0, 0.5), quotes, method)


def test_other_uses_of_the_name_leverage_are_left_alone():
    class AsParameter(Flat):
        leverage: float = sv.parameter(-1.0, 1.0, default=-0.5)

    class AsHelper(Flat):
        def leverage(self, vol):
            return -0.5

    for model in (AsParameter(0.2), AsHelper(0.2), Rising(0.2)):
        assert sv.Mixed().refusal(model, CALLS, MARKET) is None
    with pytest.raises(TypeError, match=r"must take \(self, spot, time\)"):
        type("Timeless", (Flat,), {"leverage": lambda self, spot: 1 / spot})
    with pytest.warns(UserWarning, match="must be named spot and time"):
        assert not type("Unclear", (Flat,), {"leverage": lambda self, x: x})(0.2).reads_spot()


@pytest.mark.parametrize(
    "leverage",
    [
        jax.jit(lambda self, spot, time: 2.0),
        lambda self, spot, *, time: 2.0,
        lambda self, S, T: 2.0,
    ],
    ids=["jitted", "keyword", "capitals"],
)
def test_a_leverage_counts_however_it_is_spelled(leverage):
    model = type("Doubled", (Flat,), {"leverage": leverage})(0.2)
    assert model.reads_spot() and model.leverage_by_step(MARKET)(0.0, 1.0)(np.zeros(1)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("method", BOTH)
def test_a_mixing_weight_scales_the_noise_as_it_does_hestons(method):
    for mixing in (0.0, 0.6):
        exact = sv.price(with_plain_leverage(INDEX, mixing), CALLS, MARKET, GRID)
        found = sv.price(with_plain_leverage(OWN_INDEX, mixing), CALLS, MARKET, method)
        errors = 1 if method is GRID else 4
        assert np.all(abs(found.value - exact.value) < errors * found.error + exact.error)
        assert np.all(found.error < 0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mixing_weight_keeps_the_time_and_can_be_differentiated():
    def slopes(base, mixing):
        def value(model):
            return sv.price(model, sv.European(100, 1.0), MARKET, GRID).value

        found = jax.grad(value)(with_plain_leverage(base, mixing))
        return np.array([found.mixing, found.base.v0, found.base.kappa])

    for mixing in (0.0, 0.6):
        own = slopes(TwoPeriods(*TERMS), mixing)
        assert own == pytest.approx(slopes(PIECEWISE, mixing), rel=0.01, abs=0.01)
