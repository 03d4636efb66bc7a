"""`simulate`: whole paths, kept at the times asked for."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.contracts.base import date_slack
from jaxsv.dynamics import Noise
from jaxsv.fields import NON_NEGATIVE, Real, as_count, as_real, concrete, require_option
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.models.heston import Heston
from jaxsv.models.square_root import SquareRoot
from jaxsv.process import Path, SpotProcess
from jaxsv.random.keys import checked_key, seeds_of
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.discretise import discretise, scheme_refusal
from jaxsv.simulation.grid import Grid, plan_grid
from jaxsv.simulation.loop import Chunk
from jaxsv.simulation.memory import available_bytes

_MAX_PATHS = 2**31 - 2**20  # a row's index, the last chunk's spare rows included, is an int32
_NUMBERS_A_STEP = 32  # about what the grid and a model's constants hold


class Paths(eqx.Module):
    """Simulated paths, with one row a path and one column a time.

    Attributes:
        times: The times, in years.
        spot: The spot, or None for a `SquareRoot` process alone.
        variance: The spot's instantaneous variance.
        weight: The likelihood ratio of each path so far, or None where paths carry none. Under a
            model with jumps it is 1, and holds the derivative in their intensity: multiply by it
            before averaging what you differentiate.
    """

    times: jax.Array
    spot: jax.Array | None
    variance: jax.Array
    weight: jax.Array | None = None


def simulate(
    model: Model | SquareRoot,
    market: Market | None = None,
    times: Real = None,
    paths: int = 2**10,
    steps: int | None = None,
    *,
    scheme: Scheme | None = None,
    sampler: str = "pseudo",
    antithetic: bool = False,
    key: jax.Array | None = None,
) -> Paths:
    """Paths of the spot and its variance under the pricing measure.

    Only the values at `times` are stored, and a request too large for memory raises a ValueError
    at once. The call can be compiled, mapped and differentiated by JAX in the model, the market
    and the times. Invalid input raises a ValueError, or gives NaN where it is traced.

    Args:
        model: Any model, or a `SquareRoot` process.
        market: The spot and rates. A `SquareRoot` process needs none.
        times: Increasing times in years. The first may be zero.
        paths: The number of paths.
        steps: The number of time steps to the last time, by default the model's own. They are as
            even as `times` allow, with at least one between two times.
        scheme: One of `jaxsv.schemes`. By default the model's own.
        sampler: "pseudo" for independent paths, or "sobol" for one scramble of Sobol points with a
            Brownian bridge.
        antithetic: Whether rows 2i and 2i + 1 take opposite normals.
        key: The JAX key. By default `jax.random.key(0)`.

    >>> model = sv.Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)
    >>> paths = sv.simulate(model, sv.Market(100), times=[0, 0.5, 1], paths=1000, steps=64)
    >>> paths.spot.shape, float(paths.spot[0, 0]), float(paths.variance[0, 0])
    ((1000, 3), 100.0, 0.04)
    """
    has_spot = not isinstance(model, SquareRoot)
    model, market = _checked_inputs(model, market, scheme)
    times, paths = _checked_times(times), as_count("paths", paths)
    steps = model.default_steps if steps is None else as_count("steps", steps)
    require_option("sampler", sampler, ("pseudo", "sobol"))
    require_option("antithetic", antithetic, (False, True))
    layout, key = Layout.of(paths, 1, sampler, antithetic), checked_key(key)

    def require_room(arrays: int) -> None:
        _require_room(paths, len(times), steps, arrays, layout)

    require_room(1 + has_spot)  # before the grid, which may itself be too large
    grid = plan_grid(steps, *_dates(model, times))
    run = _simulate.trace(model, market, times, scheme, grid, key, layout, paths, has_spot)
    if run.out_info.weight is not None:
        require_room(3)
    return _simulate(model, market, times, scheme, grid, key, layout, paths, has_spot)


def _checked_inputs(model: Any, market: Any, scheme: Any) -> tuple[Model, Market]:
    if not isinstance(model, Model | SquareRoot):
        raise TypeError(f"model must be an instance of a jaxsv model, got {model!r}")
    model.check()
    model.require_scalars()
    if isinstance(model, SquareRoot):
        model = Heston(model.v0, model.kappa, model.theta, model.xi, rho=0.0)
        market = Market(1.0) if market is None else market
    if not isinstance(market, Market):
        raise TypeError(f"market must be an instance of a jaxsv market, got {market!r}")
    market.check()
    market.require_scalars()
    if not isinstance(scheme, Scheme | None):
        raise ValueError(f"scheme must come from jaxsv.schemes, got {scheme!r}")
    if reason := scheme_refusal(model, scheme):
        raise ValueError(reason)
    return model, market


def _checked_times(times: Real) -> Real:
    times = as_real("times", times)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"times must be one time or a list of them, got shape {times.shape}")
    times = times.reshape(-1)
    NON_NEGATIVE.require("times", times)
    if (known := concrete(times)) is not None and (stalls := np.diff(known) <= 0).any():
        index = np.argmax(stalls)
        raise ValueError(f"times must increase, got {known[index + 1]} after {known[index]}")
    return times


def _require_room(paths: int, times: int, steps: int, arrays: int, layout: Layout) -> None:
    # A chunk's own rows exist twice beside the result: as they are recorded, and transposed.
    numbers = arrays * times * (paths + 2 * layout.width) + _NUMBERS_A_STEP * steps
    needed, available = numbers * jnp.result_type(float).itemsize, available_bytes()
    if needed > available:
        raise ValueError(
            f"{paths:,} paths at {times:,} times, in {steps:,} steps, need {needed / 1e9:,.1f} GB "
            f"of memory, and {available / 1e9:,.1f} GB is available. Ask for fewer, in batches "
            "with different keys, or price a PathPayoff, which stores no paths"
        )
    if paths > _MAX_PATHS:
        raise ValueError(f"paths must be at most {_MAX_PATHS:,}, got {paths:,}")


def _dates(model: Model, times: Real) -> tuple[Real, ...]:
    """The last time is the grid's only maturity, which spaces the steps evenly."""
    return times[-1], times[:-1], model.breakpoints()


@functools.partial(jax.jit, static_argnames=("layout", "paths", "has_spot"))
def _simulate(
    model: Model,
    market: Market,
    times: jax.Array,
    scheme: Scheme | None,
    grid: Grid,
    key: jax.Array,
    layout: Layout,
    paths: int,
    has_spot: bool,
) -> Paths:
    grid_times, seeds = grid.times(*_dates(model, times)), seeds_of(key)
    dynamics = discretise(model, grid, grid_times, scheme, true_law=True)
    process = SpotProcess.of(dynamics, market, grid_times)
    nodes = jnp.searchsorted(grid_times, times - date_slack(times))
    valid = model.valid() & market.valid()
    valid &= NON_NEGATIVE.contains(times).all() & (times[1:] > times[:-1]).all()
    unit = jnp.where(valid, 1.0, jnp.nan)

    @jax.jit
    def sample(number: jax.Array) -> tuple[Any, ...]:
        log_spot, variance, log_weight = _record(process, Chunk(grid, layout, seeds, number), nodes)
        spot = market.spot * jnp.exp(log_spot) if has_spot else None
        weight = None if log_weight is None else jnp.exp(log_weight)
        return jax.tree.map(lambda x: unit * x.T, (spot, variance, weight))

    def fill(results: Any, number: jax.Array) -> tuple[Any, None]:
        rows = number.astype(jnp.int32) * layout.width + jnp.arange(layout.width, dtype=jnp.int32)

        def put(result: jax.Array, part: jax.Array) -> jax.Array:
            return result.at[rows].set(part, mode="drop", unique_indices=True)

        return jax.tree.map(put, results, jax.checkpoint(sample, prevent_cse=False)(number)), None

    shapes = jax.eval_shape(sample, jnp.uint32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((paths, len(times)), x.dtype), shapes)
    return Paths(times, *lax.scan(fill, empty, jnp.arange(layout.chunks, dtype=jnp.uint32))[0])


def _record(process: SpotProcess, chunk: Chunk, nodes: jax.Array) -> tuple[Any, ...]:
    """The log spot, variance and log weight (or None) at the nodes, with shape (node, path)."""

    def observe(path: Path) -> tuple[jax.Array, ...]:
        values = (path.log_spot, process.dynamics.variance(path.factors), path.log_weight)
        return tuple(jnp.broadcast_to(value, (1, chunk.layout.width)) for value in values)

    def advance(carry: Any, time_step: Any, noise: Noise) -> tuple[Any, None]:
        (path, records), (row, constants) = carry, time_step
        path, _ = process.advance(path, constants, noise)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return (path, jax.tree.map(write, records, observe(path))), None

    # Each step writes to the row of the next node, so the one that ends there writes last.
    rows = jnp.searchsorted(nodes, jnp.arange(1, chunk.grid.steps + 1))
    start = process.start(chunk)
    records = tuple(jnp.repeat(value, len(nodes), axis=0) for value in observe(start))
    (end, records), _ = chunk.walk(
        advance, (start, records), (rows, process.time_steps), process.noises
    )
    # Times closer than the grid can tell apart share the first one's row.
    log_spot, variance, log_weight = (record[jnp.searchsorted(nodes, nodes)] for record in records)
    return log_spot, variance, log_weight if end.log_weight.ndim else None
