import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import precision

from jaxsv.random.chi_squared import noncentral_chi_squared
from jaxsv.random.counter import Stream, mix

DRAWS = 2**17
PRECISIONS = pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])


@jax.jit(static_argnames="size")
def _draw(degrees, noncentrality, seed, size):
    stream = Stream(mix(jnp.arange(size, dtype=jnp.uint32)), mix(seed))
    return noncentral_chi_squared(degrees, noncentrality, stream.normal(2**30), stream)


def draw(degrees, noncentrality, wide=True, seed=1, size=DRAWS):
    with precision(wide):
        draws = _draw(float(degrees), float(noncentrality), np.uint32(seed), size)
    return [np.asarray(part, float) for part in draws]


def assert_follows(sample, law):
    """Bin by bin, the outer ten-thousandths included."""
    levels = np.concatenate([[1e-4, 1e-3], np.linspace(0.02, 0.98, 25), [0.999, 0.9999]])
    edges = law.ppf(levels)
    edges = edges[np.abs(edges) > 1e-30]  # float32 rounds smaller draws to zero
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    expected = len(sample) * np.diff(law.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("degrees", [0.01, 0.08, 0.6, 1, 2, 3.5, 40, 5000])
@pytest.mark.parametrize("noncentrality", [0, 1e-8, 0.3, 4, 150, 1e5])
def test_draws_follow_scipys_law(degrees, noncentrality, wide):
    value, excess = draw(degrees, noncentrality, wide)
    assert_follows(value, stats.ncx2(degrees, noncentrality))
    mean = degrees + noncentrality
    tolerance = 1e-13 if wide else 1e-5
    np.testing.assert_allclose(excess + mean, value, rtol=tolerance, atol=tolerance * (1 + mean))


@PRECISIONS
@pytest.mark.parametrize(("degrees", "noncentrality"), [(0.5, 1e25), (1e25, 0), (1e12, 3e12)])
def test_the_excess_keeps_its_digits_under_a_huge_mean(degrees, noncentrality, wide):
    excess = draw(degrees, noncentrality, wide)[1]
    assert_follows(excess / np.sqrt(2 * degrees + 4 * noncentrality), stats.norm)


@PRECISIONS
def test_no_degrees_of_freedom_leave_a_mass_at_zero(wide):
    value = draw(0, 3, wide)[0]
    assert stats.binomtest(int(np.sum(value == 0)), DRAWS, np.exp(-1.5)).pvalue > 1e-3
    assert abs(value.mean() - 3) < 4 * np.sqrt(12 / DRAWS)
    assert not np.any(draw(0, 0, wide))


def test_a_draw_does_not_depend_on_its_neighbours():
    np.testing.assert_allclose(draw(0.3, 2, size=8)[0], draw(0.3, 2)[0][:8], rtol=1e-12)


@pytest.mark.parametrize("degrees", [np.nan, -5])
def test_invalid_degrees_end_in_nan(degrees):
    assert np.isnan(draw(degrees, 1)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "noncentrality"), [(0.08, 0.5), (0.9, 10), (2, 0), (60, 1)])
def test_many_draws_follow_scipys_law(degrees, noncentrality):
    sample = np.concatenate([draw(degrees, noncentrality, seed=seed)[0] for seed in range(128)])
    assert_follows(sample, stats.ncx2(degrees, noncentrality))
