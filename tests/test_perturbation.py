from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multiscale_cases import (
    ASIAN_MARKET,
    CALL,
    CALL_MARKET,
    EUROPEAN_ROWS,
    GEOMETRIC,
    european_model,
)
from scipy import integrate, stats

import jaxsv as sv
from jaxsv.methods.perturbation.expansion import expansion
from jaxsv.models.multiscale.groups import Groups

CURVED = sv.Market(100, sv.Curve([0.3, 0.8, 2.0], [0.01, 0.06, 0.03]), dividend=0.02)


def fast_premium(y, z):
    return 0.5 + 0.3 * y


def slow_premium(y, z):
    return 0.4


PRICED = {"premium_f": fast_premium, "premium_s": slow_premium, "rho1": -0.6, "rho2": -0.5}


@pytest.mark.parametrize(
    ("row", "expected"),
    list(zip(EUROPEAN_ROWS, [10.83771, 10.88036, 10.93086, 11.16479], strict=True)),
)
def test_the_papers_european_rows(row, expected):
    leading, corrected = (
        sv.price(european_model(*row), CALL, CALL_MARKET, sv.Perturbation(k)) for k in (0, 1)
    )
    assert leading.value == pytest.approx(10.7791, abs=5e-5)
    assert corrected.value == pytest.approx(expected, abs=5e-6)
    assert corrected.stderr == 0


def test_groups_of_a_kinked_volatility_match_the_poisson_equations_own_solution():
    model = european_model(20, 0.1, vol=lambda y, z: (0.2 + abs(y + 0.6)) * jnp.exp(z), **PRICED)
    y = np.linspace(-4.8, 3.2, 80001)
    density, vol = stats.norm.pdf(y, -0.8, 0.5), (0.2 + abs(y + 0.6)) * np.exp(-1)
    sigma = np.sqrt(np.trapezoid(vol**2 * density, y))
    # ν² (density × φ′)′ = (f² − σ̄²) density.
    flux = integrate.cumulative_trapezoid((vol**2 - sigma**2) * density, y, initial=0) / 0.5**2
    slow, fast = 0.8 * np.sqrt(0.1 / 2) * sigma, 0.5 / np.sqrt(2 * 20)
    expected = [
        sigma,
        -slow * 0.4,
        -0.5 * slow * np.trapezoid(vol * density, y),
        fast * np.trapezoid(fast_premium(y, -1) * flux, y),
        0.6 * fast * np.trapezoid(vol * flux, y),
    ]
    np.testing.assert_allclose(jax.jit(sv.Multiscale.groups)(model), expected, rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract", [sv.European(110, 1.5, "put"), replace(GEOMETRIC, maturity=1.5)]
)
def test_the_leading_price_and_its_corrections_solve_their_equations(contract):
    market, small = sv.Market(100, 0.07, 0.02), (0.011, -0.007, 0.005, -0.003)
    v0, v1, v2, v3 = small

    def terms(point):
        """The undiscounted P₀ and its correction, at time, log spot, ∫log spot dt/T and σ."""
        t, x, total, sigma = point
        ahead = jax.tree.map(lambda a: a[0], contract.exposure(market, jnp.array([t, 1.5])))
        claim = contract.as_lognormal(market, ahead, sigma**2, x, total)
        groups = Groups(sigma, *small)
        return jnp.stack(expansion(contract, claim, sigma**2 * claim.time, ahead, groups, 1))

    def along(function, axis):
        return lambda point: jax.jvp(function, (point,), (np.eye(4)[axis],))[1]

    @jax.jit
    def sides(point):
        _, x, _, sigma = point
        slope, hessian = jax.jacfwd(terms)(point), jax.jacfwd(along(terms, 1))(point)
        third = along(along(along(lambda p: terms(p)[0], 1), 1), 1)(point)
        gamma = hessian[:, 1] - slope[:, 1]
        generator = slope[:, 0] + 0.05 * slope[:, 1] + sigma**2 / 2 * gamma + x / 1.5 * slope[:, 2]
        fast = v2 * gamma[0] + v3 * (third - hessian[0, 1, ...])
        return generator, fast + 2 * (v0 * slope[0, 3] + v1 * hessian[0, 3])

    for point in ([0.2, 0.1, -0.01, 0.3], [1.1, 0.2, 0.03, 0.45]):
        (leading, correction), source = sides(np.array(point))
        assert abs(source) > 1e-3
        np.testing.assert_allclose([leading, correction + source], 0, atol=1e-10)


@pytest.mark.parametrize(
    "contract",
    [
        sv.Digital([90, 110], [[0.0], [1.2]], "put", cash=3),
        sv.Asian([0, 110], [[0.5], [1.2]], average="geometric"),
        sv.Asian(100, [0.5, 1], "put", "geometric", [0, 0.2, 0.9], [1, 2, 3], 0, 95, 0.3),
    ],
)
def test_order_zero_is_black_scholes(contract):
    model = european_model(20, 0.1)
    exact = sv.price(sv.BlackScholes(jax.jit(sv.Multiscale.groups)(model).sigma), contract, CURVED)
    leading = sv.price(model, contract, CURVED, sv.Perturbation(0))
    np.testing.assert_allclose(leading.value, exact.value, atol=1e-10)


def test_a_digital_is_the_slope_of_a_call():
    model, method = european_model(20, 0.1, **PRICED), sv.Perturbation()
    slope = jax.jit(jax.grad(lambda k: sv.price(model, sv.European(k, 1.0), CURVED, method).value))(
        105.0
    )
    np.testing.assert_allclose(sv.price(model, sv.Digital(105, 1.0), CURVED, method).value, -slope)


def test_dense_fixings_approach_the_continuous_average():
    model = european_model(20, 0.1, **PRICED)
    dense = replace(GEOMETRIC, fixings=(np.arange(200) + 0.5) / 200)
    prices = [sv.price(model, x, ASIAN_MARKET, sv.Perturbation()).value for x in (GEOMETRIC, dense)]
    np.testing.assert_allclose(*prices, rtol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "method"),
    [
        (sv.European(115, 1.0), sv.Mixed(paths=2**15, steps=256)),
        pytest.param(
            GEOMETRIC,
            sv.MonteCarlo(paths=2**16, steps=256, control=sv.MartingaleControl()),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_error_falls_at_the_stated_order(contract, method):
    """With 1/α and δ in proportion, order 1 errs as they do, and leaves order 0 behind."""
    alphas, errors = np.array([16, 64, 256]), []
    for alpha in alphas:
        model = european_model(alpha, 1 / alpha, y0=0, **PRICED)
        methods = (method, sv.Perturbation(0), sv.Perturbation(1))
        true, *expanded = (sv.price(model, contract, ASIAN_MARKET, m).value for m in methods)
        errors.append(np.abs(np.array(expanded) - true))
    leading, corrected = np.transpose(errors)
    assert -np.polyfit(np.log(alphas), np.log(corrected), 1)[0] == pytest.approx(1.0, abs=0.15)
    assert corrected[-1] < leading[-1] / 2


@pytest.mark.parametrize(
    ("model", "contract", "message"),
    [
        (sv.Heston(0.04, 1, 0.04, 0.5, 0), CALL, "Multiscale model. Use Fourier"),
        (european_model(20, 0.1), sv.Asian(50, 1.0), "geometric Asian contracts. Use MonteCarlo"),
        (european_model(20, 0.1), replace(GEOMETRIC, floating=1), "fixed-strike"),
    ],
)
def test_refusals_name_a_method_that_works(model, contract, message):
    with pytest.raises(ValueError, match=message):
        sv.price(model, contract, CALL_MARKET, sv.Perturbation())


def test_a_traced_floating_strike_gives_nan():
    def price(floating):
        contract = replace(GEOMETRIC, floating=floating)
        return sv.price(european_model(20, 0.1), contract, ASIAN_MARKET, sv.Perturbation()).value

    assert np.isnan(jax.vmap(price)(np.array([0.0, 0.5]))).tolist() == [False, True]


def test_a_negative_expansion_warns():
    with pytest.warns(RuntimeWarning, match="expansion"):
        sv.price(european_model(5, 1), sv.European(140, 1.0), CALL_MARKET, sv.Perturbation())


def test_fit_groups_recovers_the_groups_of_a_model():
    model = european_model(2000, 0.0005, **PRICED)
    strike, maturity = np.linspace(92, 112, 5), np.array([[0.25], [0.5], [1.0], [2.0]])
    calls = sv.price(model, sv.European(strike, maturity), CURVED, sv.Perturbation()).value
    forward, discount = CURVED.forward(maturity), CURVED.discount(maturity)
    vols = sv.implied_vol(calls / discount, forward, strike, maturity)
    fit = sv.fit_groups(sv.Surface.from_vols(strike, maturity, vols, CURVED))
    sigma, v0, v1, v2, v3 = jax.jit(sv.Multiscale.groups)(model)
    assert fit.sigma == pytest.approx(np.sqrt(sigma**2 + 2 * v2), abs=5e-5)
    np.testing.assert_allclose([fit.v0, fit.v1, fit.v3], [v0, v1, v3], rtol=0.05)
    assert fit.rmse < 5e-5


def test_fit_groups_weighs_quotes_and_needs_two_maturities():
    vols = np.full((2, 3), 0.2)
    vols[0, 0] = 0.5
    surface = sv.Surface.from_vols([90, 100, 110], [[0.5], [1.0]], vols, sv.Market(100))
    assert sv.fit_groups(surface, weights=[0, 1, 1, 1, 1, 1]).sigma == pytest.approx(0.2)
    with pytest.raises(ValueError, match="two or more maturities"):
        sv.fit_groups(sv.Surface.from_vols([80, 90, 100, 110], 1.0, 0.2, sv.Market(100)))


def value_and_bias(model, contract):
    estimate = sv.price(model, contract, CALL_MARKET, sv.Perturbation())
    return estimate.value, estimate.bias


@pytest.mark.parametrize(
    ("row", "changes"),
    [
        *((row, {}) for row in EUROPEAN_ROWS),
        ((30, 0.3), {"rho1": 0, "rho2": 0, "y0": -0.8, "z0": -0.8}),  # no first-order correction
        ((10, 0.0), {"nu_f": 0.0, "y0": -0.3}),  # only today's fast factor is left out
    ],
)
def test_the_error_terms_size_the_distance_from_a_simulation(row, changes):
    model, calls = european_model(*row, **changes), sv.European(np.linspace(40, 90, 11), 1.0)
    truth = sv.price(model, calls, CALL_MARKET, sv.Mixed(steps=400)).value
    value, bias = value_and_bias(model, calls)
    assert np.all(abs(truth - value) < 2 * bias)
    assert np.median(bias) < 3 * np.median(abs(truth - value))


def test_an_exact_expansion_has_no_error():
    constant = european_model(10, 0.0, nu_f=0.0, y0=-0.8)
    strikes = np.linspace(40, 90, 11)
    assert np.all(value_and_bias(constant, sv.European(strikes, 1.0))[1] < 1e-10)
    value, bias = value_and_bias(european_model(5, 1), sv.European(strikes, 0.0))
    np.testing.assert_array_equal(bias, 0)
    np.testing.assert_allclose(value, np.maximum(55 - strikes, 0))
