"""Each model against values from outside the library."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import QuantLib as ql
from model_zoo import MODELS, DoubleHeston, Sabr
from scipy import integrate, stats
from support import assert_within, references

import jaxsv as sv
from jaxsv.models.jumps import _poisson_quantile
from jaxsv.models.rough_bergomi.markov_lift import Lift

MARKET = sv.Market(100.0, rate=0.03)
STRIKES = np.array([70.0, 100.0, 130.0])
CALLS = sv.European(STRIKES, 1.0)
TODAY = ql.Date(2, 1, 2025)


def quantlib_market():
    """The rate, dividend and spot of MARKET."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.FlatForward(TODAY, rate, ql.Actual365Fixed()) for rate in (0.03, 0.0))
    return *map(ql.YieldTermStructureHandle, curves), ql.QuoteHandle(ql.SimpleQuote(100.0))


def quantlib_calls(engine, days=365):
    prices = []
    for strike in STRIKES:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


@pytest.mark.parametrize(
    "entry", references(["Bates", "SchobelZhu", "ThreeHalves", "RoughBergomi"], ["European"])
)
def test_reference_values_hold_at_default_settings(entry):
    model, contract, market = entry.inputs
    methods = [sv.Mixed(), *([sv.Fourier()] if hasattr(model, "log_characteristic") else [])]
    for method in methods:
        estimate = sv.price(model, contract, market, method)
        if entry.quantity == "implied_vol":
            prices = estimate.value + np.array([0, 1]) * estimate.stderr
            vol, high = sv.implied_vol(prices, 1.0, contract.strike, 0.25, contract.kind)
            estimate = sv.Estimate(vol, high - vol)
        assert_within(estimate, entry.value, slack=entry.tolerance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Bates(0.04, 1, 0.04, 0.5, 0, -1, 0, 0.1), "Bates.jump_intensity .* got -1"),
        (lambda: sv.ThreeHalves(0, 1, 0.04, 1, 0), "ThreeHalves.v0 must be .* above 0"),
        (lambda: sv.RoughBergomi(0.04, 1, 0.6, 0), "hurst must be above 0 and at most 0.5"),
        (lambda: sv.RoughBergomi(sv.Curve([1], [-0.1]), 1, 0.1, 0), "forward_variance .* -0.1"),
        (lambda: sv.PiecewiseHeston(0.04, [1, 2, 3], 0.04, 1, 0, [1]), "kappa .* one number or 2"),
        (lambda: sv.PiecewiseHeston(0.04, 1, 0.04, 1, 0, [2, 1]), "times must be a list that incr"),
        (lambda: sv.PiecewiseHeston(0.04, 1, 0.04, 1, 0, [0]), "times must be .* above 0"),
        (lambda: Sabr(0.2, -1, 0), "Sabr.nu must be"),
    ],
)
def test_bad_fields_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class TestBates:
    def test_fourier_agrees_with_quantlib(self):
        model = MODELS["bates"]
        process = ql.BatesProcess(*quantlib_market(), *map(float, jax.tree.leaves(model)))
        expected = quantlib_calls(ql.BatesEngine(ql.BatesModel(process), 192))
        np.testing.assert_allclose(sv.price(model, CALLS, MARKET).value, expected, atol=1e-8)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "method",
        [sv.Mixed(paths=2**16), pytest.param(sv.MonteCarlo(2**17), marks=pytest.mark.slow)],
    )
    def test_the_sensitivity_to_the_intensity_is_that_of_fourier(self, method):
        @jax.jit
        def slopes(model, key):
            def calls(intensity):
                changed = model.with_numbers(jump_intensity=intensity)
                return sv.price(changed, CALLS, MARKET, method, key=key).value

            return jax.jacfwd(calls)(model.jump_intensity)

        for intensity in (0.0, 0.05, 0.7, 12.0):
            model, later = (
                MODELS["bates"].with_numbers(jump_intensity=np.float64(intensity + h))
                for h in (0, 1e-6)
            )
            exact = np.diff([sv.price(m, CALLS, MARKET).value for m in (model, later)], axis=0)[0]
            runs = np.array([slopes(model, jax.random.key(seed)) for seed in range(24)])
            stderr = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
            assert_within(sv.Estimate(runs.mean(axis=0), stderr), exact / 1e-6, errors=5)
            assert stderr[1] < 0.05 * exact[1] / 1e-6

    @pytest.mark.parametrize("mean", [0.0, 1e-3, 2.5, 900.0])
    def test_counts_are_poisson_quantiles(self, mean):
        uniforms = np.linspace(1e-9, 1 - 1e-9, 1001)
        counts = jax.jit(_poisson_quantile)(np.float64(mean), uniforms)
        np.testing.assert_array_equal(counts, stats.poisson.ppf(uniforms, mean))

    def test_simulated_paths_jump_at_the_true_rate(self):
        model = sv.Bates(0.0, 0.0, 0.0, 0.0, 0.0, 0.5, -0.1, 0.0)
        paths = sv.simulate(model, sv.Market(1.0), times=[1.0], paths=2**16)
        counts = (np.log(paths.spot) + 0.5 * np.expm1(-0.1)) / -0.1
        np.testing.assert_allclose(paths.weight, 1.0)
        assert abs(counts.mean() - 0.5) < 4 * np.sqrt(0.5 / 2**16)


class TestPiecewiseHeston:
    MODEL = sv.PiecewiseHeston(
        0.03, [3.0, 1.0, 2.0], [0.04, 0.09, 0.02], [0.9, 0.3, 0.5], [-0.8, 0.2, -0.5], [0.4, 1.0]
    )

    @pytest.mark.parametrize("days", [73, 365, 730])
    def test_fourier_agrees_with_quantlib(self, days):
        def steps(values):
            parameter = ql.PiecewiseConstantParameter(self.MODEL.times, ql.NoConstraint())
            for index, value in enumerate(values):
                parameter.setParam(index, value)
            return parameter

        fields = (steps(getattr(self.MODEL, name)) for name in ("theta", "kappa", "xi", "rho"))
        grid = ql.TimeGrid([*self.MODEL.times, 3.0])
        peer = ql.PiecewiseTimeDependentHestonModel(*quantlib_market(), 0.03, *fields, grid)
        expected = quantlib_calls(ql.AnalyticPTDHestonEngine(peer, 1e-12, 100_000), days)
        ours = sv.price(self.MODEL, sv.European(STRIKES, days / 365), MARKET)
        np.testing.assert_allclose(ours.value, expected, atol=1e-7)

    @pytest.mark.slow
    def test_theta_is_right_where_expiries_are_times_of_change(self):
        calls = sv.European(STRIKES, [[0.4], [1.0], [1.5]])
        exact, mixed = (
            sv.greeks(self.MODEL, calls, MARKET, method, order=1).theta
            for method in (sv.Fourier(), sv.Mixed(paths=2**16))
        )
        earlier = sv.price(self.MODEL, calls.delayed(-1e-6), MARKET).value
        difference = (earlier - sv.price(self.MODEL, calls, MARKET).value) / 1e-6
        np.testing.assert_allclose(exact.value, difference, atol=1e-4)
        assert_within(mixed, exact.value, slack=5e-3)


@pytest.mark.parametrize(
    "fields",
    [
        (0.2, 2.0, 0.3, 0.4, -0.7),
        (0.2, 0.0, 0.3, 0.4, 1.0),
        (0.0, 8.0, 0.3, 0.0, -1.0),
        (0.3, 1e-3, 0.1, 1e-3, 0.5),
        (0.1, 0.1, 2.0, 1.5, 0.9),
    ],
)
def test_schobel_zhus_exponent_solves_its_differential_equations(fields):
    sigma0, kappa, theta, xi, rho = fields
    u, times = np.array([0.0, 0.7, 3.0, 25.0]) - 0.5j, np.array([1e-3, 0.3, 10.0])

    def slopes(_, state):
        _, b, d = state.reshape(3, -1)
        speed = kappa - 1j * u * rho * xi
        return np.concatenate(
            [
                kappa * theta * b + xi**2 * (b**2 / 2 + d),
                2 * kappa * theta * d - (speed - 2 * xi**2 * d) * b,
                -u * (u + 1j) / 2 - 2 * speed * d + 2 * xi**2 * d**2,
            ]
        )

    solution = integrate.solve_ivp(
        slopes, (0, 10), np.zeros(12, complex), "DOP853", times, rtol=1e-11, atol=1e-13
    )
    expected = np.tensordot([1, sigma0, sigma0**2], solution.y.reshape(3, 4, 3), 1)
    ours = jax.jit(sv.SchobelZhu.log_characteristic)(sv.SchobelZhu(*fields), u[:, None], times)
    np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-11)


class TestThreeHalves:
    @staticmethod
    def log_transform(model, time, u, laplace=0.0):
        """Carr and Sun's log E[exp(iu log(S/F) − laplace × ∫v dt)]."""
        v0, kappa, theta, xi, rho = map(mpmath.mpf, map(float, jax.tree.leaves(model)))
        z = 2 * kappa * theta / (xi**2 * v0 * mpmath.expm1(kappa * theta * time))
        mu = 0.5 + (kappa - 1j * u * rho * xi) / xi**2
        root = mpmath.sqrt(mu**2 + (u * (u + 1j) + 2 * laplace) / xi**2)
        a, b = root - mu, 1 + 2 * root
        return mpmath.log(mpmath.gammaprod([b - a], [b]) * z**a * mpmath.hyp1f1(a, b, -z))

    @pytest.mark.parametrize(
        "fields", [(1, 2, 1.5, 0.2, 0), (0.06, 22.84, 0.218, 8.56, 0), (0.04, 1e-3, 0.1, 3, 0)]
    )
    def test_the_mean_variance_is_the_slope_of_the_laplace_transform(self, fields):
        model, times = sv.ThreeHalves(*fields), np.array([0.0, 0.02, 1.0, 30.0])
        ours = np.cumsum(
            jax.jit(lambda m: m.dynamics(jnp.asarray(times), None).mean_variance)(model)
        )
        with mpmath.workdps(40):
            logs = [self.log_transform(model, time, 0, mpmath.mpf(1e-15)) for time in times[1:]]
        np.testing.assert_allclose(ours, [-1e15 * float(x.real) for x in logs], rtol=1e-7)

    @pytest.mark.slow
    def test_a_wild_smile_agrees_with_carr_and_suns_transform(self):
        model, k = sv.ThreeHalves(0.03, 40, 0.15, 12, -0.75), np.log(STRIKES / 100)

        def integrand(u):
            log = complex(self.log_transform(model, 1.0, u - 0.5j))
            return np.exp(log - 1j * u * k).real / (u * u + 0.25)

        integral = integrate.quad_vec(integrand, 0, 300, epsabs=1e-8)[0]
        ours = sv.price(model, CALLS, sv.Market(100), sv.Mixed(paths=2**16, steps=256))
        assert_within(ours, 100 * (1 - np.exp(k / 2) * integral / np.pi), slack=2e-3)


class TestRoughBergomi:
    @pytest.mark.parametrize("hurst", [0.01, 0.1, 0.3, 0.5])
    def test_the_lift_is_close_to_the_kernel_on_an_uneven_grid(self, hurst):
        times = np.append(np.linspace(0, 1, 33) ** 2, [1.0, 1.0]) * 3
        lift, dt = jax.device_get(jax.jit(Lift.of)(times, hurst)), np.diff(times)[:32]
        ours, factors = np.diag(lift.own[:32]), np.zeros((lift.factors, 32))
        for k, unit in enumerate(np.eye(32)):
            ours[k] += lift.past[k] @ factors
            factors = lift.decay[k][:, None] * factors + lift.intake[k][:, None] * unit
        # The kernel's mean over a pair of steps is a second difference of its second integral.
        twice = np.maximum(times[:33, None] - times[:33], 0) ** (hurst + 1.5)
        scale = np.sqrt(2 * hurst) / ((hurst + 0.5) * (hurst + 1.5) * dt[:, None] * np.sqrt(dt))
        np.testing.assert_allclose(
            ours, -scale * np.diff(np.diff(twice, axis=0)), rtol=6e-3, atol=1e-12
        )
        np.testing.assert_allclose(lift.past_variance[:32] + lift.own[:32] ** 2, (ours**2).sum(1))

    def test_paths_have_the_lognormal_variance_of_the_curve(self):
        model, times = MODELS["rough-bergomi"], np.array([0.0, 0.1, 0.4, 0.7, 1.5])
        logs = np.log(sv.simulate(model, MARKET, times, paths=2**15, steps=30).variance)
        variance = model.eta**2 * times ** (2 * model.hurst)
        mean = np.log([0.04, 0.04, 0.04, 0.06, 0.06]) - variance / 2
        assert_within(sv.Estimate(logs.mean(0), np.sqrt(variance / 2**15)), mean, slack=1e-9)
        assert_within(sv.Estimate(logs.var(0), variance / 2**7), variance, slack=1e-9)

    def test_without_noise_it_integrates_the_curve(self):
        model = sv.RoughBergomi(sv.Curve([0.3, 0.37, 0.9], [0.04, 0.2, 0.01]), 0.0, 0.1, 0.0)
        ours = sv.price(model, CALLS, sv.Market(100), sv.Mixed(paths=64, steps=3))
        total = 0.3 * 0.04 + 0.07 * 0.2 + 0.63 * 0.01
        np.testing.assert_allclose(ours.value, sv.black(100, STRIKES, 1.0, np.sqrt(total)))

    @pytest.mark.slow
    def test_at_a_hurst_of_a_half_it_is_a_lognormal_diffusion(self):
        class Bergomi(Sabr):
            def drift(self, vol):
                return -(self.nu**2) / 2 * vol

        method = sv.Mixed(paths=2**17)
        ours = sv.price(sv.RoughBergomi(0.04, 1.6, 0.5, -0.7), CALLS, MARKET, method)
        assert_within(ours, sv.price(Bergomi(0.2, 0.8, -0.7), CALLS, MARKET, method), slack=5e-4)

    def test_the_curve_read_off_a_heston_surface_is_its_mean_variance(self):
        heston, times = sv.Heston(0.09, 1.5, 0.03, 0.4, -0.6), np.array([[0.25], [1.0], [2.0]])
        strikes = 100 * np.exp(np.linspace(-1.5, 0.8, 101) * np.sqrt(times))
        calls = sv.price(heston, sv.European(strikes, times), sv.Market(100)).value
        vols = sv.implied_vol(calls, 100.0, strikes, times)
        surface = sv.Surface.from_vols(strikes, times, vols, sv.Market(100))
        ends = np.append(0, times)
        expected = 0.03 - 0.06 * np.diff(np.exp(-1.5 * ends)) / (1.5 * np.diff(ends))
        curve = sv.RoughBergomi.forward_variance_of(surface)
        np.testing.assert_allclose(curve.values, expected, rtol=2e-3)
        assert sv.RoughBergomi.forward_variance_of(surface, nodes=2).times.tolist() == [0.25, 2.0]

    def test_calendar_arbitrage_still_gives_a_positive_curve(self):
        surface = sv.Surface.from_vols(100, [1.0, 1.1], [0.4, 0.2], sv.Market(100))
        assert sv.RoughBergomi.guess(surface).forward_variance.values.min() > 0


class Gaussians(sv.Diffusion):
    """Two correlated Gaussian factors, whose sum is the log of the volatility."""

    mutual: float = sv.parameter(-1.0, 1.0)
    rho1: float = sv.parameter(-1.0, 1.0)
    rho2: float = sv.parameter(-1.0, 1.0)

    def initial(self):
        return -0.9, -0.8

    def drift(self, y, z):
        return 4.0 * (-0.8 - y), 0.5 * (-0.8 - z)

    def diffusion(self, y, z):
        return 0.4 * np.sqrt(8.0), 0.4

    def variance(self, y, z):
        return jnp.exp(2 * (y + z))

    def spot_correlation(self, y, z):
        return self.rho1, self.rho2

    def factor_correlation(self):
        return [[1.0, self.mutual], [self.mutual, 1.0]]


class TestDiffusion:
    def test_sabr_agrees_with_an_exact_simulation_of_its_volatility(self):
        model, times, runs = MODELS["sabr"], np.linspace(0, 1, 65), []
        values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
        components = (vectors * np.sqrt(np.abs(values))).T[::-1]
        for seed in range(8):
            walks = stats.norm.ppf(stats.qmc.Sobol(65, seed=seed).random(2**13)) @ components
            vol = model.alpha * np.exp(model.nu * walks - model.nu**2 / 2 * times)
            variance = np.trapezoid(vol**2, times)[:, None]
            shift = model.rho * (vol[:, -1:] - model.alpha) / model.nu - model.rho**2 / 2 * variance
            deviation = np.sqrt((1 - model.rho**2) * variance)
            runs.append(np.mean(sv.black(100 * np.exp(shift), STRIKES, 1.0, deviation), axis=0))
        exact = sv.Estimate(np.mean(runs, axis=0), stats.sem(runs))
        assert_within(sv.price(model, CALLS, sv.Market(100), sv.Mixed()), exact)
        assert exact.stderr.max() < 2e-3

    @pytest.mark.slow
    @pytest.mark.exhaustive
    def test_gradients_are_sound_far_from_the_feller_condition(self):
        model = DoubleHeston(0.02, 2.5, 0.04, 1.1, -0.72, 0.02, 0.5, 0.02, 0.4, -0.3)
        exact, mixed = (
            sv.greeks(model, sv.European(100.0, 1.0), MARKET, method, order=1).parameters
            for method in (sv.Fourier(), sv.Mixed(paths=2**17))
        )
        for name, slope in mixed.items():
            assert_within(slope, exact[name], slack=0.01 * abs(exact[name].value))
        assert mixed["xi1"].stderr < 0.05 * abs(exact["xi1"].value)

    @pytest.mark.slow
    def test_correlated_factors_agree_with_multiscale(self):
        peer = sv.Multiscale(-0.9, -0.8, 4.0, 0.5, -0.8, -0.8, 0.4, 0.4, -0.6, -0.3, 0.5)
        model, method = Gaussians(0.18 + 0.8 * 0.5, -0.6, -0.3), sv.Mixed(paths=2**17)
        ours, theirs = (sv.price(each, CALLS, MARKET, method) for each in (model, peer))
        assert_within(ours, theirs, slack=3e-3)

    def test_the_default_bump_raises_todays_volatility(self):
        bump = jax.jit(lambda model: model.bump_vol(0.07))
        sabr, double = bump(MODELS["sabr"]), bump(MODELS["double-heston"])
        np.testing.assert_allclose([sabr.alpha, sabr.nu], [0.29, 0.7])
        np.testing.assert_allclose([double.v1 + double.v2, double.theta1], [0.27**2, 0.03])

    def test_inconsistent_correlations_are_refused(self):
        with pytest.raises(ValueError, match=r"spot_correlation is inconsistent.* rho1=0.8"):
            Gaussians(-0.5, 0.8, 0.8)
        with pytest.raises(ValueError, match=r"positive definite, with mutual=1.0"):
            Gaussians(1.0, 0.0, 0.0)
        assert not jax.jit(lambda rho: Gaussians(-0.5, rho, rho).valid())(0.8)

    def test_a_correlation_that_leaves_its_range_on_a_path_gives_nan(self):
        class Drifting(Sabr):
            def spot_correlation(self, vol):
                return self.rho * vol / self.alpha

        paths = functools.partial(sv.simulate, market=MARKET, times=1.0, paths=64, steps=4)
        assert np.isnan(paths(Drifting(0.2, 1.0, -0.9)).spot).any()
        assert np.isfinite(paths(Drifting(0.2, 0.1, -0.1)).spot).all()

    def test_a_faulty_definition_is_named(self):
        class Unfinished(sv.Diffusion):
            def initial(self):
                return 0.2

        class Short(Gaussians):
            def drift(self, y, z):
                return -y

        with pytest.raises(ValueError, match="Unfinished must define the method spot_correlation"):
            Unfinished()
        with pytest.raises(ValueError, match=r"Short.drift must return .* 2 factors, got 1"):
            sv.price(Short(0.0, 0.0, 0.0), CALLS, MARKET)


def test_fourier_refuses_a_lattice_of_bates_jumps_that_the_diffusion_does_not_blur():
    call, market = sv.European(100, 1.0), sv.Market(100)
    blurred = sv.Bates(0.09, 2, 0.09, 0.1, 0, jump_intensity=30, jump_mean=-0.1, jump_std=0.001)
    assert_within(sv.price(blurred, call, market, sv.Mixed()), sv.price(blurred, call, market))
    with pytest.raises(ValueError, match="could not reach its accuracy"):
        sv.price(blurred.with_numbers(v0=np.float64(1e-4), theta=np.float64(1e-4)), call, market)
