import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp
from support import precision

import jaxsv as sv
from jaxsv.schemes.base import SquareRootTerms
from jaxsv.schemes.moments import integral_laplace

PATHS = 2**16
CASES = [
    (0.04, 0.5, 0.04, 1.0),
    (0.1, 0.5, 0.1, 0.35),
    (0.1, 0.5, 0.1, 0.1),
    (0.0, 2.0, 0.1, 0.3),
    (0.3, 3.0, 0.05, 0.002),
]


def law(v0, kappa, theta, xi, time):
    scale = xi**2 * -np.expm1(-kappa * time) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / xi**2, v0 * np.exp(-kappa * time) / scale, scale=scale)


def simulate(terms, scheme, steps=3):
    paths = sv.simulate(sv.SquareRoot(*terms), times=0.7, paths=PATHS, steps=steps, scheme=scheme)
    assert paths.spot is None
    return np.asarray(paths.variance[:, 0])


@pytest.mark.parametrize("terms", CASES)
@pytest.mark.parametrize("time", [1e-3, 0.7, 30.0])
def test_moments_and_density_are_scipys(terms, time):
    process, exact = sv.SquareRoot(*terms), law(*terms, time)
    assert process.mean(time) == pytest.approx(exact.mean(), rel=1e-12)
    assert process.variance(time) == pytest.approx(exact.var(), rel=1e-12)
    v = exact.ppf([1e-4, 0.1, 0.5, 0.9, 1 - 1e-9])
    np.testing.assert_allclose(process.density(v, time), exact.pdf(v), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("terms", CASES)
def test_the_density_in_float32(terms):
    exact = law(*terms, 0.7)
    v = exact.ppf([0.2, 0.3, 0.5, 0.9, 0.9999])
    with precision(False):
        density = sv.SquareRoot(*terms).density(v, 0.7)
    np.testing.assert_allclose(density, exact.pdf(v), rtol=2e-3)


def test_the_density_at_and_below_zero():
    assert sv.SquareRoot(*CASES[0]).density([-1, 0], 1).tolist() == [0, np.inf]
    assert sv.SquareRoot(*CASES[2]).density([-1, 0], 1).tolist() == [0, 0]


def test_without_inflow_the_density_leaves_out_the_mass_at_zero():
    process = sv.SquareRoot(v0=0.1, kappa=0, theta=0.3, xi=0.5)
    density = jax.jit(lambda v: process.density(v, 1))
    assert quad(density, 0, np.inf)[0] == pytest.approx(1 - np.exp(-2 * 0.1 / 0.25))
    assert (process.mean(2), process.variance(2)) == pytest.approx((0.1, 0.05))


@pytest.mark.parametrize("terms", [CASES[0], CASES[2]])
def test_the_densitys_gradient(terms):
    point, bumps = np.array(terms), 1e-6 * np.eye(4)
    gradient = jax.grad(lambda process: process.density(0.08, 0.7))(sv.SquareRoot(*terms))
    up, down = ([law(*p, 0.7).pdf(0.08) for p in point + sign * bumps] for sign in (1, -1))
    np.testing.assert_allclose(jax.tree.leaves(gradient), np.subtract(up, down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(("kappa", "xi"), [(2.0, 0.6), (0.0, 1.0), (3.0, 0.0), (0.0, 0.0), (40, 4)])
@pytest.mark.parametrize(("rate", "time"), [(5.0, 1.0), (4000.0, 0.01), (0.3, 30.0)])
def test_the_laplace_transform_solves_its_riccati_equation(kappa, xi, rate, time):
    def slopes(_, y):
        return rate - kappa * y[0] - xi**2 / 2 * y[0] ** 2, kappa * 0.05 * y[0]

    loading, constant = solve_ivp(slopes, (0, time), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    transform = integral_laplace(SquareRootTerms(0.03, kappa, 0.05, xi, 0.0), rate, time)
    assert transform == pytest.approx(np.exp(-0.03 * loading - constant), rel=1e-8)


def test_feller_ratio():
    assert sv.Bates(0.04, 2, 0.05, 0.5, -0.6, 0.7, -0.1, 0.1).feller_ratio == pytest.approx(0.8)
    piecewise = sv.PiecewiseHeston(0.04, 2, 0.05, [0.5, 0.0], -0.6, times=[1])
    np.testing.assert_allclose(piecewise.feller_ratio, [0.8, np.inf])
    ratio = sv.SquareRoot(0.1, 0.5, 0.1, [0, 0.1, 0.35]).feller_ratio
    np.testing.assert_allclose(ratio, [np.inf, 10, 0.1 / 0.35**2])


def test_negative_probability_is_the_share_of_truncated_euler_steps():
    terms = (0.1, 0.5, 0.2, 0.5)
    truncated = int(np.sum(simulate(terms, sv.schemes.Euler(), steps=1) == 0))
    probability = float(sv.SquareRoot(*terms).negative_probability(0.7))
    assert 0.1 < probability < 0.2
    assert stats.binomtest(truncated, PATHS, probability).pvalue > 1e-3


def test_negative_probability_without_noise():
    process = sv.SquareRoot(v0=1, kappa=3, theta=0, xi=0)
    assert process.negative_probability([0, 0.1, 1]).tolist() == [0, 0, 1]
    assert process.negative_probability(1, v=0) == 0


@pytest.mark.parametrize("terms", CASES)
def test_exact_steps_compose_to_the_exact_law(terms):
    sample = simulate(terms, sv.schemes.AlmostExact())
    assert stats.kstest(sample[: 2**14], law(*terms, 0.7).cdf).pvalue > 1e-3


@pytest.mark.parametrize("scheme", [None, sv.schemes.QE()], ids=repr)
@pytest.mark.parametrize("terms", CASES[:4])
def test_moment_matching_schemes_keep_the_mean(terms, scheme):
    sample, process = simulate(terms, scheme), sv.SquareRoot(*terms)
    assert abs(sample.mean() - process.mean(0.7)) < 4 * sample.std() / PATHS**0.5
    if scheme is not None:
        squares = (sample - sample.mean()) ** 2
        assert abs(squares.mean() - process.variance(0.7)) < 4 * squares.std() / PATHS**0.5


def test_bad_input_raises_or_gives_nan():
    process = sv.SquareRoot(*CASES[0])
    for message, call in {
        "SquareRoot.theta must be": lambda: sv.SquareRoot(0.1, 1, -0.1, 1),
        "time must be finite and at least 0, got -1": lambda: process.mean(-1),
        "time must be finite and above 0": lambda: process.density(0.1, 0),
        "xi, for a density, must be": lambda: sv.SquareRoot(0.1, 1, 0.1, 0).density(0.1, 1),
        "v must be finite and at least 0": lambda: process.negative_probability(0.1, -1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert np.isnan(jax.jit(process.variance)(-1.0))
    assert np.isnan(jax.jit(lambda xi: sv.SquareRoot(0.1, 1, 0.1, xi).mean(1))(-1.0))
