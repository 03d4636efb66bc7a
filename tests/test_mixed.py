import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within

import jaxsv as sv
from benchmarks.common import CASES

MODEL = sv.Heston(0.06, 1.5, 0.03, 0.8, -0.6)
MARKET = sv.Market(100, sv.Curve([0.5, 2], [0.02, 0.04]), 0.01)
STRIKES, MATURITIES = np.array([60.0, 90, 100, 110, 150]), np.array([[0.05], [0.5], [2], [2]])


@pytest.mark.parametrize("case", CASES)
def test_benchmark_cases_match_fourier(case):
    estimate = sv.price(*CASES[case], sv.Mixed(2**16))
    assert_within(estimate, sv.price(*CASES[case]))
    assert estimate.stderr < 0.003
    assert (estimate.paths, estimate.steps) == (2**16, sv.Heston.default_steps)


@pytest.mark.parametrize("kind", [sv.European, sv.Digital])
def test_one_simulation_prices_a_surface(kind):
    puts = kind(STRIKES, MATURITIES, "put")
    estimate = sv.price(MODEL, puts, MARKET, sv.Mixed())
    assert_within(estimate, sv.price(MODEL, puts, MARKET), slack=1e-4)
    assert np.all(estimate.value >= 0)


@pytest.mark.slow
def test_flat_traced_and_mapped_calls_give_the_same_prices():
    method, puts = sv.Mixed(1024, 8), sv.European(STRIKES, MATURITIES, "put")
    expected = sv.price(MODEL, puts, MARKET, method).value
    flat = sv.European(*(x.ravel()[::-1] for x in np.broadcast_arrays(STRIKES, MATURITIES)), "put")
    np.testing.assert_allclose(
        sv.price(MODEL, flat, MARKET, method).value[::-1], expected.ravel(), atol=1e-9
    )
    models = jax.tree.map(lambda x: jnp.array([x, x / 2]), MODEL)
    mapped = jax.jit(jax.vmap(sv.price, (0, None, None, None)))(models, puts, MARKET, method)
    np.testing.assert_allclose(mapped.value[0], expected, atol=1e-9)
    assert not np.allclose(mapped.value[1], expected)


def test_many_strikes_and_spots_broadcast():
    calls, market = sv.European(np.linspace(70, 130, 47), 1), sv.Market([[95], [105]])
    assert_within(sv.price(MODEL, calls, market, sv.Mixed()), sv.price(MODEL, calls, market), 5)


def test_the_key_decides_the_draws_and_defaults_to_zero():
    def value(key):
        return sv.price(*CASES["hard"], sv.Mixed(2**16), key=key).value

    assert value(None) == value(jax.random.key(0)) == value(jax.random.PRNGKey(0))
    assert value(None) != value(jax.random.key(1))


@pytest.mark.parametrize(
    "changes",
    [{"xi": 0}, {"kappa": 0}, {"v0": 0}, {"theta": 0}, {"rho": -1}, {"rho": 1}, {"kappa": 50}],
    ids=str,
)
def test_edges_of_the_domain_match_fourier(changes):
    model, (_, call, market) = (
        MODEL.with_numbers(**{k: np.float64(v) for k, v in changes.items()}),
        CASES["hard"],
    )
    for steps in (28, 48, None):  # without the Laplace controls, and twice with them
        estimate = sv.price(model, call, market, sv.Mixed(2**16, steps))
        assert_within(estimate, sv.price(model, call, market), slack=2e-3)


@pytest.mark.parametrize("case", ["index", "hard"])
def test_laplace_controls_halve_the_error_from_48_steps_on(case):
    without, with_bonds = (sv.price(*CASES[case], sv.Mixed(2**16, steps)) for steps in (28, 48))
    assert_within(with_bonds, sv.price(*CASES[case]))
    assert with_bonds.stderr < 0.6 * without.stderr


def test_a_subclass_with_other_dynamics_is_not_held_to_hestons_transform():
    class Doubled(sv.Heston):
        def dynamics(self, times, scheme):
            return super().dynamics(2 * times, scheme)

    market = sv.Market(100)
    doubled = sv.price(
        Doubled(*jax.tree.leaves(MODEL)), sv.European(100, 0.5), market, sv.Mixed(steps=48)
    )
    assert_within(doubled, sv.price(MODEL, sv.European(100, 1), market))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"xi": 0}, {"kappa": 0}, {"kappa": 0, "xi": 0}, {"v0": 0}], ids=str
)
def test_greeks_under_the_laplace_controls_match_fourier(changes):
    model = MODEL.with_numbers(**{k: np.float64(v) for k, v in changes.items()})
    simulated, exact = (
        sv.greeks(model, sv.European(100, 1), MARKET, method, order=1)
        for method in (sv.Mixed(2**16, 48), sv.Fourier())
    )
    for name in ("delta", "theta"):
        expected = getattr(exact, name)
        assert_within(getattr(simulated, name), expected, slack=0.005 * abs(expected.value))
    for name, expected in exact.parameters.items():
        assert_within(simulated.parameters[name], expected, slack=0.01 * abs(expected.value) + 1e-3)


@pytest.mark.slow
def test_reverse_mode_matches_forward_mode_and_differences_on_the_same_draws():
    _, call, market = CASES["index"]

    def value(model):
        return sv.price(model, call, market, sv.Mixed(2**12, 8)).value

    reverse = np.array(jax.tree.leaves(jax.grad(value)(MODEL)))
    np.testing.assert_allclose(jax.tree.leaves(jax.jacfwd(value)(MODEL)), reverse, rtol=1e-7)
    for name, slope in zip(MODEL.domains(), reverse, strict=True):
        up, down = (MODEL.with_numbers(**{name: MODEL.numbers(name) + h}) for h in (1e-6, -1e-6))
        assert slope == pytest.approx(float(value(up) - value(down)) / 2e-6, rel=1e-3)


@pytest.mark.slow
def test_each_of_equal_maturities_gets_its_own_derivative():
    def total(maturity, method):
        return sv.price(MODEL, sv.European([80, 100, 100], maturity), MARKET, method).value.sum()

    maturity = jnp.array([1.0, 1.0, 0.25])
    expected = jax.jacfwd(total)(maturity, sv.Fourier())
    np.testing.assert_allclose(jax.jacfwd(total)(maturity, sv.Mixed(steps=32)), expected, rtol=0.02)


@pytest.mark.parametrize(
    "method",
    [
        sv.MonteCarlo(2**12, 16, sampler="pseudo"),
        sv.MonteCarlo(2**12, 16, sampler="pseudo", antithetic=True),
        sv.MonteCarlo(2**12, 16),
        sv.Mixed(2**12, 16, sampler="pseudo"),
        sv.Mixed(2**12, 16),
    ],
    ids=["pseudo", "antithetic", "sobol", "mixed-pseudo", "mixed-sobol"],
)
def test_the_95_percent_interval_covers_the_true_price(method):
    inputs = (sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.European(100, 1), sv.Market(100, 0.05))
    runs = [sv.price(*inputs, method, key=np.uint32([0, seed])) for seed in range(200)]
    errors = np.array([run.value for run in runs]) - sv.price(*inputs).value
    assert 0.91 <= np.mean(np.abs(errors) < 1.96 * np.array([run.stderr for run in runs])) <= 0.99


def test_tolerance_is_met_bias_included():
    method = sv.Mixed(tolerance=5e-3)
    for case in CASES.values():
        runs = [sv.price(*case, method, key=np.uint32([0, seed])) for seed in range(20)]
        assert all(np.hypot(run.stderr, run.bias) < 5e-3 for run in runs)
        errors = np.array([run.value for run in runs]) - sv.price(*case).value
        assert np.sqrt(np.mean(errors**2)) < 5e-3 * (1 + 2 / np.sqrt(2 * len(runs)))


def test_the_paths_and_steps_that_a_search_found_give_its_price():
    found = sv.price(*CASES["index"], sv.Mixed(tolerance=5e-3))
    again = sv.price(*CASES["index"], sv.Mixed(found.paths, found.steps))
    assert abs(again.value - found.value) < 0.5 * found.stderr
    assert 0.8 < again.stderr / found.stderr < 1.2


@pytest.mark.slow
def test_tolerance_finds_the_bias_of_a_first_order_scheme():
    method = sv.MonteCarlo(scheme=sv.schemes.AlmostExact(), tolerance=0.05)
    estimate = sv.price(*CASES["hard"], method)
    assert estimate.steps >= 24
    assert abs(estimate.value - 12.331475) < 0.1


def test_tolerance_stops_at_its_budget_and_says_what_it_reached():
    with pytest.raises(ValueError, match=r"tolerance of 1e-07 .* budget of 1e\+07.*value=12\.3"):
        sv.price(*CASES["hard"], sv.Mixed(tolerance=1e-7, budget=10**7))


def test_tolerance_shows_progress_on_a_long_run(caplog, monkeypatch):
    caplog.set_level("INFO", "jaxsv")
    sv.price(*CASES["hard"], sv.Mixed(tolerance=5e-3))
    assert "standard error" not in caplog.text
    monkeypatch.setattr("jaxsv.methods.tolerance._STAGE_WORK", 2**16)
    sv.price(*CASES["hard"], sv.Mixed(tolerance=5e-3))
    assert "standard error" in caplog.text


def test_tolerance_works_under_grad_and_refuses_jit():
    model, call, market = CASES["paper"]

    def value(spot, method):
        return sv.price(model, call, sv.Market(spot, market.rate), method).value

    method = sv.Mixed(tolerance=5e-3)
    expected = float(value(100.01, None) - value(99.99, None)) / 0.02
    assert jax.grad(value)(100.0, method) == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(value)(100.0, method)
