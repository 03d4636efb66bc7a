import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsv.numerics.elementary import fast_log, normal_from_bits, uniform_from_bits
from jaxsv.numerics.safe import mean_decay
from jaxsv.random.bridge import plan_bridge
from jaxsv.random.counter import Stream, fold_in, mix
from jaxsv.random.keys import checked_key, seeds_of
from jaxsv.random.sobol import direction_numbers, sobol_bits
from jaxsv.schemes.squared_gaussian import standard_shock
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.grid import plan_grid
from jaxsv.simulation.loop import Chunk
from jaxsv.transforms.fusion import computed_once

RNG = np.random.default_rng(0)


def test_fast_log_over_its_whole_range():
    x = np.concatenate([np.exp(RNG.uniform(-700, 700, 10**5)), 1 + RNG.normal(0, 1e-3, 10**4)])
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(fast_log)))(x), 1 / x, rtol=1e-15)


def test_normal_quantile_matches_scipy_into_both_tails():
    edges = 2 ** np.arange(32)
    bits = np.concatenate([RNG.integers(0, 2**32, 10**5), edges - 1, 2**32 - edges])
    uniform = (bits + 0.5) / 2**32
    np.testing.assert_array_equal(uniform_from_bits(jnp.uint32(bits)), uniform)
    normal = jax.jit(normal_from_bits)(jnp.uint32(bits))
    np.testing.assert_allclose(normal, special.ndtri(uniform), rtol=0, atol=5e-10)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_mean_decay_matches_the_hypergeometric_function(order):
    x = np.array([0, 1e-12, 0.1, 0.249, 0.251, 1, 30, -0.5])
    expected = special.hyp1f1(1, order + 1, -x) / special.factorial(order)
    np.testing.assert_allclose(mean_decay(x, order), expected, rtol=1e-13)


def test_computed_once_is_the_identity_with_its_derivatives():
    x = jnp.array([-1.5, 0.0, jnp.inf, jnp.nan])
    np.testing.assert_array_equal(jax.jit(computed_once)(x), x)
    assert jax.jit(jax.hessian(lambda x: computed_once(x * x) * x))(2.0) == 12


def test_squared_gaussian_has_its_mean_variance_and_derivatives():
    z = np.linspace(-9, 12, 200_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    spread = np.concatenate([[0], np.geomspace(1e-3, 999, 40)])[:, None]
    shock = jax.jit(standard_shock)(spread, z)
    np.testing.assert_allclose(shock @ weights, 0, atol=1e-5)
    np.testing.assert_allclose(shock**2 @ weights, 1, atol=3e-5)
    assert np.min(1 + spread * shock) > -1e-15

    s, z, h = spread[1:] + 0 * z[::5000], z[::5000] + 0 * spread[1:], 1e-6
    for ds, dz in ((s, 0 * z), (0 * s, 1 + 0 * z)):
        bumped = [standard_shock(s + e * ds, z + e * dz) for e in (h, -h)]
        tangent = jax.jvp(standard_shock, (s, z), (ds, dz))[1]
        np.testing.assert_allclose(tangent, (bumped[0] - bumped[1]) / (2 * h), rtol=1e-4, atol=1e-6)


def test_direction_numbers_give_scipys_points():
    dimensions, bits = 300, 12
    reverse = np.vectorize(lambda word: int(f"{word:032b}"[::-1], 2))
    expected = stats.qmc.Sobol(dimensions, scramble=False, bits=32).random_base2(bits)
    # In Gray order, point 2^(k+1) − 1 is direction number k alone.
    points = expected[2 ** np.arange(1, bits + 1) - 1]
    np.testing.assert_array_equal(reverse(direction_numbers(dimensions)[:bits]) / 2**32, points)


def test_scrambles_keep_the_net_and_are_uniform():
    seeds = fold_in(jnp.uint32(7), np.arange(2 * 4000).reshape(2, 4000))
    bits = np.asarray(sobol_bits(jnp.arange(64, dtype=jnp.uint32), direction_numbers(2).T, seeds))
    cells = np.sort((bits[0] >> 29) * 8 + (bits[1] >> 29), axis=0)
    assert (cells == np.arange(64)[:, None]).all()
    assert stats.kstest(bits[1, 5] / 2**32, "uniform").pvalue > 1e-3


def test_stream_is_uniform_and_independent_across_paths_steps_and_draws():
    paths = mix(jnp.arange(2**18, dtype=jnp.uint32))
    draws = np.array(
        [Stream(paths, fold_in(jnp.uint32(0), i)).uniform(j) for i in range(3) for j in range(2)]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    cells = (draws * 32).astype(int)
    pairs = [(cells[0, :-1], cells[0, 1:]), *((cells[0], other) for other in cells[1:])]
    for first, second in pairs:
        assert stats.chisquare(np.bincount(32 * first + second)).pvalue > 1e-4


@pytest.mark.parametrize(("size", "live"), [(1, 1), (5, 3), (32, 32), (64, 37)])
def test_bridge_is_orthogonal_and_its_first_normal_sets_the_end(size, live):
    bridge, walk = plan_bridge(np, size, live), np.zeros((size + 1, size))
    for rank in range(bridge.length):
        (left, middle, right), (share, deviation) = bridge.nodes[rank], bridge.weights[rank]
        walk[middle] = walk[left] + share * (walk[right] - walk[left])
        walk[middle, rank] += deviation
    matrix = np.diff(walk[np.minimum(np.arange(size + 1), live)], axis=0)
    np.testing.assert_allclose(matrix @ matrix.T, np.diag(np.arange(size) < live), atol=1e-14)
    np.testing.assert_allclose(matrix.sum(axis=0), np.sqrt(live) * np.eye(size)[0], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["sobol", "pseudo"])
def test_the_loop_hands_out_independent_standard_normals_past_the_bridge(sampler):
    paths, steps = 2**13, 131
    layout = Layout(32, paths // 32, 1, sampler, False)
    chunk = Chunk(plan_grid(steps, 1.0), layout, seeds_of(checked_key(None)), jnp.uint32(3))
    _, normals = chunk.walk(lambda _, __, noise: (None, noise.normals), None, None, 2)
    normals = np.concatenate(normals)
    covariance = normals @ normals.T / paths
    assert np.abs(covariance - np.eye(2 * steps)).max() < 6 / np.sqrt(paths)


def test_grid_holds_every_date_and_is_the_same_when_traced():
    maturity, fixings = np.array([[1.0, 0.02], [1.0, 0.0]]), np.array([0.3, 0.31, 1.0])

    def layout(maturity, fixings):
        grid = plan_grid(16, maturity, fixings)
        times = grid.times(maturity, fixings)
        return times, times[grid.expiry_nodes][grid.expiry_of]

    times, expiries = layout(maturity, fixings)
    assert 16 <= len(times) - 1 <= 17
    assert set(fixings) <= set(np.asarray(times))
    np.testing.assert_array_equal(expiries, maturity)
    padded, expiries = jax.jit(layout)(maturity, fixings)
    np.testing.assert_allclose(padded, np.pad(times, (0, len(padded) - len(times)), "edge"))
    np.testing.assert_array_equal(expiries, maturity)
