"""MixedPDE and TerminalPayoff against closed forms, published values and other methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from heston_pde import knock_out
from support import assert_within, exhaustive_but, precision, references

import jaxsv as sv
from jaxsv.methods.mixed_pde import splines
from jaxsv.methods.mixed_pde.kernel import Gaussian, Wall, by_quadrature, by_three_points

HESTON = sv.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
SMALL = sv.MixedPDE(paths=1024, steps=24)
SPOTS = np.linspace(70.0, 130.0, 61)
CURVE = sv.Market(SPOTS, 0.05, 0.01)
PAPER_PUT = sv.Barrier(90, 0.5, "put", lower=70)


def gap_call(spot, strike, cash):
    return jnp.where(spot > strike, spot - strike + cash, 0.0)


def gap_calls(strike=100.0, cash=0.0, maturity=1.0, **barriers):
    parameters = {"strike": strike, "cash": cash}
    return sv.TerminalPayoff(gap_call, maturity, parameters=parameters, **barriers)


@jax.jit
def curves(model, contract, method):
    """The price, delta and gamma at each of SPOTS."""

    def price(spot):
        return sv.price(model, contract, sv.Market(spot, 0.05, 0.01), method).value

    def with_slope(spot):
        return jax.jvp(price, (spot,), (jnp.ones_like(spot),))

    (value, delta), (_, gamma) = jax.jvp(with_slope, (SPOTS,), (np.ones_like(SPOTS),))
    return value, delta, gamma


@pytest.mark.slow
@pytest.mark.parametrize("entry", references({"Heston", "BlackScholes"}, {"Barrier"}))
def test_reference_prices_with_default_settings(entry):
    estimate = sv.price(*entry.inputs, sv.MixedPDE())
    assert_within(estimate, entry.value, slack=entry.tolerance)
    assert estimate.stderr < 2e-4 * entry.market.spot


@pytest.mark.slow
def test_an_up_and_out_call_matches_finite_differences_in_two_dimensions():
    inputs = sv.Heston(0.04, 2.5, 0.04, 0.66, -0.8), sv.Barrier(100, 1, upper=135)
    market = sv.Market(100, 0.05)
    coarse, fine = (knock_out(*inputs, market, cells) for cells in (50, 100))
    solved = sv.price(*inputs, market, sv.MixedPDE(2**14, 128, grid=96))
    assert_within(solved, fine, slack=abs(fine - coarse))


BRIDGE_TABLE = {
    25: {"none": (0.651, 0.842), "shift": (0.441, 0.428), "exact": (0.5896, 0.5896)},
    100: {"none": (0.622, 0.718), "shift": (0.514, 0.514), "exact": (0.5896, 0.5896)},
    300: {"none": (0.609, 0.663), "shift": (0.546, 0.548), "exact": (0.5896, 0.5896)},
}


@pytest.mark.slow
@pytest.mark.parametrize("bridge", ["none", "shift", "exact"])
@pytest.mark.parametrize("steps", exhaustive_but(BRIDGE_TABLE, 25, 100))
def test_the_three_bridges_at_constant_volatility(steps, bridge):
    method = sv.MixedPDE(paths=4096, steps=steps, bridge=bridge)
    for rho, expected in zip((0.5, 0.9), BRIDGE_TABLE[steps][bridge], strict=True):
        estimate = sv.price(
            sv.Heston(0.36, 5, 0.36, 0, rho), PAPER_PUT, sv.Market(100, 0.05), method
        )
        assert_within(estimate, expected, slack=1.5e-3)  # the table is itself a unit off


@pytest.mark.parametrize("sigma", [0.6, 0.2, 0.02, 0.002])
@pytest.mark.parametrize("maturity", [1.0, 1 / 365])
def test_price_delta_and_gamma_follow_the_closed_form_on_both_sides_of_the_barrier(sigma, maturity):
    inputs = sv.BlackScholes(sigma), sv.Barrier(95.3, maturity, upper=120.4, rebate=2.0)
    solved, exact = curves(*inputs, sv.MixedPDE()), curves(*inputs, sv.ClosedForm())
    # Each derivative at a kink is larger by one over the deviation of the spot.
    deviation = 100 * sigma * np.sqrt(maturity)
    tolerances = (1e-3, 2e-3 / deviation, 5e-3 / deviation**2)
    for ours, theirs, tolerance in zip(solved, exact, tolerances, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=tolerance)


@pytest.mark.slow
def test_gradients_in_every_input_follow_the_closed_form():
    contract = sv.Barrier(101.3, 0.7, "put", lower=82.1, knock="in", rebate=1.5)
    inputs = sv.BlackScholes(0.3), contract, sv.Market(100, 0.04, 0.01)
    solved, exact = (
        jax.jit(jax.grad(lambda inputs, m=method: sv.price(*inputs, m).value))(inputs)
        for method in (sv.MixedPDE(), sv.ClosedForm())
    )
    np.testing.assert_allclose(jax.tree.leaves(solved), jax.tree.leaves(exact), rtol=5e-4)


@pytest.mark.slow
def test_gradients_under_heston_match_differences_on_the_same_paths():
    def price(x):
        contract = sv.Barrier(x[5], x[6], lower=x[7], upper=x[8], rebate=1.0)
        return sv.price(sv.Heston(*x[:5]), contract, sv.Market(x[9], x[10]), SMALL).value

    x = np.array([0.06, 3.0, 0.05, 0.5, -0.4, 95.0, 0.5, 80.0, 125.0, 100.0, 0.02])
    value = jax.jit(price)
    differences = [(value(x + h) - value(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    np.testing.assert_allclose(jax.jit(jax.grad(price))(x), differences, rtol=1e-3, atol=3e-4)


@pytest.mark.slow
def test_the_error_falls_faster_than_the_square_of_the_grid():
    inputs = sv.BlackScholes(0.3), sv.Barrier(97.3, 1.0, upper=141.7), CURVE
    exact = sv.price(*inputs, sv.ClosedForm()).value
    coarse, middle, fine = (
        np.abs(sv.price(*inputs, sv.MixedPDE(grid=n)).value - exact).max() for n in (10, 20, 40)
    )
    assert coarse > 4 * middle > 16 * fine


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [HESTON, sv.Heston(0.04, 0.5, 0.04, 1.0, -0.9), sv.Heston(1e-4, 1.0, 1e-4, 0.01, -0.5)],
    ids=["index", "hard", "quiet"],
)
def test_a_payoff_with_a_kink_and_a_jump_matches_fourier(model):
    strike, cash, maturity = np.array([[93.0], [104.0]]), np.array([[0.0], [5.0]]), [[1.0], [0.25]]
    market = sv.Market(SPOTS[10::10], 0.05, 0.01)
    solved = sv.price(model, gap_calls(strike, cash, maturity), market, sv.MixedPDE(1024))
    call, digital = (
        sv.price(model, kind(strike, maturity), market, sv.Fourier()).value
        for kind in (sv.European, sv.Digital)
    )
    assert_within(solved, call + cash * digital, slack=3e-3)


@pytest.mark.slow
def test_in_and_out_add_up_to_the_vanilla_and_match_monte_carlo_on_fixings():
    terms = {"lower": 85.0, "upper": 120.0, "fixings": [0.0, 0.2, 0.4, 0.75], "rebate": 1.5}
    market = sv.Market([80.0, 86.0, 100.0, 119.0], 0.0)
    out, knock_in = (sv.Barrier(100, 1.0, "put", knock=knock, **terms) for knock in ("out", "in"))
    solved = [sv.price(HESTON, contract, market, SMALL) for contract in (out, knock_in)]
    assert_within(solved[0], sv.price(HESTON, out, market, sv.MonteCarlo(2**17, 24)))
    vanilla = sv.price(HESTON, sv.European(100, 1.0, "put"), market, sv.Fourier()).value
    # Without interest, exactly one of the two pays the rebate.
    assert_within(solved[1], vanilla + 1.5 - solved[0].value, errors=4, slack=4 * solved[0].stderr)
    assert solved[0].value[0] == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-1.0, -0.999, 1.0])
@pytest.mark.parametrize("variance", [0.04, 1e-4, 1e-8])
def test_curves_stay_monotone_in_pure_transport(variance, rho):
    model = sv.Heston(variance, 2.0, variance, 2 * variance**0.5, rho)
    value, delta, _ = curves(model, sv.Barrier(100, 1.0, lower=85.5), sv.MixedPDE(1024))
    assert value.min() >= 0
    assert np.diff(value).min() > -1e-3
    assert delta.min() > -2e-3
    forward = 130 * np.exp(-0.01) - 100 * np.exp(-0.05)
    assert value[-1] == pytest.approx(forward, abs=1e-3 + 50 * variance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        sv.Multiscale(-1.0, -1.0, 20.0, 0.1, -0.8, -0.8, 0.5, 0.8, -0.2, -0.2, 0.0),
        sv.Bates(0.04, 2.0, 0.05, 0.5, -0.6, 0.7, -0.1, 0.12),
    ],
    ids=["multiscale", "bates"],
)
def test_other_models_match_plain_monte_carlo(model):
    inputs = model, sv.Barrier(100, 1.0, "put", lower=80, rebate=1.0), sv.Market(100, 0.05)
    solved = sv.price(*inputs, sv.MixedPDE(2048, 64))
    assert_within(solved, sv.price(*inputs, sv.MonteCarlo(2**15, 256)))


@pytest.mark.slow
def test_a_terminal_payoff_with_barriers_is_the_barrier_option_under_both_methods():
    terms = {"maturity": 0.5, "lower": 95.0, "knock": "in", "rebate": 3.0}
    model, market = sv.BlackScholes(0.25), sv.Market([90.0, 100.0], 0.08, 0.04)
    exact = sv.price(model, sv.Barrier(90, **terms), market, sv.ClosedForm())
    for method in (sv.MixedPDE(steps=1), sv.MonteCarlo(steps=4)):
        assert_within(sv.price(model, gap_calls(90, **terms), market, method), exact, slack=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32_and_expiry_today():
    inputs = HESTON, sv.Barrier(100, [[0.0], [1.0]], lower=80, upper=125, rebate=1.0), CURVE
    double = sv.price(*inputs, SMALL).value
    with precision(False):
        single = sv.price(*inputs, SMALL).value
    np.testing.assert_allclose(single, double, atol=5e-3)
    payoff = np.where((SPOTS > 80) & (SPOTS < 125), np.maximum(SPOTS - 100, 0), 1.0)
    np.testing.assert_allclose(double[0], payoff, atol=1e-9)


@pytest.mark.parametrize("bridge", [None, 0.01, 0.025])
def test_three_points_have_the_moments_of_the_killed_gaussian(bridge):
    start = jnp.linspace(0.01, 0.5, 12)[None]
    step = Gaussian(-start, *(jnp.full((1, 1), x) for x in (0.03, 0.01, 0.025)))
    walls = [Wall(0.0, -1, bridge)]

    @jax.jit
    def moments(power):
        terms = (lambda x: x**power, step, walls)
        return by_three_points(*terms), by_quadrature(*terms, 96)

    for power in range(5):
        np.testing.assert_allclose(*moments(power), atol=1e-8)


def test_splines_reproduce_quintics():
    quintic, places = np.poly1d([0.01, -0.2, 1.0, 0.5, -3.0, 2.0]), np.linspace(0, 11, 23)

    @jax.jit
    def values():
        at_nodes = jnp.asarray(quintic(np.arange(12.0)))[:, None]
        through = splines.interpolate(at_nodes, splines.interpolation(12))
        nearest = splines.project(jnp.polyval(quintic.coeffs, splines.sample_places(12)))[None]
        return [splines.evaluate(spline, places[:, None])[:, 0] for spline in (through, nearest)]

    np.testing.assert_allclose(values(), [quintic(places)] * 2, atol=1e-8)


def price_with(contract, method=SMALL):
    return sv.price(HESTON, contract, sv.Market(100), method).value


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: sv.MixedPDE(grid=4), "MixedPDE.grid must be .* at least 8, got 4"),
        (lambda: sv.MixedPDE(bridge="full"), "MixedPDE.bridge must be one of"),
        (lambda: price_with(sv.Asian(100, 1.0)), "not Asian. Use MonteCarlo"),
        (lambda: sv.TerminalPayoff(100, 1.0), "function must be a function, got 100"),
        (lambda: sv.TerminalPayoff(lambda s: s - np.ones(2), 1.0), "must return one number"),
        (lambda: gap_calls(knock="in"), "needs a lower or upper barrier"),
        (lambda: gap_calls(rebate=1.0), "a rebate needs"),
        (lambda: gap_calls(lower=120, upper=80), "lower must be below upper"),
        (lambda: gap_calls(strike=np.nan), "parameters must be finite"),
        (lambda: jax.grad(lambda k: sv.TerminalPayoff(lambda s: s - k, 1))(1.0), "closes over"),
        (lambda: jax.grad(lambda k: price_with(gap_calls(k)))(100.0), "pass smooth=True"),
        (
            lambda: jax.grad(lambda t: price_with(gap_calls(maturity=t), sv.MonteCarlo()))(1.0),
            "use MixedPDE",
        ),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises(ValueError, match=message):
        action()
