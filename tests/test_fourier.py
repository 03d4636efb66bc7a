import dataclasses

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, stats
from support import precision, references

import jaxsv as sv
from jaxsv.arrays import Real
from jaxsv.fields import parameter
from jaxsv.models.base import Model
from jaxsv.models.riccati import heston_exponent, heston_step
from jaxsv.numerics import complex as fast

INDEX = (0.02, 2.5, 0.05, 1.1, -0.72)
MARKET = sv.Market(100, 0.03, 0.01)
# Heston's five parameters, then the spot, the strike and the maturity.
POINT = (*INDEX, 100.0, 105.0, 0.8)


def fourier(model, contract, market=MARKET):
    return sv.price(model, contract, market, sv.Fourier()).value


def call(x):
    return fourier(sv.Heston(*x[:5]), sv.European(x[6], x[7]), sv.Market(x[5]))


gradient, hessian = jax.jit(jax.grad(call)), jax.jit(jax.jacfwd(jax.jacfwd(call)))


def exact_call(v0, kappa, theta, xi, rho, spot, strike, maturity):
    """The textbook characteristic function in mpmath, on a ray tilted so that it decays.

    The rule is a fixed double-exponential one, so the result is smooth in its arguments.
    """
    v0, kappa, theta, xi, rho, spot = map(mp.mpf, (v0, kappa, theta, xi, rho, spot))
    k = mp.log(strike / spot)
    ray = mp.expj(0.3 * mp.sign(-k - rho * (v0 + kappa * theta * maturity) / max(abs(xi), 0.1)))
    total = 0
    for n in range(-720, 720):
        t = mp.mpf(n) / 160
        x = ray * mp.exp(mp.sinh(t))
        u = x - 0.5j
        b = kappa - 1j * rho * xi * u
        d = mp.sqrt(b * b + xi * xi * (x * x + 0.25))
        g, decay = (b - d) / (b + d), mp.exp(-d * maturity)
        exponent = v0 * (b - d) * (1 - decay) / (1 - g * decay)
        exponent += kappa * theta * ((b - d) * maturity - 2 * mp.log((1 - g * decay) / (1 - g)))
        total += mp.exp(exponent / xi**2 - 1j * x * k) / (x * x + 0.25) * x * mp.cosh(t)
    return spot - mp.sqrt(spot * strike) * total.real / 160 / mp.pi


def exact_slopes(point, direction):
    """The first and second derivatives along a direction, by differences in 70 digits."""
    with mp.workdps(70):
        step = mp.mpf(10) ** -9
        # The textbook form divides by ξ, so the middle is moved off zero.
        down, middle, up = (
            exact_call(*(x + n * step * h for x, h in zip(point, direction, strict=True)))
            for n in (mp.mpf(n) + 1e-3 for n in (-1, 0, 1))
        )
        return float((up - down) / (2 * step)), float((up - 2 * middle + down) / step**2)


class Merton(Model):
    """Gaussian log jumps on constant volatility, whose price is a Poisson sum."""

    sigma: Real = parameter(0.0)
    intensity: Real = parameter(0.0)
    mean: Real = parameter()
    std: Real = parameter(0.0)

    def log_characteristic(self, u, maturity):
        def jump(u):
            return jnp.exp(1j * u * self.mean - (self.std * u) ** 2 / 2) - 1

        jumps = self.intensity * (jump(u) - 1j * u * jump(-1j))
        return maturity * (jumps - self.sigma**2 * u * (u + 1j) / 2)


@pytest.mark.parametrize("entry", references(["Heston"], ["European"]))
def test_published_prices(entry):
    assert abs(fourier(*entry.inputs) - entry.value) <= entry.tolerance


def sweep(count):
    """Heston's parameters, days to expiry, and strikes out to six deviations."""
    random = np.random.default_rng(7)
    for n in range(count):
        v0, theta = 10 ** random.uniform(-2.5, -0.3, 2)
        xi = random.uniform(0, 5) if n % 3 else 10 ** random.uniform(-3, 0)
        rho = random.uniform(-0.99, 0.99) if n % 4 else random.choice([-0.99, 0.99])
        days = (1, 10950)[n] if n < 2 else round(10950 ** random.uniform())
        reach = min(6 * np.sqrt((v0 + theta) / 2 * days / 365), 3)
        strikes = 100 * np.exp(np.linspace(-reach, reach, 7))
        yield (v0, 10 ** random.uniform(-1.5, 1.2), theta, xi, float(rho)), days, strikes


def quantlib_calls(parameters, days, strikes):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), *parameters)
    model = ql.HestonModel(process)
    engine = ql.AnalyticHestonEngine(
        model,
        ql.AnalyticHestonEngine.OptimalCV,
        ql.FourierIntegration.gaussLobatto(1e-12, 1e-12, 10**5),
        1e-12,
    )
    for strike in strikes:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        try:
            yield option.NPV()
        except RuntimeError:  # its quadrature gave up
            yield np.nan


@pytest.mark.slow
@pytest.mark.parametrize("count", [150, pytest.param(400, marks=pytest.mark.exhaustive)])
def test_agrees_with_quantlib(count):
    disputes = 0
    for parameters, days, strikes in sweep(count):
        ours = np.asarray(
            fourier(sv.Heston(*parameters), sv.European(strikes, days / 365), sv.Market(100))
        )
        assert np.all(ours >= np.maximum(100 - strikes, 0))
        theirs = np.array(list(quantlib_calls(parameters, days, strikes)))
        for n in np.flatnonzero(~(abs(ours - theirs) <= 1e-7)):
            disputes += 1
            with mp.workdps(70):
                exact = exact_call(*parameters, 100, strikes[n], days / 365)
            assert abs(ours[n] - exact) < 1e-10
    assert disputes <= 0.05 * count * 7


@pytest.mark.parametrize(
    "point",
    [
        (0.001, 0.1, 0.001, 5.0, -0.99, 100, 101, 1 / 365),
        (0.04, 0.01, 0.04, 5.0, 0.99, 100, 2000, 30),
        (0.04, 1.0, 0.04, 2.0, 1.0, 100, 110, 1),  # φ falls only like a power
        (0.04, 1.5, 0.04, 0.8, -1.0, 100, 95, 0.25),
        (*INDEX, 100, 110, 7 / 365),  # worth about 1e-9 of the spot
        (*INDEX, 100, 76, 7 / 365),
    ],
)
def test_hard_corners_against_mpmath(point):
    with mp.workdps(70):
        exact = float(exact_call(*point))
    assert abs(call(point) - exact) < 2e-14 * np.sqrt(point[5] * point[6])


def test_short_dated_wings_invert_to_vols():
    strike, maturity = 109.0, 7 / 365
    with mp.workdps(70):
        exact = float(exact_call(*INDEX, 100, strike, maturity))
    assert 1e-8 < exact < 1e-6
    price = call((*INDEX, 100, strike, maturity))
    assert price == pytest.approx(exact, rel=1e-5)
    vols = sv.implied_vol([price, exact], 100, strike, maturity)
    assert abs(vols[0] - vols[1]) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {3: 0.0},
        {1: 0.0},
        {1: 0.0, 3: 0.0},
        {1: 1e-3, 3: 1e-4},
        {0: 0.0},
        {4: -1.0},
        {4: 1.0},
        {6: 100.0},
    ],
    ids=["inside", "xi=0", "kappa=0", "both=0", "both small", "v0=0", "rho=-1", "rho=1", "forward"],
)
def test_derivatives_against_mpmath(changes):
    point = [changes.get(n, x) for n, x in enumerate(POINT)]
    first, second = gradient(jnp.array(point)), hessian(jnp.array(point))
    # Every input moves, each by enough to matter and by an unrelated amount.
    direction = np.array([0.011, 0.7, 0.017, 0.43, 0.13, 3.1, -1.9, 0.23])
    slope, curvature = exact_slopes(point, direction)
    assert first @ direction == pytest.approx(slope, rel=1e-8)
    assert direction @ second @ direction == pytest.approx(curvature, rel=1e-7)


@pytest.mark.slow
def test_gamma_where_the_characteristic_function_barely_decays():
    point = (0.04, 1.0, 0.04, 2.0, 1.0, 100.0, 110.0, 1.0)
    _, gamma = exact_slopes(point, np.eye(8)[5])
    assert hessian(jnp.array(point))[5, 5] == pytest.approx(gamma, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "value"), [({7: 0.0, 6: 90.0}, 10), ({6: 0.0}, 100), ({0: 0, 2: 0, 6: 90.0}, 10)]
)
def test_certain_payoffs(changes, value):
    point = jnp.array([changes.get(n, x) for n, x in enumerate(POINT)])
    assert call(tuple(point.tolist())) == value
    np.testing.assert_array_equal(gradient(point), [0, 0, 0, 0, 0, 1, -1, 0])
    np.testing.assert_array_equal(hessian(point), 0)


@pytest.mark.slow
def test_second_derivatives_in_reverse_mode():
    twice = jax.jit(jax.jacrev(jax.grad(call)))
    for point in (POINT, (0.02, 0.0, 0.05, 0.0, -1.0, 100.0, 100.0, 0.8)):
        reverse = twice(jnp.array(point))
        np.testing.assert_allclose(reverse, hessian(jnp.array(point)), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_black_scholes_with_curves_and_an_array_of_spots(kind):
    market = sv.Market([[[90.0]], [[100.0]]], sv.Curve([0.5, 2.0], [0.01, 0.04]), 0.02)
    strike, maturity = np.array([[0.0], [1e-3], [70], [100], [140], [1e4]]), [0.01, 3, 0.01, 30]
    forward, discount = market.forward(maturity), market.discount(maturity)
    model, sign = sv.BlackScholes(0.3), 1 if kind == "call" else -1

    prices = fourier(model, sv.European(strike, maturity, kind), market)
    assert prices.shape == (2, 6, 4)
    assert prices.min() >= 0
    exact = discount * sv.black(forward, strike, maturity, 0.3, kind)
    np.testing.assert_allclose(prices, exact, atol=1e-11, rtol=0)

    deviation = 0.3 * np.sqrt(maturity)
    chance = stats.norm.cdf(sign * (jnp.log(forward / strike) / deviation - deviation / 2))
    digitals = fourier(model, sv.Digital(strike, maturity, kind, cash=5), market)
    assert digitals.min() >= 0
    np.testing.assert_allclose(digitals, 5 * discount * chance, atol=1e-11, rtol=0)


def test_digital_is_the_slope_in_the_strike():
    slope, _ = exact_slopes(POINT, np.eye(8)[6])
    digital = fourier(sv.Heston(*INDEX), sv.Digital(105, 0.8), sv.Market(100))
    assert digital == pytest.approx(-slope, abs=1e-12)


@pytest.mark.slow
def test_repeated_maturities():
    """Grouped on the host or traced, the prices agree, and each has its own theta."""
    random = np.random.default_rng(3)
    maturity = random.choice([0.0, 0.1, 0.8, 5.0], 90, p=[0.05, 0.15, 0.7, 0.1])
    strike = random.uniform(80, 120, 90)

    model, market, method = sv.Heston(*INDEX), sv.Market(100), sv.Fourier()
    plan = method.plan(model, sv.European(strike, maturity), market)

    def grouped(maturity):
        return method.run(plan, model, sv.European(strike, maturity), market, None).replicates[0]

    def traced(maturity):
        return fourier(model, sv.European(strike, maturity), market)

    thetas = [
        gradient(jnp.array([*INDEX, 100, k, t]))[7] for k, t in zip(strike, maturity, strict=True)
    ]
    for prices in (grouped, traced):
        values, pull_back = jax.vjp(jax.jit(prices), maturity)
        np.testing.assert_allclose(values, traced(maturity), atol=1e-12, rtol=0)
        np.testing.assert_allclose(pull_back(np.ones(90))[0], thetas, atol=1e-9)


def test_gradient_in_a_parameter_that_is_an_array():
    class Blend(Model):
        variances: Real = parameter(0.0)

        def log_characteristic(self, u, maturity):
            return -maturity * (self.variances @ jnp.array([1.0, 2.0])) * u * (u + 1j) / 2

    def total(variances):
        inputs = Blend(variances), sv.European([90, 120], 1), sv.Market(100)
        return sv.Fourier().run(None, *inputs, None).replicates.sum()

    def exact(variances):
        return sv.black(100, [90, 120], 1, jnp.sqrt(variances[0] + 2 * variances[1])).sum()

    # Through `run`, since `price` takes scalars and curves only.
    variances = jnp.array([0.01, 0.02])
    np.testing.assert_allclose(jax.grad(total)(variances), jax.grad(exact)(variances), rtol=1e-10)


def test_vmap_over_models_that_need_different_panels():
    points = np.array([POINT, (1e-3, 0.1, 1e-3, 5, -0.99, 100, 99, 0.01), (*POINT[:7], 0)])
    singly = [call(point) for point in points]
    np.testing.assert_allclose(jax.vmap(call)(points), singly, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (Merton(0.1, 0.5, -0.15, 0.2), 1.0),
        (Merton(0.1, 2.0, -0.3, 0.0), 0.02),
        (Merton(0.05, 20.0, 0.1, 0.005), 1.0),
        (Merton(0.0, 1.0, -0.1, 0.1), 0.5),
    ],
)
def test_jumps(model, maturity):
    sigma, intensity, mean, std = dataclasses.astuple(model)
    strike, count = np.array([60.0, 95, 100, 130]), np.arange(90)[:, None]
    growth = np.exp(mean + std**2 / 2)
    forward = 100 * growth**count * np.exp(-intensity * maturity * (growth - 1))
    given = sv.black(forward, strike, 1, np.sqrt(sigma**2 * maturity + count * std**2))
    exact = (stats.poisson.pmf(count, intensity * maturity) * given).sum(0)
    prices = fourier(model, sv.European(strike, maturity), sv.Market(100))
    np.testing.assert_allclose(prices, exact, atol=1e-10, rtol=0)


def test_says_when_it_cannot_reach_its_accuracy():
    lattice = Merton(0.0, 2.0, -0.3, 0.0)
    with pytest.raises(ValueError, match="4 of 4 prices"):
        fourier(lattice, sv.European([60, 95, 100, 130], 1), sv.Market(100))
    with pytest.raises(ValueError, match="too far"):
        call((*INDEX, 100, 1e30, 1))


def test_refuses_a_model_without_a_characteristic_function():
    assert "log_characteristic" in sv.Fourier().refusal(Model(), sv.European(100, 1), MARKET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32():
    for parameters, days, strikes in sweep(60):
        inputs = sv.Heston(*parameters), sv.European(strikes, days / 365), sv.Market(100)
        exact = np.asarray(fourier(*inputs))
        with precision(False):
            single = np.asarray(fourier(*inputs))
        assert single.dtype == np.float32
        assert np.all(abs(single - exact) < 2e-6 * np.sqrt(100 * np.maximum(strikes, 100)))


@pytest.mark.parametrize(
    ("kappa", "xi", "rho"),
    [(2, 1.1, -0.7), (0, 0, 0), (0.004, 0.0002, 1), (0.1, 2, 0.9), (3, 0, 0)],
)
@pytest.mark.parametrize("terminal", [0, -3 + 2j])
def test_riccati_step_solves_its_equation(kappa, xi, rho, terminal):
    u = np.array([0, -1j, 0.3 - 0.5j, 12 - 0.5j, -4])

    def slope(_, state):
        d = state[: len(u)]
        return np.r_[-u * (u + 1j) / 2 - (kappa - 1j * rho * xi * u) * d + xi**2 * d * d / 2, d]

    start = np.repeat([terminal + 0j, 0], len(u))
    solved = integrate.solve_ivp(slope, (0, 1.5), start, "DOP853", rtol=1e-13, atol=1e-14)
    ours = np.concatenate(heston_step(u, 1.5, kappa, xi, rho, terminal or None))
    np.testing.assert_allclose(ours, solved.y[:, -1], rtol=1e-10, atol=1e-12)


def test_the_spot_is_a_martingale():
    assert abs(heston_exponent(jnp.array(-1j), 2.0, 0.04, 0.1, 0.04, 2.0, 0.9)) < 1e-15


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (fast.reciprocal, lambda z: 1 / z),
        (fast.complex_sqrt, mp.sqrt),
        (fast.complex_exp, mp.exp),
        (fast.complex_expm1, mp.expm1),
        (fast.complex_log1p, mp.log1p),
    ],
)
def test_complex_functions(ours, exact):
    """The error allowed is a few roundings of the result and of the argument."""
    random = np.random.default_rng(5)
    z = 10 ** random.uniform(-8, 2.5, 500) * np.exp(1j * random.uniform(-np.pi, np.pi, 500))
    with mp.workdps(40):
        value = np.array([exact(mp.mpc(x)) for x in z], complex)
        slope = np.array([mp.diff(exact, mp.mpc(x)) for x in z], complex)
    result, tangent = jax.jit(lambda z: jax.jvp(ours, (z,), (jnp.ones_like(z),)))(z)
    assert np.all(abs(result - value) < 2e-15 * (abs(value) + abs(z * slope)))
    np.testing.assert_allclose(tangent, slope, rtol=1e-12, atol=1e-15)
