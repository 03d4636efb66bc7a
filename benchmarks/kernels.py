"""Each hand-written numerical kernel, beside the JAX function that it replaces."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from benchmarks.common import Row, best_time
from jaxsv.formulas.lognormal import normal_cdf
from jaxsv.numerics.complex import complex_exp, complex_log1p, complex_sqrt
from jaxsv.numerics.elementary import fast_log
from jaxsv.programs.jit import program
from jaxsv.random.counter import Stream, mix

SIZE = 2**17


def measure() -> list[Row]:
    x = jnp.asarray(np.random.default_rng(0).uniform(0.1, 3, SIZE))
    z, paths = x + 1j * x[::-1], jnp.arange(SIZE, dtype=jnp.uint32)
    pairs = [
        ("Logarithm", "jnp.log", fast_log, jnp.log, x),
        ("Normal distribution", "ndtr", normal_cdf, ndtr, x),
        ("Complex exponential", "jnp.exp", complex_exp, jnp.exp, z),
        ("Complex logarithm", "jnp.log1p", complex_log1p, jnp.log1p, z),
        ("Complex root", "jnp.sqrt", complex_sqrt, jnp.sqrt, z),
        (
            "Normal draw",
            "jax.random.normal",
            lambda paths: Stream(mix(paths), paths[0]).normal(0),
            lambda paths: jax.random.normal(jax.random.key(paths[0]), paths.shape),
            paths,
        ),
    ]

    def each(compiled: Callable[[jax.Array], jax.Array], data: jax.Array) -> float:
        return best_time(functools.partial(compiled, data), 30) / SIZE

    rows = [
        (job, peer, each(jax.jit(ours), data), each(jax.jit(theirs), data))
        for job, peer, ours, theirs, data in pairs
    ]
    widths = (each(jit(normal_cdf), x) for jit in (program, jax.jit))
    return [*rows, ("Normal distribution, widest vectors", "XLA's default width", *widths)]
