import functools
import runpy
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from support import ROOT, assert_within, precision

import jaxsv as sv
from benchmarks.common import CASES
from jaxsv.dynamics import Noise
from jaxsv.random.counter import mix
from jaxsv.schemes import QE, AlmostExact, Euler, Milstein, SquaredGaussian
from jaxsv.schemes.base import SquareRootTerms
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.grid import plan_grid
from jaxsv.simulation.loop import Chunk

lecture_tables = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "lecture_tables.py")))

TRAPEZOID = AlmostExact("trapezoid")
TAYLOR = [Euler(), Euler("reflect"), Euler("full"), Milstein()]
TEXTBOOK = [*TAYLOR, QE(), AlmostExact(), TRAPEZOID]
HARD = (0.04, 0.5, 0.04, 1.0, -0.9)
SLOTS, SCRAMBLES = 16, 32


def each(schemes):
    return pytest.mark.parametrize("scheme", schemes, ids=repr)


def times_of(dt):
    return jnp.append(0.0, jnp.cumsum(dt))


@jax.jit
def _walk(scheme, terms, dt, seed):
    dynamics = scheme.square_root(terms, times_of(dt))
    layout = Layout.of(2**16, SCRAMBLES, "sobol", False, width=2**16)
    seeds = mix(3 * seed + jnp.arange(1, 4, dtype=jnp.uint32))
    chunk = Chunk(plan_grid(SLOTS, 1.0), layout, seeds, jnp.uint32(0))

    def advance(carry, constants, noise):
        state, step = dynamics.step(carry[0], constants, noise)
        growth = step.correlated - (step.variance - step.residual) / 2
        return (state, carry[1] + growth, carry[2] + step.residual), None

    start = (chunk.spread(dynamics.initial), 0.0, 0.0)
    (state, growth, residual), _ = chunk.walk(advance, start, dynamics.constants, 1)
    return dynamics.variance(state), jnp.exp(growth), residual


def walk(scheme, terms, steps, seed=0):
    """A year's last variance, conditional forward and residual variance.

    Steps of length zero fill the slots left over, so a scheme is compiled once for all tests.
    """
    per_step = (np.broadcast_to(np.asarray(term, float), SLOTS) for term in terms[1:])
    dt = (np.arange(SLOTS) < steps) / max(steps, 1)
    return jax.device_get(
        _walk(scheme, SquareRootTerms(np.float64(terms[0]), *per_step), dt, np.uint32(seed))
    )


def average(values):
    means = np.reshape(values, (-1, SCRAMBLES)).mean(axis=0, dtype=float)
    return sv.Estimate(means.mean(), means.std(ddof=1) / SCRAMBLES**0.5)


def call_price(scheme, terms, steps, seeds=1):
    """The call on a forward of 1, struck at 1."""
    _, forward, residual = np.hstack([walk(scheme, terms, steps, seed) for seed in range(seeds)])
    deviation = np.sqrt(residual + 1e-30)
    d2 = np.log(forward) / deviation - deviation / 2
    return average(forward * ndtr(d2 + deviation) - ndtr(d2))


def true_call(terms):
    return sv.price(sv.Heston(*terms), sv.European(1.0, 1.0), sv.Market(1.0)).value


def fitted_order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("scheme", "terms", "steps", "seeds"),
    [
        (Euler(), (0.3, 1.5, 0.09, 0.3, -0.7), (4, 8, 16), 1),
        (Milstein(), (0.3, 1.5, 0.09, 0.3, -0.7), (4, 8, 16), 1),
        (QE(), (0.3, 1.5, 0.09, 0.3, -0.7), (4, 8, 16), 4),
        (AlmostExact(), (0.16, 2.0, 0.09, 0.3, -0.7), (2, 4, 8), 1),
        (TRAPEZOID, (0.5, 2.0, 0.2, 0.8, -0.8), (1, 2, 4), 8),
    ],
    ids=["euler", "milstein", "qe", "left", "trapezoid"],
)
def test_weak_order(scheme, terms, steps, seeds):
    prices = [call_price(scheme, terms, n, seeds) for n in steps]
    errors = [price.value - true_call(terms) for price in prices]
    assert abs(errors[-1]) > 3 * prices[-1].stderr
    assert fitted_order(steps, errors) == pytest.approx(scheme.order, abs=0.35)


@pytest.mark.slow
def test_weak_order_of_the_default():
    """Its bias is too small to see without the mixed method's controls."""
    terms, steps = (0.16, 2.0, 0.09, 0.3, -0.7), (8, 16, 32)
    inputs = sv.Heston(*terms), sv.European(1.0, 1.0), sv.Market(1.0)
    prices = [sv.price(*inputs, sv.Mixed(2**23, n, SquaredGaussian())) for n in steps]
    errors = [price.value - true_call(terms) for price in prices]
    assert abs(errors[-1]) > 3 * prices[-1].stderr
    assert fitted_order(steps, errors) == pytest.approx(SquaredGaussian.order, abs=0.35)


@each([Euler(), Milstein()])
def test_strong_order_of_the_variance(scheme):
    @jax.jit
    def last(normals, dt):
        dynamics = scheme.square_root(SquareRootTerms(0.2, 0.5, 0.2, 0.25, 0.0), times_of(dt))

        def advance(v, tick):
            return dynamics.step(v, tick[0], Noise((tick[1],), None))[0], None

        return jax.lax.scan(advance, jnp.full(2000, 0.2), (dynamics.constants, normals))[0]

    fine = np.random.default_rng(1).normal(size=(1024, 2000))

    def in_steps(n):
        normals = np.zeros_like(fine)
        normals[:n] = fine.reshape(n, -1, 2000).sum(axis=1) * np.sqrt(n / 1024)
        return last(normals, (np.arange(1024) < n) / n)

    steps, limit = (8, 16, 32, 64), in_steps(1024)
    errors = [np.abs(in_steps(n) - limit).mean() for n in steps]
    assert fitted_order(steps, errors) == pytest.approx(scheme.strong_order, abs=0.1)


@functools.cache
def lognormal_spots(scheme, steps):
    model, market = sv.BlackScholes(0.3), sv.Market(5, rate=0.06)
    return np.asarray(sv.simulate(model, market, 1.0, 2**14, steps, scheme=scheme).spot)


@each([Euler(), Milstein()])
def test_strong_order_of_the_spot(scheme):
    steps = (4, 64)
    errors = [np.abs(lognormal_spots(scheme, n) - lognormal_spots(None, n)).mean() for n in steps]
    assert fitted_order(steps, errors) == pytest.approx(scheme.strong_order, abs=0.1)


@each([Euler(), Milstein()])
def test_the_spot_itself_takes_the_step(scheme):
    def spots(scheme, sigma):
        market = sv.Market(5, rate=0.3, dividend=0.1)
        return sv.simulate(sv.BlackScholes(sigma), market, 1.0, 2**14, 1, scheme=scheme).spot

    for sigma in (0.3, 2.0):  # the larger one takes many spots below zero
        shock = np.log(spots(None, sigma) / 5) - 0.2 + sigma**2 / 2
        growth = 1.2 + shock + isinstance(scheme, Milstein) * (shock**2 - sigma**2) / 2
        np.testing.assert_allclose(spots(scheme, sigma), 5 * np.maximum(growth, 0), atol=1e-11)


def test_the_spot_step_has_the_derivative_of_its_own_paths():
    def squares(sigma):
        model, market = sv.BlackScholes(sigma), sv.Market(1, rate=0.2)
        return sv.simulate(model, market, 1.0, 2**14, 1, scheme=Euler()).spot ** 2

    # E S² = 1.2² + σ², where the exact step would give a derivative of 0.98.
    assert_within(average(jax.jvp(squares, (0.3,), (1.0,))[1]), 0.6)


@jax.jit
def hard_step(scheme, state, dt, normal):
    dynamics = scheme.square_root(SquareRootTerms(*HARD), jnp.array([0.0, dt]))
    return dynamics.step(state, dynamics.constants, Noise((normal,), None))


@each(TAYLOR)
def test_boundaries_follow_their_formulas(scheme):
    normals, dt = np.random.default_rng(2).normal(size=(4, 500)), 0.25
    v0, kappa, theta, xi, rho = HARD
    state, v = np.full(500, v0), v0
    for z in normals:
        state, step = hard_step(scheme, state, dt, z)
        used = np.maximum(v, 0)
        np.testing.assert_allclose(step.correlated, rho * np.sqrt(used * dt) * z, atol=1e-12)
        v = v + kappa * (theta - used) * dt + xi * np.sqrt(used * dt) * z
        if isinstance(scheme, Milstein):
            v = np.maximum(v + xi**2 * dt * (z**2 - 1) / 4, 0)
        else:
            v = {"truncate": np.maximum(v, 0), "reflect": np.abs(v), "full": v}[scheme.boundary]
        np.testing.assert_allclose(state, v, atol=1e-12)


@pytest.mark.parametrize("v", [0.0, 0.01, 0.3, 2.0])
def test_qe_is_andersens_step(v):
    (_, kappa, theta, xi, rho), dt, z = HARD, 0.5, np.linspace(-5, 5, 41)
    process = sv.SquareRoot(v, kappa, theta, xi)
    mean = float(process.mean(dt))
    psi = float(process.variance(dt)) / mean**2

    def draw(z):
        if psi <= 1.5:
            b2 = 2 / psi - 1 + np.sqrt(2 / psi * (2 / psi - 1))
            return mean / (1 + b2) * (np.sqrt(b2) + z) ** 2
        positive = 2 / (psi + 1)
        return mean / positive * np.maximum(np.log(positive / ndtr(-z)), 0)

    k2, k4 = dt / 2 * (kappa * rho / xi - 0.5) + rho / xi, dt / 2 * (1 - rho**2)
    correction = np.log(quad(lambda z: np.exp((k2 + k4 / 2) * draw(z) - z**2 / 2), -9, 9)[0])
    correction -= np.log(2 * np.pi) / 2
    after, step = hard_step(QE(), np.full(41, v), dt, z)
    np.testing.assert_allclose(after, draw(z), rtol=1e-10)
    drift = k2 * draw(z) - correction - k4 / 2 * v
    np.testing.assert_allclose(step.correlated - step.variance / 2, drift, atol=1e-7)


@each([scheme for scheme in TEXTBOOK if scheme.martingale])
@pytest.mark.parametrize("terms", [HARD, (0.3, 4.0, 0.05, 0.3, -0.7), (0.04, 1.0, 0.09, 0.6, 0.4)])
def test_the_discounted_spot_is_a_martingale(scheme, terms):
    for steps in (1, 4):
        assert_within(average(walk(scheme, terms, steps)[1]), 1.0)


def test_almost_exact_is_no_martingale():
    forward = average(walk(AlmostExact(), HARD, 2)[1])
    assert not AlmostExact.martingale
    assert abs(forward.value - 1) > 6 * forward.stderr


def test_qe_stays_finite_where_its_correction_would_not_exist():
    forward = walk(QE(), (0.04, 0.5, 0.04, 3.0, 0.9), 1)[1]
    assert np.isfinite(forward).all()
    assert np.median(forward) == pytest.approx(1.0, abs=0.1)


@each([Euler("full"), QE(), TRAPEZOID])
def test_terms_may_change_from_step_to_step(scheme):
    """ξ falls to zero halfway, and from then on the variance only decays."""
    late = np.arange(SLOTS) >= 8
    terms = (0.2, np.where(late, 0.3, 0.6), np.where(late, 0.1, 0.3), np.where(late, 0, 0.3), -0.5)
    v, forward, _ = walk(scheme, terms, SLOTS)
    first = sv.SquareRoot(0.2, 0.6, 0.3, 0.3)
    assert_within(average(v), 0.1 + (first.mean(0.5) - 0.1) * np.exp(-0.15), slack=4e-4)
    assert v.var() == pytest.approx(float(first.variance(0.5)) * np.exp(-0.3), rel=0.04)
    assert_within(average(forward), 1.0)


def check_vanishing_xi(scheme, xi):
    terms = (0.09, 1.0, 0.04, xi, -0.7)
    total = 0.04 + 0.05 * (1 - np.exp(-1))
    slack = 2e-3 if scheme.order == 1 else 2e-5  # the bias of 16 steps
    assert_within(call_price(scheme, terms, SLOTS), 2 * ndtr(total**0.5 / 2) - 1, slack=slack)


def check_edges(scheme):
    v, forward, residual = walk(scheme, HARD, steps=0)
    assert np.all(v == v.dtype.type(0.04))
    assert np.all((forward == 1) & (residual == 0))
    for zeros in ([0], [1], [2], [3], [0, 2], [0, 1, 2, 3]):
        terms = np.array([0.09, 1.0, 0.06, 0.2, -0.7])
        terms[zeros] = 0
        assert np.all(walk(scheme, terms, SLOTS)[0] >= 0)
        slack = 6e-3 if scheme.order == 1 else 3e-4
        assert_within(call_price(scheme, terms, SLOTS), true_call(terms), slack=slack)


@each(TEXTBOOK)
@pytest.mark.parametrize("xi", [0.0, 1e-20, 1e-6])
def test_vanishing_xi_gives_black_scholes(scheme, xi):
    check_vanishing_xi(scheme, xi)


@each([Euler("full"), Milstein(), QE(), AlmostExact(), TRAPEZOID])
def test_zero_parameters_and_zero_steps(scheme):
    check_edges(scheme)


@each([pytest.param(Milstein(), marks=pytest.mark.slow), QE(), TRAPEZOID])
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32(scheme):
    wide = call_price(scheme, HARD, SLOTS)
    with precision(False):
        assert walk(scheme, HARD, SLOTS)[0].dtype == np.float32
        assert_within(call_price(scheme, HARD, SLOTS), wide)
        for xi in (0.0, 1e-6):
            check_vanishing_xi(scheme, xi)
        check_edges(scheme)


@each([Euler(), Milstein(), QE(), AlmostExact()])
def test_an_unsound_derivative_raises(scheme):
    model, call, market = CASES["hard"]
    method = sv.Mixed(scheme=scheme)
    with pytest.raises(ValueError, match=f"{type(scheme).__name__} scheme has no sound derivative"):
        jax.grad(lambda model: sv.price(model, call, market, method).value)(model)


@each([TRAPEZOID, pytest.param(QE(), marks=pytest.mark.slow)])
def test_delta_needs_no_derivative_of_the_scheme(scheme):
    model, call, _ = CASES["hard"]

    def price(spot, method=None):
        return sv.price(model, call, sv.Market(spot, 0.1), method).value

    delta = jax.jit(jax.grad(price))(100.0, sv.MonteCarlo(2**16, 16, scheme, "pseudo"))
    np.testing.assert_allclose(delta, (price(100.01) - price(99.99)) / 0.02, atol=0.006)


def test_schemes_that_do_not_fit_are_refused():
    inputs = sv.BlackScholes(0.3), sv.European(5, 1.0), sv.Market(5)
    with pytest.raises(ValueError, match="QE is no scheme for BlackScholes"):
        sv.price(*inputs, sv.MonteCarlo(scheme=QE()))
    with pytest.raises(ValueError, match="Mixed cannot price"):
        sv.price(*inputs, sv.Mixed(scheme=Euler()))
    with pytest.raises(ValueError, match=r"Euler\.boundary must be one of"):
        Euler("absorb")


@each([Euler(), Milstein()])
def test_the_lectures_first_table(scheme):
    prices = lecture_tables.black_scholes_prices(scheme, paths=(100, 10_000))
    for (estimates, exact), printed in zip(prices.values(), (0.7359, 2.4483), strict=True):
        assert exact == pytest.approx(printed, abs=5e-5)
        for estimate in estimates:
            assert_within(estimate, printed)


# Errors at a strike of 100 by an independent program, with standard errors of about 0.01.
MEASURED = {
    "Euler": (0.92, 2.50, 2.41, 2.11, 1.78, 1.50, 1.26),
    "almost exact": (-1.70, -0.82, -0.38, -0.17, -0.09, -0.05, -0.01),
    "with trapezoid": (-0.49, -0.13, -0.03, -0.01),
}


@pytest.mark.parametrize(
    ("name", "steps", "measured"),
    [
        pytest.param(name, steps, error, marks=[] if steps == 2 else pytest.mark.slow)
        for name, errors in MEASURED.items()
        for steps, error in zip(lecture_tables.STEPS, errors, strict=False)
    ],
)
def test_the_lectures_second_table(name, steps, measured):
    errors = lecture_tables.heston_errors(lecture_tables.HESTON_SCHEMES[name], steps)
    assert_within(sv.Estimate(errors.value[0], errors.stderr[0]), sv.Estimate(measured, 0.01))
