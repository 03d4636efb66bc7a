import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsv as sv

HESTON = {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "xi": 0.6, "rho": -0.7}
MODEL, CALL, MARKET = sv.Heston(**HESTON), sv.European(100, 1), sv.Market(100, 0.05)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sv.Heston(**HESTON | {"rho": -1.2}), ["Heston.rho", "-1.2"]),
        (lambda: sv.Heston(**HESTON | {"v0": -0.04}), ["Heston.v0", "-0.04"]),
        (lambda: sv.Heston(**HESTON | {"xi": np.nan}), ["Heston.xi", "nan"]),
        (lambda: sv.Heston(**HESTON | {"xi": "big"}), ["Heston.xi", "'big'"]),
        (lambda: sv.Heston(**HESTON | {"xi": None}), ["Heston.xi", "None"]),
        (lambda: sv.European([90, -5], 1), ["European.strike", "-5", "index 1"]),
        (lambda: sv.European(90, -1), ["European.maturity", "-1"]),
        (lambda: sv.European(90, np.inf), ["European.maturity", "inf"]),
        (lambda: sv.European(90, 1, "straddle"), ["European.kind", "'straddle'"]),
        (lambda: sv.European([1, 2, 3], [1, 2]), ["strike has shape (3,)", "maturity has shape"]),
        (lambda: sv.Market(0), ["Market.spot", "0"]),
        (lambda: sv.Market(sv.Curve([1], [1])), ["Market.spot"]),
        (lambda: sv.Curve([2, 1], [0, 0]), ["times must increase"]),
        (lambda: sv.Curve([1, 2], [0]), ["Curve.rates", "(1,)"]),
        (lambda: sv.Mixed(paths=0), ["Mixed.paths", "0"]),
        (lambda: sv.Mixed(steps=2.5), ["Mixed.steps", "2.5"]),
        (lambda: sv.Mixed(sampler="halton"), ["Mixed.sampler", "'halton'"]),
        (lambda: sv.Mixed(scheme="QE"), ["Mixed.scheme", "'QE'"]),
        (lambda: sv.Mixed(tolerance=-1), ["Mixed.tolerance", "-1"]),
        (lambda: sv.Surface.from_vols([90, 100], 1, [0.2, -0.1], MARKET), ["Surface.vol", "-0.1"]),
        (lambda: sv.price(MODEL, sv.European([1, 2], 1), sv.Market([1, 2, 3])), ["spot has shape"]),
        (lambda: sv.price(sv.BlackScholes([0.1, 0.2]), CALL, MARKET), ["sigma", "jax.vmap"]),
        (lambda: sv.price(MODEL, CALL, MARKET, key=1), ["key", "1"]),
        (lambda: sv.price(MODEL, sv.European([], 1), MARKET), ["nothing to price"]),
        (lambda: sv.price(MODEL, sv.Asian(100, 1), MARKET, sv.Fourier()), ["Asian", "MonteCarlo"]),
    ],
)
def test_bad_input_names_the_field_and_the_value(build, words):
    with pytest.raises(ValueError, match=".*".join(map(re.escape, words))):
        build()


def test_arguments_out_of_order_are_refused():
    with pytest.raises(TypeError, match="model must be"):
        sv.price(CALL, MODEL, MARKET)


def test_a_model_changed_after_its_check_is_checked_again():
    with pytest.raises(ValueError, match=r"Heston\.v0"):
        sv.price(jax.tree.map(lambda x: x - 1, MODEL), CALL, MARKET)


@pytest.mark.parametrize("method", [sv.Fourier(), sv.Mixed(512, 4), sv.MonteCarlo(512, 4)])
def test_bad_input_under_jit_is_nan(method):
    @jax.jit
    def value(x):
        model = sv.Heston(x[0], 2.0, 0.05, 0.6, x[1])
        return sv.price(model, sv.European(x[2], x[3]), sv.Market(x[4]), method).value

    good = np.array([0.04, -0.7, 100, 1, 100])
    assert 5 < value(good) < 10
    for index, bad in [(0, -1e-3), (1, 1.01), (2, -1), (3, -1), (3, np.nan), (4, 0)]:
        assert np.isnan(value(np.where(np.arange(5) == index, bad, good)))


def test_integers_and_lists_work_as_floats_do():
    whole = sv.Heston(1, 2, 1, 1, 0), sv.European([90, 100], 1), sv.Market(100, 0)
    floats = jax.tree.map(lambda x: jnp.asarray(x, float), whole)
    np.testing.assert_array_equal(sv.price(*whole).value, sv.price(*floats).value)
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(whole))


def test_curves_interpolate_the_log_discount_and_extend_flat():
    market = sv.Market(100, sv.Curve([1, 2], [0.02, 0.03]), sv.Curve([1], [0.01]))
    times = np.array([0, 0.5, 1, 1.5, 2, 4])
    accrued = np.array([0, 0.01, 0.02, 0.04, 0.06, 0.12])
    np.testing.assert_allclose(market.discount(times), np.exp(-accrued))
    np.testing.assert_allclose(market.forward(times), 100 * np.exp(accrued - 0.01 * times))
