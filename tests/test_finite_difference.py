"""The solver on contracts without exercise: every model, barriers, greeks, and JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from model_zoo import MODELS
from scipy.linalg import solve_banded
from support import exhaustive_but, precision, references

import jaxsv as sv
from jaxsv.methods.finite_difference.linear import Tridiagonal, inverse

GRID = sv.FiniteDifference()
HESTON, FLAT = MODELS["heston"], sv.BlackScholes(0.25)
MARKET = sv.Market(100.0, 0.03, 0.01)
STRIKES = np.array([70.0, 90.0, 100.0, 110.0, 140.0])


def assert_solved(estimate, expected, most=2e-3, doubt=1e-9):
    """Within three of its own errors, which are themselves small."""
    doubt += getattr(expected, "error", 0.0)
    gap = np.abs(estimate.value - getattr(expected, "value", expected))
    assert np.all(gap <= 3 * (estimate.error + doubt)), f"{estimate}, not {expected}"
    assert np.all(estimate.error < most), estimate
    assert not np.any(estimate.stderr)


class UsersHeston(sv.Diffusion):
    v0: float = sv.parameter(0.0)
    kappa: float = sv.parameter(0.0)
    theta: float = sv.parameter(0.0)
    xi: float = sv.parameter(0.0)
    rho: float = sv.parameter(-1.0, 1.0)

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


class UsersSchobelZhu(UsersHeston):
    """`v0` is the vol, which changes sign."""

    def diffusion(self, vol):
        return self.xi

    def variance(self, vol):
        return vol**2

    def spot_correlation(self, vol):
        return self.rho * jnp.sign(vol)


def test_the_linear_solvers_and_their_transposes_agree_with_scipy():
    rng = np.random.default_rng(0)
    below, above, right = rng.uniform(-1, 1, (3, 9, 1))
    matrix = Tridiagonal(below, np.full((9, 1), 2.5), above)
    banded = np.hstack([np.roll(above, 1), matrix.diagonal, np.roll(below, -1)]).T

    def solve(x):
        return matrix.solver(jnp.uint32(9))(x[:, None])[:, 0]

    whole = solve_banded((1, 1), banded, np.eye(9))
    np.testing.assert_allclose(jax.jit(solve)(right[:, 0]), whole @ right[:, 0])
    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(right[:, 0]), whole, atol=1e-14)
    np.testing.assert_allclose(inverse(whole), np.linalg.inv(whole), atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "black-scholes",
        "heston",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("bates", "piecewise-heston", "schobel-zhu")
        ),
    ],
)
def test_europeans_agree_with_fourier(name):
    options = sv.European(STRIKES, [[0.02], [0.5], [3.0]], ["put", "put", "call", "put", "call"])
    inputs = (MODELS[name], options, MARKET)
    assert_solved(sv.price(*inputs, GRID), sv.price(*inputs, sv.Fourier()), most=4e-3)


@pytest.mark.parametrize(
    "parameters",
    [
        (0.04, 0.5, 0.04, 1.0, -0.9),
        (0.04, 2.0, 0.05, 0.6, -1.0),
        (0.04, 2.0, 0.05, 0.6, 0.999),
        (0.191, 15.56, 0.0746, 3.295, -0.512),
        (0.09, 0.1, 0.09, 1.0, 0.7),
        (0.0, 2.0, 0.05, 0.6, -0.7),
        (0.2, 3.0, 0.02, 0.0, 0.0),
        (0.04, 0.0, 0.0, 0.3, -0.5),
    ],
)
def test_the_error_holds_at_the_edges_of_hestons_domain(parameters):
    inputs = (sv.Heston(*parameters), sv.European(STRIKES, [[1.0], [10.0]]), MARKET)
    assert_solved(sv.price(*inputs, GRID), sv.price(*inputs, sv.Fourier()), most=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("entry", references(["ThreeHalves"], ["European"]))
def test_the_three_halves_model_gives_the_published_prices(entry):
    assert_solved(sv.price(*entry.inputs), entry.value, most=0.02, doubt=entry.tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_three_halves_variance_with_a_heavy_tail_and_its_fit():
    """The values are from the model's characteristic function, inverted in mpmath."""
    puts, market = sv.European([80, 120], 1.0, "put"), sv.Market(100, 0.03)
    estimate = sv.price(sv.ThreeHalves(0.04, 1, 0.04, 8, 0.5), puts, market)
    assert_solved(estimate, np.array([0.2706, 18.952]), most=0.02, doubt=5e-4)
    surface = sv.Surface.from_vols([90, 100, 110], [[0.5], [1.0]], 0.2, market)
    with pytest.raises(ValueError, match="use Fourier or Mixed"):
        sv.calibrate(sv.ThreeHalves, surface, GRID)
    assert isinstance(sv.calibrate(sv.ThreeHalves, surface, max_iterations=1).method, sv.Mixed)


def call_payoff(spot):
    return jnp.maximum(spot - 100, 0.0)


@pytest.mark.slow
def test_a_users_payoff_has_the_closed_forms_derivative_in_its_barrier():
    def slope(make):
        return float(jax.jacfwd(lambda lower: sv.price(FLAT, make(lower), MARKET).value)(90.0))

    own = slope(lambda lower: sv.TerminalPayoff(call_payoff, 1.0, lower=lower))
    assert own == pytest.approx(slope(lambda lower: sv.Barrier(100, 1.0, lower=lower)), rel=1e-3)


def test_very_many_jumps_are_left_to_simulation():
    model = sv.Bates(0.04, 2, 0.04, 0.3, -0.7, 300, 0, 0.01)
    with pytest.raises(ValueError, match=r"maturity is 300, .* Use MonteCarlo"):
        sv.price(model, sv.Barrier(100, 1, lower=80), MARKET, GRID)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "built_in"), [(UsersHeston, sv.Heston), (UsersSchobelZhu, sv.SchobelZhu)]
)
def test_a_users_diffusion_finds_its_own_mesh(own, built_in):
    puts = sv.European(STRIKES, [[0.05], [2.0]], "put")
    for parameters in [
        (0.2, 2, 0.22, 0.25, -0.6),
        (0.02, 12, 0.1, 1.1, -0.7),
        (0, 1, 0.1, 0.1, 0),
        (0.09, 1, 0.04, 1, -0.7),
        (0.02, 1, 0, 0.3, 0),
    ]:
        exact = sv.price(built_in(*parameters), puts, MARKET, sv.Fourier())
        assert_solved(sv.price(own(*parameters), puts, MARKET), exact, most=0.02)


class GaussianVariance(UsersHeston):
    def diffusion(self, v):
        return self.xi


@pytest.mark.slow
def test_a_variance_that_turns_negative_within_reach_is_an_error():
    call = sv.European(100, 1.0)
    calm = sv.price(GaussianVariance(0.04, 1, 0.04, 1e-4, 0), call, MARKET)
    assert_solved(calm, sv.price(sv.BlackScholes(0.2), call, MARKET), doubt=1e-5)
    with pytest.raises(ValueError, match="leaves its domain"):
        sv.price(GaussianVariance(0.04, 1, 0.04, 0.1, 0), call, MARKET)


@pytest.mark.slow
def test_a_lognormal_vol_agrees_with_the_mixed_method():
    for nu, most in [(0.7, 4e-3), (1.5, 0.1)]:
        inputs = (MODELS["sabr"].with_numbers(nu=nu), sv.European(STRIKES, 2.0, "put"), MARKET)
        assert_solved(sv.price(*inputs), sv.price(*inputs, sv.Mixed(paths=2**15)), most=most)


@pytest.mark.parametrize("entry", references(["Heston"], ["Barrier"]))
def test_heston_barriers_give_the_reference_prices_by_default(entry):
    estimate = sv.price(*entry.inputs)
    assert estimate.paths is None
    assert abs(estimate.value - entry.value) < entry.tolerance + 2 * estimate.error < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("side", [{"lower": [[80.0], [99.5]]}, {"upper": [[125.0], [100.5]]}])
def test_barriers_with_rebates_agree_with_the_closed_form_at_every_spot(side, knock):
    kinds, market = [[["call"]], [["put"]]], sv.Market([75.0, 90.0, 100.0, 130.0], 0.05, 0.02)
    inputs = (FLAT, sv.Barrier(100.0, 0.7, kinds, knock=knock, rebate=1.5, **side), market)
    assert_solved(sv.price(*inputs, GRID), sv.price(*inputs, sv.ClosedForm()), most=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "barrier"),
    [
        (HESTON, sv.Barrier(100, 1, lower=88, upper=125, rebate=1, fixings=np.arange(1, 13) / 12)),
        (MODELS["bates"], sv.Barrier(100, 1, "put", lower=85, knock="in", rebate=2)),
    ],
)
def test_fixings_and_jumps_across_a_barrier_agree_with_simulation(model, barrier):
    market = sv.Market(100.0, sv.Curve([0.3, 1.0], [0.01, 0.05]), 0.01)
    simulated = sv.price(model, barrier, market, sv.MonteCarlo(paths=2**18))
    assert_solved(sv.price(model, barrier, market), simulated, most=0.01)


def stepped(spot, strike):
    return jnp.where(spot > strike, 2.0, 0.0) + jnp.log(spot)


@pytest.mark.slow
def test_digitals_and_a_users_payoff_with_a_jump_agree_with_fourier():
    digitals = sv.Digital(STRIKES, 1.0, cash=2.0)
    exact = sv.price(HESTON, digitals, MARKET, sv.Fourier()).value
    assert_solved(sv.price(HESTON, digitals, MARKET, GRID), exact, most=5e-4)
    mean_log = np.log(MARKET.forward(1.0)) - HESTON.pace().mean_variance(1.0) / 2
    own = sv.price(HESTON, sv.TerminalPayoff(stepped, 1.0, parameters={"strike": STRIKES}), MARKET)
    assert_solved(own, exact + MARKET.discount(1.0) * mean_log, doubt=2e-5)


def power(spot, exponent):
    return (spot / 100) ** exponent


@pytest.mark.slow
def test_the_error_of_a_steep_payoff_counts_the_end_of_the_grid():
    model, exponents = sv.Heston(0.04, 1.0, 0.04, 0.6, 0.3), np.array([0.5, 2.0, 3.0, -1.0])
    moments = np.exp(model.log_characteristic(-1j * exponents, 1.0).real)
    exact = MARKET.discount(1.0) * power(MARKET.forward(1.0), exponents) * moments
    claim = sv.TerminalPayoff(power, 1.0, parameters={"exponent": exponents})
    assert_solved(sv.price(model, claim, MARKET), exact, most=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", exhaustive_but(["heston", "bates", "schobel-zhu", "piecewise-heston"], "heston")
)
def test_every_greek_agrees_with_fouriers(name):
    market = sv.Market(100.0, sv.Curve([0.2, 1.0], [0.02, 0.04]), 0.01)
    inputs = (MODELS[name], sv.European(STRIKES, 0.5, "put"), market)
    ours, exact = sv.greeks(*inputs, GRID), sv.greeks(*inputs, sv.Fourier())
    is_leaf = lambda x: isinstance(x, sv.Estimate)  # noqa: E731
    for own, truth in zip(*(jax.tree.leaves(x, is_leaf) for x in (ours, exact)), strict=True):
        size = np.abs(truth.value).max()
        assert_solved(own, truth.value, most=0.03 * size, doubt=2e-5 * size)


@pytest.mark.slow
def test_a_barriers_gradient_in_its_own_terms_agrees_with_the_closed_form():
    def value(inputs, method):
        return sv.price(*inputs, method).value.sum()

    barrier = sv.Barrier(100.0, [0.4, 0.9], "put", upper=115.0, rebate=1.0)
    inputs = (FLAT, barrier, sv.Market([[100.0], [114.0]], 0.05, 0.02))
    gradient = jax.jit(jax.grad(value))
    ours, exact = (jax.tree.leaves(gradient(inputs, m)) for m in (GRID, sv.ClosedForm()))
    for own, truth in zip(ours, exact, strict=True):
        np.testing.assert_allclose(own, truth, rtol=2e-4)


@pytest.mark.slow
def test_jit_and_vmap_give_the_direct_price_and_nan_for_bad_input():
    barrier = sv.Barrier([95.0, 105.0], 1.0, lower=85.0, fixings=[0.0, 0.3, 0.7])
    market = sv.Market([[84.0], [100.0]], 0.03, cash_dividends=sv.Dividends([0.3], [2.0]))

    @jax.jit
    def prices(sigmas, barrier, market):
        return jax.vmap(lambda x: sv.price(FLAT.with_numbers(sigma=x), barrier, market))(sigmas)

    mapped, direct = (
        prices(np.array([0.25, -1.0]), barrier, market),
        sv.price(FLAT, barrier, market),
    )
    np.testing.assert_allclose(mapped.value[0], direct.value, atol=1e-10)
    np.testing.assert_allclose(mapped.bias[0], direct.bias, atol=1e-10)
    assert np.isnan(mapped.value[1]).all()
    assert not direct.value[0].any()


@pytest.mark.slow
def test_a_tolerance_is_met_or_refused():
    inputs = (FLAT, sv.European(STRIKES, 1.0), MARKET)
    exact = sv.price(*inputs)
    for tolerance in (0.05, 2e-5):
        assert_solved(sv.price(*inputs, sv.FiniteDifference(tolerance)), exact, most=tolerance)
    with pytest.raises(ValueError, match="cannot reach a tolerance of 1e-15"):
        sv.price(*inputs, sv.FiniteDifference(1e-15))
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda model: sv.price(model, *inputs[1:], sv.FiniteDifference(0.01)))(FLAT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32_gives_four_figures():
    inputs = (HESTON, sv.American(STRIKES, 1.0, "put"), MARKET)
    with precision(False):
        single = sv.price(*inputs).value
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, sv.price(*inputs).value, atol=2e-3)


def test_zero_maturity_zero_strike_and_zero_vol():
    options = sv.European([0.0, 90.0, 100.0], [[0.0], [1.0]])
    for model in (FLAT, sv.BlackScholes(0.0)):
        assert_solved(sv.price(model, options, MARKET, GRID), sv.price(model, options, MARKET))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": 8}, "cells of FiniteDifference.grid must be a whole number of at least 32"),
        ({"grid": (64, 3)}, "nodes of FiniteDifference.grid"),
        ({"grid": 10**6}, "at most"),
        ({"steps": 10**9}, "at most"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": 0.1, "grid": 64}, "not both"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        sv.FiniteDifference(**settings)


@pytest.mark.parametrize(
    ("name", "contract", "message"),
    [
        ("heston", sv.Asian(100, 1), "depends on the path. Use MonteCarlo"),
        ("rough-bergomi", sv.European(100, 1), "no equation in one factor. Use Mixed"),
        ("double-heston", sv.American(100, 1), "the model has 2. Use LongstaffSchwartz"),
    ],
)
def test_a_refusal_names_a_method_that_can(name, contract, message):
    with pytest.raises(ValueError, match=message):
        sv.price(MODELS[name], contract, MARKET, GRID)
