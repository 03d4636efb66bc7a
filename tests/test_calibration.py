import functools
from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from support import SHARED, needs_shared

import jaxsv as sv

TRUTH = sv.Heston(0.03, 2.2, 0.06, 0.9, -0.65)
MARKET = sv.Market(100, 0.03, 0.01)
STRIKES, MATURITIES = np.array([80, 90, 100, 110, 120]), np.array([[0.25], [1], [2]])
STARTS = [
    sv.Heston,
    sv.Heston(0.01, 0.5, 0.01, 0.2, 0.0),
    sv.Heston(0.5, 20, 0.3, 4, -0.95),
    sv.Heston(0.1, 1, 0.1, 0.5, 0.5),
    sv.Heston(0.02, 10, 0.2, 2, -0.2),
]


def vols_of(model, surface):
    puts = sv.European(surface.strike, surface.maturity, "put")
    prices = sv.price(model, puts, surface.market).value / surface.market.discount(puts.maturity)
    return np.asarray(sv.implied_vol(prices, surface.forward, puts.strike, puts.maturity, "put"))


def generated(noise=0.0, seed=0):
    flat = sv.Surface.from_vols(STRIKES, MATURITIES, 0.2, MARKET)
    vols = vols_of(TRUTH, flat) + noise * np.random.default_rng(seed).normal(size=len(flat))
    return replace(flat, vol=vols)


def parameters(model):
    return np.array(jax.tree.leaves(model))


@functools.cache
def real(name):
    if name == "dax":
        path = SHARED / "market" / "dax_2002-07-05_sepp_quantlib.csv"
        return sv.read_surface(path, spot=4468.17, min_days=0), 0.013211
    path = SHARED / "market" / "spx_2023-02-15_gatheral_bid_ask_vols.csv"
    return sv.read_surface(path, min_days=28, moneyness=(0.7, 1.3)), 0.008665


@needs_shared
@pytest.mark.parametrize("name", ["dax", "spx"])
def test_fourier_fit_reaches_quantlibs_best(name):
    surface, best = real(name)
    for start in STARTS:
        fit = sv.calibrate(start, surface, sv.Fourier())
        assert fit.converged
        assert fit.rmse == pytest.approx(best, abs=5e-7)


@needs_shared
@pytest.mark.parametrize("name", ["dax", pytest.param("spx", marks=pytest.mark.slow)])
def test_mixed_fit_is_within_one_percent_from_scattered_starts(name):
    surface, best = real(name)
    for start in STARTS:
        fit = sv.calibrate(start, surface, sv.Mixed())
        assert fit.converged
        assert np.sqrt(np.mean((vols_of(fit.model, surface) - surface.vol) ** 2)) < 1.01 * best


@needs_shared
@pytest.mark.slow
def test_bates_by_simulation_comes_within_one_percent_of_its_fourier_fit():
    surface = real("dax")[0]
    exact, fit = (sv.calibrate(sv.Bates, surface, method) for method in (sv.Fourier(), sv.Mixed()))
    assert fit.converged
    assert np.sqrt(np.mean((vols_of(fit.model, surface) - surface.vol) ** 2)) < 1.01 * exact.rmse


def test_recovers_the_model_that_made_the_surface():
    seen = []
    fit = sv.calibrate(sv.Heston, generated(), progress=lambda *step: seen.append(step))
    np.testing.assert_allclose(parameters(fit.model), parameters(TRUTH), rtol=1e-5)
    assert fit.converged
    assert seen == list(enumerate(fit.history))[1:]


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_any_optax_optimiser_finds_the_same_fit(optimizer):
    surface = generated(noise=0.003)
    fit = sv.calibrate(sv.Heston, surface, optimizer=optimizer)
    assert fit.converged
    assert fit.rmse == pytest.approx(sv.calibrate(sv.Heston, surface).rmse, rel=1e-3)


@pytest.mark.slow
def test_a_simulated_fit_reports_its_error_on_fresh_paths():
    surface, start = generated(), replace(TRUTH, xi=0.5)
    fit = sv.calibrate(start, surface, sv.Mixed(1024, 16), optimizer=optax.lbfgs(), fixed=["kappa"])
    assert fit.converged
    assert fit.model.kappa == TRUTH.kappa
    assert "kappa" not in fit.stderr
    assert fit.history[-1] < fit.rmse < 0.002
    np.testing.assert_allclose(parameters(fit.model), parameters(TRUTH), rtol=0.05)


@pytest.mark.slow
def test_a_crowded_smile_is_interpolated_without_moving_the_fit():
    dense = sv.Surface.from_vols(np.linspace(70, 130, 121), MATURITIES, 0.2, MARKET)
    fit = sv.calibrate(sv.Heston, replace(dense, vol=vols_of(TRUTH, dense)), sv.Mixed(2**13, 32))
    assert fit.rmse < 5e-4
    np.testing.assert_allclose(parameters(fit.model), parameters(TRUTH), rtol=0.03)


def test_a_fit_that_fails_says_why():
    fit = sv.calibrate(STARTS[1], generated(), max_iterations=2)
    assert not fit.converged
    assert "max_iterations=2" in fit.message
    with pytest.raises(ValueError, match="max_iterations=2"):
        sv.quote_risk(fit, sv.European(100, 1))
    assert "did not lower" in sv.calibrate(sv.Heston, generated(), optimizer=optax.sgd(0.0)).message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["sigma"]}, "cannot fix 'sigma'"),
        ({"fixed": list(TRUTH.domains())}, "nothing to fit"),
        ({"weights": "vega"}, "weights must be one of"),
        ({"weights": "spread"}, "needs bids and asks"),
        ({"weights": [1, 2]}, "each of 15 quotes"),
        ({"weights": np.arange(15) < 3}, "weights must be a number"),
        ({"weights": [1] * 4 + [0] * 11}, "4 quotes cannot determine 5 parameters"),
        ({"loss": "absolute"}, "loss must be one of"),
        ({"method": sv.Mixed(tolerance=0.01)}, "not a tolerance"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sv.calibrate(TRUTH, generated(), **options)


def test_too_few_quotes_for_the_free_parameters_are_refused():
    surface = sv.Surface.from_vols([90, 100, 110], 1, [0.22, 0.2, 0.19], MARKET)
    with pytest.raises(ValueError, match="3 quotes cannot determine 5 parameters"):
        sv.calibrate(TRUTH, surface)
    with pytest.raises(ValueError, match="3 quotes cannot determine 4 parameters"):
        sv.calibrate(TRUTH, surface, fixed=["kappa"])


def test_spread_weights_and_the_robust_loss_both_shrug_off_a_bad_quote():
    clean = generated()
    is_bad = np.arange(len(clean)) == 7
    vol, half = clean.vol + 0.15 * is_bad, np.where(is_bad, 0.15, 0.002)
    surface = replace(clean, vol=vol, bid=vol - half, ask=vol + half)

    def error(**options):
        return np.abs(sv.calibrate(TRUTH, surface, **options).vols - clean.vol).max()

    assert error(weights="spread") < error() / 100
    assert error(loss="huber") < error() / 5


def test_standard_errors_match_the_spread_over_noisy_surfaces():
    fits = [sv.calibrate(TRUTH, generated(5e-4, seed)) for seed in range(150)]
    spread = np.std([parameters(fit.model) for fit in fits], axis=0)
    claimed = np.sqrt(np.mean(np.square([list(fit.stderr.values()) for fit in fits]), axis=0))
    np.testing.assert_allclose(claimed, spread, rtol=4 / np.sqrt(2 * len(fits)))


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_quote_risk_matches_a_bump_and_refit(loss):
    surface, digitals = generated(noise=0.005), sv.Digital([85, 105], 1.5, cash=100)
    fit = sv.calibrate(TRUTH, surface, loss=loss)

    def refitted(bump):
        model = sv.calibrate(fit.model, replace(surface, vol=surface.vol + bump), loss=loss).model
        return sv.price(model, digitals, MARKET).value

    bumps = 5e-4 * np.eye(len(surface))
    expected = np.transpose([(refitted(bump) - refitted(-bump)) / 1e-3 for bump in bumps])
    risk = sv.quote_risk(fit, digitals).value
    np.testing.assert_allclose(risk, expected, atol=0.005 * np.abs(expected).max())


@pytest.mark.slow
def test_quote_risk_through_a_simulated_fit_matches_fouriers():
    surface, call = generated(noise=0.002), sv.European(105, 1.5)
    exact = sv.quote_risk(sv.calibrate(TRUTH, surface), call).value
    risk = sv.quote_risk(sv.calibrate(TRUTH, surface, sv.Mixed()), call, sv.Mixed())
    np.testing.assert_allclose(risk.value, exact, atol=0.03 * np.abs(exact).max())
    assert np.all(risk.stderr > 0)
