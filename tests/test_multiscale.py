from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multiscale_cases import CALL, CALL_MARKET, EUROPEAN_ROWS, european_model
from support import assert_within, references

import jaxsv as sv
from jaxsv.dynamics import Noise

MIXED = sv.Mixed()
SMILE = sv.European([45, 60, 75], 1.0)
SKEWED = european_model(100, 1, rho1=-0.8, rho2=-0.4, rho12=0.5, nu_s=0.3)
STRIKES = np.array([46, 49, 52, 53.5, 55, 56.5, 58, 61, 64])
MATURITIES = np.array([[0.1], [0.4], [1.0]])
FITTING = sv.Mixed(paths=2**14, steps=32)


def exponential(y, z):
    return jnp.exp(y + z)


def two_regimes(y, z):
    return jnp.where(y > -0.8, 0.35, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("entry", references(["Multiscale"], ["European", "Asian"]))
def test_reference_prices_with_the_default_method(entry):
    estimate = sv.price(*entry.inputs)
    assert estimate.stderr < entry.tolerance
    assert_within(estimate, entry.value, errors=2, slack=entry.tolerance)


def test_euler_has_the_bias_of_the_published_simulation():
    method = sv.Mixed(paths=2**13, steps=200, scheme=sv.schemes.Euler())
    assert_within(
        sv.price(european_model(100, 0.01), CALL, CALL_MARKET, method), 11.09, slack=0.005
    )
    with pytest.raises(ValueError, match="not finite"):
        sv.price(european_model(400, 0.01), CALL, CALL_MARKET, method)


@pytest.mark.parametrize("dt", [1e-6, 0.01, 1.0])
def test_one_step_has_the_exact_joint_law(dt):
    model = replace(SKEWED, delta=3.0)

    @jax.jit
    def loadings(dt):
        dynamics = model.dynamics(jnp.array([0.0, dt]), None)
        constants = jax.tree.map(lambda x: x[0], dynamics.constants)
        *normals, bend = jnp.eye(4)[:3]
        noise = Noise(tuple(normals), SimpleNamespace(normal=lambda counter: bend))
        (y, z), _ = dynamics.step(dynamics.initial, constants, noise)
        return jnp.stack([y[:3] - y[3], z[:3] - z[3], constants[0].spot_loading]), y[3]

    (y, z, spot), mean = loadings(dt)
    fast, slow = model.nu_f * np.sqrt(2 * model.alpha), model.nu_s * np.sqrt(2 * model.delta)
    mutual = model.rho1 * model.rho2 + model.rho12 * np.sqrt(1 - model.rho1**2)

    def memory(rate):
        return -np.expm1(-rate * dt) / rate

    expected = [
        fast**2 * memory(2 * model.alpha),
        slow**2 * memory(2 * model.delta),
        mutual * fast * slow * memory(model.alpha + model.delta),
        model.rho1 * fast * memory(model.alpha),
        model.rho2 * slow * memory(model.delta),
    ]
    np.testing.assert_allclose([y @ y, z @ z, y @ z, y @ spot, z @ spot], expected, rtol=1e-7)
    np.testing.assert_allclose(mean, -0.8 - 0.2 * np.exp(-model.alpha * dt))


@pytest.mark.slow
def test_the_controls_have_the_means_claimed_for_them():
    """Mixed leans on them, and plain paths on nothing."""
    plain = sv.price(SKEWED, SMILE, CALL_MARKET, sv.MonteCarlo(paths=2**18, steps=32))
    assert_within(plain, sv.price(SKEWED, SMILE, CALL_MARKET, sv.Mixed(paths=2**15, steps=32)))


@pytest.mark.slow
def test_steps_longer_than_the_fast_scale_keep_the_skew():
    fine = sv.price(SKEWED, SMILE, CALL_MARKET, sv.Mixed(paths=2**15, steps=400))
    coarse = sv.price(SKEWED, SMILE, CALL_MARKET, sv.Mixed(paths=2**15, steps=32))
    assert_within(coarse, fine, slack=0.006)
    flat = sv.price(replace(SKEWED, rho1=0.0), SMILE, CALL_MARKET, sv.Mixed(paths=2**15, steps=32))
    assert flat.value[-1] - fine.value[-1] > 0.05


def test_a_function_of_ones_own_matches_the_built_in_one():
    method = sv.MonteCarlo(paths=2**10, steps=32)
    own = sv.price(replace(SKEWED, vol=exponential), SMILE, CALL_MARKET, method)
    np.testing.assert_allclose(
        own.value, sv.price(SKEWED, SMILE, CALL_MARKET, method).value, rtol=3e-4
    )


@pytest.mark.slow
def test_the_spot_is_a_martingale_under_a_volatility_that_jumps():
    model, forward = replace(SKEWED, vol=two_regimes, alpha=20.0), sv.European(0, 1.0)
    assert_within(sv.price(model, forward, CALL_MARKET, sv.MonteCarlo(paths=2**15, steps=32)), 55)


@pytest.mark.slow
def test_constant_premiums_move_the_levels():
    model = european_model(20, 1)
    priced = replace(model, premium_f=lambda y, z: 0.5, premium_s=lambda y, z: -0.3)
    moved = replace(
        model, m_f=-0.8 - 0.5 * 0.5 * np.sqrt(2 / 20), m_s=-0.8 + 0.3 * 0.8 * np.sqrt(2)
    )
    expected = sv.price(moved, CALL, CALL_MARKET, MIXED)
    assert_within(sv.price(priced, CALL, CALL_MARKET, MIXED), expected)


def test_frozen_factors_give_black_scholes():
    model = european_model(20, 0, y0=-0.8, nu_f=0)
    exact = sv.price(sv.BlackScholes(np.exp(-1.8)), CALL, CALL_MARKET)
    assert_within(sv.price(model, CALL, CALL_MARKET, MIXED), exact)


@pytest.mark.slow
def test_gradient_matches_differences_on_a_padded_grid():
    method = sv.Mixed(paths=2**9, steps=8)

    def price(model, maturity):
        return sv.price(model, sv.European(60, maturity), CALL_MARKET, method).value.sum()

    inputs = (replace(SKEWED, alpha=10.0), np.array([0.5, 1.0, 1.0]))
    gradient = jax.tree.leaves(jax.jit(jax.grad(price))(*inputs))
    for name, slope in zip(SKEWED.domains(), gradient, strict=True):
        up, down = (
            price(replace(inputs[0], **{name: getattr(inputs[0], name) + h}), inputs[1])
            for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("vol", [None, lambda y, z: 0.3 * jax.nn.sigmoid(y)])
def test_vega_is_along_the_effective_volatility(vol):
    model = european_model(20, 0.1, vol=vol)
    before, after = jax.jit(lambda m: [x.groups().sigma for x in (m, m.bump_vol(0.02))])(model)
    np.testing.assert_allclose(after - before, 0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rho2": 0.8, "rho12": 0.7}, "rho2=0.8 and rho12=0.7"),
        ({"rho1": -1.2}, "rho1"),
        ({"alpha": 0}, "alpha"),
        ({"vol": 0.2}, "vol must be an elementwise JAX function"),
        ({"vol": lambda y: y}, "vol must be an elementwise JAX function"),
        ({"premium_f": lambda y, z: np.exp(y)}, "premium_f must be an elementwise JAX function"),
        ({"premium_s": lambda y, z: jnp.outer(y, z)}, "premium_s must be an elementwise"),
    ],
)
def test_bad_fields_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(SKEWED, **changes)


def test_inconsistent_correlations_give_nan_when_traced():
    def price(rho12):
        return sv.price(replace(SKEWED, rho12=rho12), CALL, CALL_MARKET, sv.Perturbation()).value

    assert np.isnan(jax.vmap(price)(np.array([0.5, 0.95]))).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("row", EUROPEAN_ROWS)
def test_the_default_steps_leave_little_bias(row):
    default, fine = (
        sv.price(european_model(*row), CALL, CALL_MARKET, sv.Mixed(paths=2**18, steps=steps))
        for steps in (None, 512)
    )
    assert_within(default, fine, slack=0.0015)  # the bias that docs/multiscale.md states


def smiles(model, method, key=None):
    """Implied volatilities at STRIKES and MATURITIES, with their standard errors."""
    calls = sv.price(model, sv.European(STRIKES, MATURITIES), CALL_MARKET, method, key=key)
    forward, discount = CALL_MARKET.forward(MATURITIES), CALL_MARKET.discount(MATURITIES)
    vols, high = (
        sv.implied_vol(prices / discount, forward, STRIKES, MATURITIES)
        for prices in (calls.value, calls.value + calls.stderr)
    )
    return sv.Estimate(vols, high - vols)


def quoted(vols):
    """A surface of every other strike."""
    return sv.Surface.from_vols(STRIKES[::2], MATURITIES, vols.value[:, ::2], CALL_MARKET)


@pytest.mark.slow
def test_calibration_from_a_guess_recovers_a_surface():
    # The fit sees the paths that made the surface, so nothing keeps it from an exact match.
    assert sv.calibrate(sv.Multiscale, quoted(smiles(SKEWED, FITTING)), FITTING).history[-1] < 1e-4


@pytest.mark.slow
def test_a_fit_holds_on_fresh_paths_and_between_its_quotes():
    making, fitting, judging = jax.random.split(jax.random.key(1), 3)
    many = replace(FITTING, paths=2**17)
    truth = smiles(SKEWED, many, making)
    surface = quoted(truth)
    fit = sv.calibrate(sv.Multiscale, surface, FITTING, key=fitting)
    # Eleven parameters absorb the noise of the fit's own paths, so that counts as an error too.
    noise = np.hypot(truth.stderr, smiles(SKEWED, FITTING, fitting).stderr)

    def errors(model):
        fresh = smiles(model, many, judging)
        return np.abs(fresh.value - truth.value) / np.hypot(noise, fresh.stderr)

    assert fit.converged
    assert errors(fit.model).max() < 4 < errors(sv.Multiscale.guess(surface)).max()
