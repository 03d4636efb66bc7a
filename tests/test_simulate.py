from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within, precision

import jaxsv as sv
from jaxsv.estimate import pool
from jaxsv.simulation import paths as paths_module

HESTON = sv.Heston(v0=0.09, kappa=2.0, theta=0.05, xi=0.4, rho=-0.7)
LOGNORMAL = sv.BlackScholes(0.2)
MARKET = sv.Market(100, rate=sv.Curve([0.3, 1.0], [0.02, 0.06]), dividend=0.01)
TIMES = np.array([0.0, 0.13, 0.5, 1.0])
PATHS = 20_001


def test_paths_have_the_models_law_at_each_time():
    paths = sv.simulate(HESTON, MARKET, TIMES, PATHS)
    assert paths.spot.shape == paths.variance.shape == (PATHS, 4)
    assert paths.weight is None
    np.testing.assert_array_equal(paths.times, TIMES)
    assert np.all((paths.spot[:, 0] == 100) & (paths.variance[:, 0] == 0.09))
    assert len(np.unique(paths.spot[:, -1])) == PATHS

    later, spot = TIMES[1:], paths.spot[:, 1:]
    assert_within(pool(spot), MARKET.forward(later))
    assert_within(pool(paths.variance[:, 1:]), sv.SquareRoot(0.09, 2.0, 0.05, 0.4).mean(later))
    puts = pool(MARKET.discount(later) * jnp.maximum(90 - spot, 0))
    assert_within(puts, sv.price(HESTON, sv.European(90, later, "put"), MARKET))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda: sv.Bates(0.04, 2.0, 0.05, 0.4, -0.7, 0.7, -0.1, 0.1),
        lambda: sv.SchobelZhu(0.2, 2.0, 0.25, 0.3, -0.6),
        lambda: sv.ThreeHalves(0.04, 20.0, 0.05, 5.0, -0.6),
        lambda: sv.RoughBergomi(0.04, 1.5, 0.1, -0.7),
        lambda: sv.Multiscale(-1.0, -1.0, 20.0, 0.1, -0.8, -0.8, 0.5, 0.8, -0.2, -0.2, 0.0),
    ],
    ids=["bates", "schobel-zhu", "three-halves", "rough-bergomi", "multiscale"],
)
def test_every_model_gives_paths_that_price_a_put(model):
    paths = sv.simulate(model(), MARKET, TIMES, PATHS)
    assert np.all(paths.variance >= 0)
    assert np.ptp(paths.variance[:, 0]) == 0
    assert paths.weight is None or np.allclose(paths.weight, 1)
    put = pool(MARKET.discount(1.0) * jnp.maximum(95 - paths.spot[:, -1], 0))
    assert_within(put, sv.price(model(), sv.European(95, 1.0, "put"), MARKET))


def test_the_key_decides_the_paths():
    default, zero, one = (
        sv.simulate(HESTON, MARKET, TIMES, PATHS, key=key).spot[:, -1]
        for key in (None, jax.random.key(0), jax.random.PRNGKey(1))
    )
    np.testing.assert_array_equal(default, zero)
    assert abs(np.corrcoef(zero, one)[0, 1]) < 4 / PATHS**0.5


def test_a_path_depends_on_neither_the_count_of_paths_nor_the_times_kept():
    few = sv.simulate(LOGNORMAL, MARKET, 1, paths=1, steps=8)
    many = sv.simulate(LOGNORMAL, MARKET, [0.25, 0.25 + 1e-12, 1], paths=5000, steps=8)
    np.testing.assert_allclose(few.spot[0, 0], many.spot[0, -1], rtol=1e-12)
    np.testing.assert_array_equal(many.spot[:, 0], many.spot[:, 1])
    np.testing.assert_allclose(many.variance, 0.04)


def test_more_times_than_steps_and_time_zero_alone():
    times = np.arange(1, 51) / 50
    returns = np.diff(np.log(sv.simulate(LOGNORMAL, sv.Market(1), times, 4000, steps=2).spot))
    np.testing.assert_allclose(returns.var(axis=0), 0.04 / 50, rtol=0.1)
    assert sv.simulate(LOGNORMAL, MARKET, 0, paths=2).spot.tolist() == [[100], [100]]


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_antithetic_rows_mirror_each_other(sampler):
    paths = sv.simulate(LOGNORMAL, sv.Market(1), 1, 4999, 4, sampler=sampler, antithetic=True)
    shocks = np.log(paths.spot[:, 0]) + 0.02
    np.testing.assert_allclose(shocks[:-1:2], -shocks[1::2], atol=1e-12)
    assert shocks.std() == pytest.approx(0.2, rel=0.05)


def test_sobol_paths_stratify_the_last_spot():
    paths = sv.simulate(LOGNORMAL, sv.Market(1), 1, 4096, 4, sampler="sobol")
    levels = jax.scipy.special.ndtr((np.log(paths.spot[:, 0]) + 0.02) / 0.2)
    assert np.abs(np.sort(levels) - (np.arange(4096) + 0.5) / 4096).max() < 0.51 / 4096


def test_traced_input_gives_the_same_paths_or_nan():
    @jax.jit
    def traced(xi, times):
        return sv.simulate(sv.Heston(0.09, 2.0, 0.05, xi, -0.7), MARKET, times, PATHS).spot

    np.testing.assert_allclose(
        traced(0.4, TIMES), sv.simulate(HESTON, MARKET, TIMES, PATHS).spot, rtol=1e-10
    )
    for xi, times in ((-0.4, TIMES), (0.4, TIMES[::-1]), (0.4, TIMES - 0.1)):
        assert np.isnan(traced(xi, times)).all()


@pytest.mark.slow
def test_gradients_match_fouriers():
    def simulated(model, market, time):
        spot = sv.simulate(model, market, [0.3, time], 2**15 + 1, 16, sampler="sobol").spot
        return market.discount(time) * jnp.maximum(100 - spot[:, 1], 0).mean()

    def exact(x):
        return sv.price(sv.Heston(*x[:5]), sv.European(100, x[8], "put"), sv.Market(*x[5:8])).value

    inputs = HESTON, sv.Market(100, 0.03), 1.0
    ours = jax.tree.leaves(jax.jit(jax.grad(simulated, (0, 1, 2)))(*inputs))
    point = np.array(jax.tree.leaves(inputs))
    theirs = [(exact(point + bump) - exact(point - bump)) / 2e-5 for bump in 1e-5 * np.eye(9)]
    np.testing.assert_allclose(ours, theirs, rtol=0.03, atol=0.02)


def test_vmap_over_models():
    def spots(sigma):
        return sv.simulate(sv.BlackScholes(sigma), MARKET, 1, paths=1, steps=8).spot

    np.testing.assert_allclose(jax.vmap(spots)(jnp.array([0.1, 0.2]))[1], spots(0.2), rtol=1e-12)


class Weighted(sv.BlackScholes):
    """Each step's weight is e^Δ."""

    default_steps: ClassVar[int] = 4

    def dynamics(self, times, scheme):
        plain = super().dynamics(times, scheme)

        def step(state, variance, noise):
            state, step = plain.step(state, variance, noise)
            return state, step._replace(log_weight=variance / state)

        return plain._replace(step=step)


def test_weights_accumulate_along_the_path():
    weight = sv.simulate(Weighted(0.2), MARKET, TIMES, paths=3).weight
    np.testing.assert_allclose(weight, np.tile(np.exp(TIMES), (3, 1)))


def bates(intensity=1.0):
    return sv.Bates(0.04, 2.0, 0.05, 0.4, -0.7, intensity, -0.1, 0.1)


@pytest.mark.slow
def test_weights_carry_the_derivative_in_the_jump_intensity():
    def puts(intensity):
        paths = sv.simulate(bates(intensity), MARKET, 1.0, 2**17)
        return MARKET.discount(1.0) * paths.weight * jnp.maximum(95 - paths.spot, 0)

    up, down = (sv.price(bates(x), sv.European(95, 1, "put"), MARKET).value for x in (0.71, 0.69))
    assert_within(pool(jax.jvp(puts, (0.7,), (1.0,))[1]), (up - down) / 0.02)


@pytest.mark.parametrize("model", [HESTON, bates()], ids=["heston", "bates"])
def test_an_unsound_derivative_raises(model):
    def total(model):
        return sv.simulate(model, MARKET, 1.0, scheme=sv.schemes.Euler()).spot.sum()

    with pytest.raises(ValueError, match="Euler scheme has no sound derivative"):
        jax.grad(total)(model)


def test_float32():
    with precision(False):
        narrow = sv.simulate(HESTON, MARKET, TIMES, PATHS).spot
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, sv.simulate(HESTON, MARKET, TIMES, PATHS).spot, rtol=2e-3)


def test_memory_is_the_outputs():
    run = jax.jit(lambda model: sv.simulate(model, MARKET, TIMES, 10**6, steps=1000))
    memory = run.lower(HESTON).compile().memory_analysis()
    assert memory.output_size_in_bytes == pytest.approx(2 * 4 * 8e6, rel=0.01)
    assert memory.temp_size_in_bytes < 2e6


def test_a_request_beyond_memory_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"need 16,000\.\d GB of memory, and .* GB is available"):
        sv.simulate(HESTON, MARKET, np.arange(1000), paths=10**9)
    with pytest.raises(ValueError, match="GB of memory"):
        sv.simulate(HESTON, MARKET, 1, steps=10**13)
    monkeypatch.setattr(paths_module, "available_bytes", lambda: 8e6)
    assert sv.simulate(LOGNORMAL, MARKET, TIMES, 10**5, 4).spot.nbytes == 3.2e6
    with pytest.raises(ValueError, match="of memory"):
        sv.simulate(Weighted(0.2), MARKET, TIMES, 10**5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 0.5]}, r"times must increase, got 0\.5 after 1\.0"),
        ({"times": [-1, 1]}, "times must be finite and at least 0"),
        ({"times": [np.nan]}, "times must be finite"),
        ({"times": []}, "times must be one time or a list"),
        ({"times": [[1.0]]}, "times must be one time or a list"),
        ({"times": None}, "times must be a number"),
        ({"paths": 0}, "paths must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"sampler": "halton"}, "sampler must be one of"),
        ({"antithetic": "yes"}, "antithetic must be one of"),
        ({"scheme": "euler"}, "scheme must come from"),
        ({"scheme": sv.schemes.QE()}, "QE is no scheme for BlackScholes"),
        ({"key": 1}, "key must be one JAX key"),
        ({"market": sv.Market([90, 100])}, "spot must be one number"),
        ({"model": sv.BlackScholes([0.1, 0.2])}, "sigma must be one number"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        sv.simulate(**{"model": LOGNORMAL, "market": MARKET, "times": [1.0], **change})


def test_a_model_needs_a_market():
    with pytest.raises(TypeError, match="market must be"):
        sv.simulate(HESTON, times=[1.0])
