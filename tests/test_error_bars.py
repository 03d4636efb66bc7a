"""At default settings a simulated number is right within its error, which is no wider than that."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from model_zoo import MODELS, Sabr
from scipy.integrate import quad

import jaxsv as sv
from jaxsv.simulation.grid import plan_grid
from jaxsv.simulation.spacing import Spacing

INDEX = sv.Heston(0.025, 2.2, 0.045, 1.0, -0.7)
FAST = sv.Heston(0.15, 14.0, 0.07, 3.0, -0.55)
STUCK = sv.Heston(0.05, 0.4, 0.05, 1.0, -0.85)
HEAVY = sv.Heston(0.08, 0.15, 0.1, 0.9, 0.65)
MARKET = sv.Market(100, 0.025)
slow = pytest.mark.slow


def assert_covers(estimate, truth, widest):
    assert np.all(abs(estimate.value - truth) < 3 * estimate.error), (estimate, truth)
    assert np.all(estimate.error < widest), estimate


def exact(model, contract, market=MARKET):
    return sv.price(model, contract, market).value


def test_the_error_combines_both_and_says_what_is_unknown():
    call = sv.European(100, 1.0)
    chosen, given = (sv.price(INDEX, call, MARKET, sv.Mixed(steps=n)) for n in (None, 8))
    assert chosen.bias > 0
    assert chosen.error == pytest.approx(np.hypot(chosen.stderr, chosen.bias))
    assert f"error={chosen.error}" in repr(chosen)
    assert (given.bias, given.error) == (None, given.stderr)
    assert "bias=unknown" in repr(given)
    formula = sv.price(INDEX, call, MARKET)
    assert (formula.bias, formula.error) == (0, 0)


def test_default_steps_follow_the_problem():
    def steps(model, contract):
        return sv.MonteCarlo().sizes(model, contract, MARKET)["chosen_steps"]

    year, decade = sv.European(100, 1.0), sv.European(100, 10.0)
    assert steps(INDEX, year) == sv.Heston.default_steps
    assert steps(INDEX, decade) > steps(INDEX, year) < steps(FAST, year)
    assert steps(INDEX.with_numbers(kappa=60.0), year) > steps(INDEX, year)
    monthly, yearly = (sv.PathPayoff(jnp.sum, np.arange(1, n + 1) / n) for n in (12, 1))
    assert steps(FAST, monthly) > steps(FAST, yearly)
    assert steps(Sabr(0.2, 2.0, -0.5), decade) > steps(Sabr(0.2, 0.2, -0.5), decade)
    assert steps(FAST, sv.European(100, 1e4)) <= 1024


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("dates", [[0.3], np.arange(1, 200) / 200, [0.97, 0.98, 0.99]])
def test_the_fine_grid_divides_every_step_of_the_coarse_one(dates, graded):
    spacing, dates = Spacing((64, 1024), 0, graded, "fine"), np.asarray(dates)
    fine, coarse = (plan_grid(x, 1.0, dates).times(1.0, dates) for x in (spacing, spacing.coarse()))
    factor = (len(fine) - 1) // (len(coarse) - 1)
    assert factor == (2 if len(dates) > 64 else 4)
    np.testing.assert_allclose(fine[::factor], coarse, atol=1e-14)


def test_graded_steps_are_even_in_the_root_of_time():
    times = plan_grid(Spacing.given(8, graded=True), 4.0).times(4.0)
    np.testing.assert_allclose(np.sqrt(times), np.linspace(0, 2, 9), atol=1e-14)


@pytest.mark.parametrize(
    ("model", "maturity"), [(STUCK, 25.0), (STUCK, 4.0), (FAST, 20.0), (HEAVY, 12.0)]
)
def test_long_puts_by_the_mixed_method(model, maturity):
    put = sv.European(105, maturity, "put")
    assert_covers(sv.price(model, put, MARKET, sv.Mixed()), exact(model, put), 0.04)


def test_a_bias_that_outweighs_the_noise_is_measured():
    digitals = sv.Digital(np.linspace(98, 108, 16), 1.0)
    estimate = sv.price(STUCK, digitals, MARKET, sv.Mixed())
    miss = abs(estimate.value - exact(STUCK, digitals))
    assert np.median(miss / estimate.stderr) > 3
    assert np.mean(miss < 2 * estimate.error) > 0.85
    assert np.max(miss / estimate.error) < 5
    assert np.median(estimate.bias) < 4 * np.median(miss)


def test_eulers_slow_bias_is_measured():
    call = sv.European(100, 1.0)
    estimate = sv.price(STUCK, call, MARKET, sv.MonteCarlo(scheme=sv.schemes.Euler("truncate")))
    miss = abs(estimate.value - exact(STUCK, call))
    assert miss > 10 * estimate.stderr
    assert miss / 2 < estimate.bias < 3 * miss


@slow
def test_greeks_carry_their_bias():
    call = sv.European(100, 6.0)
    risk, truth = (
        sv.greeks(STUCK, call, MARKET, sv.Mixed(), order=1),
        sv.greeks(STUCK, call, MARKET),
    )
    for name, estimate in risk.parameters.items():
        value = truth.parameters[name].value
        assert estimate.bias > 0
        assert_covers(estimate, value, 0.1 * abs(value))
    assert sv.greeks(STUCK, call, MARKET, sv.Mixed(tolerance=0.02), order=1).delta.bias > 0


def test_simulated_spots_keep_their_forward_for_decades():
    spots = sv.simulate(STUCK, sv.Market(100), [25.0], paths=2**17).spot
    assert abs(spots.mean() - 100) < 3 * spots.std() / len(spots) ** 0.5 < 0.8


def test_a_rebate_beside_the_spot_is_discounted_from_its_touch():
    model, market = sv.BlackScholes(0.25), sv.Market(50, 0.35, 0.02)
    put = sv.Barrier(25, 6.0, "put", lower=49.7, rebate=1.0)
    assert_covers(sv.price(model, put, market, sv.MonteCarlo()), exact(model, put, market), 3e-3)


@slow
def test_the_mesh_is_part_of_the_bias():
    """One path and a constant volatility leave the mesh as the only error."""
    model, call = sv.BlackScholes(0.25), sv.Barrier(100, 1.0, upper=130)
    rough, fine = (sv.price(model, call, MARKET, sv.MixedPDE(grid=n)) for n in (12, None))
    truth = exact(model, call)
    assert abs(rough.value - truth) > 1e-4
    assert_covers(rough, truth, 0.5)
    assert_covers(fine, truth, 1e-4)
    assert sv.price(model, call, MARKET, sv.MixedPDE(steps=64)).bias > 0


@pytest.mark.parametrize(
    "method", [sv.MonteCarlo(), sv.MonteCarlo(steps=128), sv.Mixed()], ids=repr
)
def test_calls_in_a_heavy_tail_come_from_their_puts(method):
    calls = sv.European([80, 130, 200], [[0.5], [12.0]])
    estimate, truth = sv.price(HEAVY, calls, MARKET, method), exact(HEAVY, calls)
    assert np.all(abs(estimate.value - truth) < 3.5 * estimate.error + 1e-6)
    assert estimate.error.max() < 0.02 * truth[1, 2]


@slow
def test_jumps_on_a_heavy_tail_by_the_mixed_method():
    model = sv.Bates(0.08, 0.15, 0.1, 0.9, 0.65, 0.5, -0.08, 0.15)
    call = sv.European(110, 12.0)
    assert_covers(sv.price(model, call, MARKET, sv.Mixed()), exact(model, call), 0.1)


@slow
def test_an_asian_call_in_a_heavy_tail():
    """With all its weight on one early fixing, it is a European that is paid later."""
    asian = sv.Asian(110, 12.0, fixings=[5.0, 10.0], weights=[0.0, 1.0])
    truth = exact(HEAVY, sv.European(110, 10.0)) * np.exp(-2 * 0.025)
    assert_covers(sv.price(HEAVY, asian, MARKET), truth, 0.3)


def test_the_mean_of_a_continuous_average():
    market = sv.Market(100, 0.05, 0.01)
    asian = sv.Asian(90, 8.0, past_average=80, past_weight=0.25)
    mean = 0.25 * 80 + 0.75 * 100 * np.expm1(0.32) / 0.32
    assert asian.call_less_put(market) == pytest.approx(np.exp(-0.4) * (mean - 90), rel=1e-12)


def last_spot_up_to(spots, cap):
    return jnp.minimum(spots[-1], cap)


def test_a_missed_forward_widens_the_error_and_warns_unless_the_payoff_is_bounded():
    def claim(cap):
        return sv.PathPayoff(last_spot_up_to, [12.0], {"cap": cap})

    with pytest.warns(RuntimeWarning, match="simulated forward is .* below its known mean"):
        share = sv.price(HEAVY, claim(1e30), MARKET)
    assert share.value < 95
    assert_covers(share, 100, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        capped = sv.price(HEAVY, claim(120.0), MARKET)
        sv.price(INDEX, claim(1e30), MARKET)
    assert_covers(capped, 100 - exact(HEAVY, sv.European(120, 12.0)), 0.3)


@pytest.mark.parametrize("moment", [2, 3])
def test_the_heavy_tail_starts_where_the_moment_explodes(moment):
    """Against the time at which the moment's Riccati equation passes every bound."""
    for model in (HEAVY, HEAVY.with_numbers(kappa=0.0, rho=0.99), INDEX.with_numbers(rho=0.1)):
        pull = model.rho * model.xi * moment - model.kappa
        slope = np.poly1d([model.xi**2 / 2, pull, moment * (moment - 1) / 2])
        if slope.r.imag.any() or slope.r.max() < 0:
            explosion = quad(lambda x, slope=slope: 1 / slope(x), 0, np.inf)[0]
            assert model.pace().heavy_tail_from(moment) == pytest.approx(explosion, rel=1e-6)
        else:
            assert model.pace().heavy_tail_from(moment) > 20


def test_a_price_that_few_paths_carry_warns_and_a_sure_zero_does_not():
    with pytest.warns(RuntimeWarning, match="fewer than about ten of 16,384 paths carry the price"):
        sv.price(INDEX, sv.European(150, 0.1), MARKET, sv.MonteCarlo())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sv.price(INDEX, sv.European(110, 0.5), MARKET, sv.MonteCarlo())
        for ended in (sv.Barrier(100, 1.0, lower=101), sv.Barrier(100, 1.0, "put", lower=100.5)):
            assert sv.price(INDEX, ended, MARKET).value == 0
        assert sv.price(INDEX, sv.Barrier(80, 1.0, "put", lower=90), MARKET).value == 0


def everything(estimate):
    return jnp.stack(
        jnp.broadcast_arrays(estimate.value, estimate.stderr, estimate.bias, estimate.steps)
    )


@pytest.mark.parametrize(
    ("contract", "method"),
    [
        pytest.param(sv.European(100, 3.0), sv.MonteCarlo(paths=4096), id="european"),
        pytest.param(sv.Barrier(100, 1.0, lower=97), sv.MonteCarlo(4096), id="barrier", marks=slow),
        pytest.param(sv.Digital([95, 99], [1, 2.0]), sv.Mixed(4096), id="digitals", marks=slow),
    ],
)
def test_steps_that_traced_values_choose_give_the_same_answer(contract, method):
    def price(model, contract):
        return everything(sv.price(model, contract, MARKET, method))

    models = (INDEX, FAST, HEAVY)
    direct = np.array([price(model, contract) for model in models])
    batch = jax.tree.map(lambda *x: np.array(x), *models)
    mapped = jax.jit(jax.vmap(price, (0, None)))(batch, contract)
    np.testing.assert_allclose(mapped, direct, rtol=1e-7, atol=1e-9)


@slow
def test_reverse_mode_passes_through_steps_that_traced_values_choose():
    call, method = sv.European(100, 3.0), sv.Mixed(4096)

    def value(model):
        estimate = sv.price(model, call, MARKET, method)
        return estimate.value, everything(estimate)

    gradient = jax.jit(jax.grad(value, has_aux=True))
    for model in (INDEX, FAST):
        (slopes, traced), risk = gradient(model), sv.greeks(model, call, MARKET, method, order=1)
        np.testing.assert_allclose(traced, everything(risk.price), rtol=1e-6)
        for name, estimate in risk.parameters.items():
            assert getattr(slopes, name) == pytest.approx(float(estimate.value), rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_the_same_pace_traced_or_not(name):
    model = MODELS[name]
    pace = np.array(model.pace())
    assert np.isfinite(pace).all()
    np.testing.assert_allclose(jax.jit(lambda model: model.pace())(model), pace, rtol=1e-12)


def test_estimates_on_other_numbers_of_steps_stack():
    short, long = (sv.price(INDEX, sv.European(100, t), MARKET, sv.Mixed()) for t in (1, 20))
    both = jax.tree.map(lambda *x: np.stack(x), short, long)
    assert both.steps.tolist() == [short.steps, long.steps] and short.steps < long.steps
    assert isinstance(short.steps, int) and f"steps={long.steps})" in repr(long)
    assert "shape=(2,)" in repr(jax.eval_shape(lambda: both))


class SquareRootDiffusion(sv.Diffusion):
    v0: float = sv.parameter(0.0)
    positive = True

    def initial(self):
        return self.v0

    def drift(self, v):
        return 1.5 * (0.06 - v)

    def diffusion(self, v):
        return 0.9 * jnp.sqrt(v)

    def variance(self, v):
        return v

    def spot_correlation(self, v):
        return 0.6


@pytest.mark.parametrize("v0", [0.0, 0.2])
def test_hestons_equations_as_a_diffusion_have_hestons_pace(v0):
    np.testing.assert_allclose(
        SquareRootDiffusion(v0).pace()[:5], [v0, 1.5, 0.06, 0.9, 0.6], atol=1e-9
    )


def test_what_is_known_of_a_payoff_is_lost_with_it():
    class AssetOrNothing(sv.Digital):
        periods: int = 3  # a user's field, under a name that the library must leave free

        def payoff(self, spot):
            return spot * (spot > self.strike)

    class Forward(sv.European):
        def payoff(self, spot):
            return spot - self.strike

    with pytest.warns(RuntimeWarning, match="simulated forward"):
        sv.price(HEAVY, AssetOrNothing(100, 12.0), MARKET)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sv.price(MODELS["black-scholes"], Forward(100, 1.0), sv.Market(100), sv.MonteCarlo())


def test_which_payoffs_grow_with_the_spot_and_which_may_pay():
    def spread(spot):
        return jnp.clip(spot - 100, 0, 50)

    assert sv.European(100, 1.0, ["call", "put"]).may_grow().tolist() == [True, False]
    assert sv.TerminalPayoff(jnp.abs, 1.0, lower=50).may_grow()
    assert not sv.TerminalPayoff(jnp.abs, 1.0, upper=150).may_grow()
    assert not sv.TerminalPayoff(spread, 1.0).may_grow()
    assert sv.Barrier(100, 1.0, upper=150, knock="in").may_grow()
    seasoned = sv.Asian([100, 110], 0.1, "put", past_average=120, past_weight=0.9)
    assert seasoned.may_pay(MARKET).tolist() == [False, True]


def test_parity_leaves_no_call_below_zero():
    model, call = sv.Heston(0.04, 1, 0.04, 0.5, 0.3), sv.European(1000, 4.0)
    with pytest.warns(RuntimeWarning, match="fewer than about ten"):
        runs = [
            sv.price(model, call, MARKET, sv.MonteCarlo(), key=np.uint32([0, k])) for k in range(20)
        ]
    assert min(run.value for run in runs) == pytest.approx(0, abs=1e-12)
