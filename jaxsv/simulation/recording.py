"""Paths written down at chosen times, one chunk at a time."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import KeyWords, Real
from jaxsv.dynamics import Noise
from jaxsv.fields import NON_NEGATIVE
from jaxsv.frozen import Frozen
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.process import Path, SpotProcess, with_dividends
from jaxsv.programs.jit import program
from jaxsv.random.keys import seeds_of
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.folding import start_of
from jaxsv.simulation.grid import Capacity, Grid, model_dates, plan_grid
from jaxsv.simulation.loop import Chunk
from jaxsv.simulation.spacing import Spacing
from jaxsv.times import date_slack


class Recording(Frozen):
    """What to simulate, and the times at which to keep it."""

    model: Model
    market: Market
    times: Real
    scheme: Scheme | None
    grid: Grid
    layout: Layout = eqx.field(static=True)
    has_spot: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        market: Market,
        times: Real,
        scheme: Scheme | None,
        spacing: Spacing,
        layout: Layout,
        has_spot: bool,
        room: Capacity | None = None,
    ) -> Self:
        grid = plan_grid(spacing, *_dates(model, market, times), room=room)
        return cls(model, market, times, scheme, grid, layout, has_spot)


def _dates(model: Model, market: Market, times: Real) -> tuple[Real, ...]:
    """The last time is the grid's only maturity, which spaces the steps evenly."""
    return times[-1], times[:-1], model_dates(model, market)


@program(label="a simulation")
def one_chunk(recording: Recording, key: KeyWords, number: Real) -> tuple[Any, ...]:
    """The spot, the variance and the weight, each with shape (path, time) or None."""
    model, market, times, grid = recording.model, recording.market, recording.times, recording.grid
    grid_times = grid.times(*_dates(model, market, times))
    process = model.spot_process(market, grid_times, recording.scheme, unweighted=True)
    process = with_dividends(process, market)
    nodes = jnp.searchsorted(grid_times, times - date_slack(times))
    chunk = Chunk(grid, recording.layout, seeds_of(key), number)
    log_spot, variance, log_weight = _record(process, chunk, nodes)
    spot = market.spot * jnp.exp(log_spot) if recording.has_spot else None
    weight = None if log_weight is None else jnp.exp(log_weight)
    return jax.tree.map(jnp.transpose, (spot, variance, weight))


@functools.partial(jax.jit, static_argnames="paths")
def all_paths(recording: Recording, key: KeyWords, paths: int) -> tuple[Any, ...]:
    """`one_chunk` for every chunk in one program, with NaN throughout if any input is invalid."""
    layout, times = recording.layout, recording.times
    valid = recording.model.valid() & recording.market.valid()
    valid &= NON_NEGATIVE.contains(times).all() & (times[1:] > times[:-1]).all()
    unit = jnp.where(valid, 1.0, jnp.nan)
    sample = jax.checkpoint(lambda number: one_chunk(recording, key, number), prevent_cse=False)

    def fill(results: Any, number: jax.Array) -> tuple[Any, None]:
        rows = number.astype(jnp.int32) * layout.width + jnp.arange(layout.width, dtype=jnp.int32)

        def put(result: jax.Array, part: jax.Array) -> jax.Array:
            return result.at[rows].set(unit * part, mode="drop", unique_indices=True)

        return jax.tree.map(put, results, sample(number)), None

    shapes = jax.eval_shape(sample, jnp.uint32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((paths, len(times)), x.dtype), shapes)
    return lax.scan(fill, empty, jnp.arange(layout.chunks, dtype=jnp.uint32))[0]


def _record(process: SpotProcess, chunk: Chunk, nodes: jax.Array) -> tuple[Any, ...]:
    """The log spot, variance and log weight (or None) at the nodes, with shape (node, path)."""

    def observe(path: Path) -> tuple[jax.Array, ...]:
        log_weight = 0.0 if path.log_weight is None else path.log_weight
        values = (path.log_spot, process.variance(path), log_weight)
        return tuple(jnp.broadcast_to(value, (1, chunk.layout.width)) for value in values)

    def advance(carry: Any, inputs: Any, noise: Noise) -> tuple[Any, None]:
        path, records = carry
        row, time_step = inputs
        path, _ = process.advance(path, time_step, noise)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return (path, jax.tree.map(write, records, observe(path))), None

    # Each step writes to the row of the next node, so the one that ends there writes last.
    rows = jnp.searchsorted(nodes, jnp.arange(1, chunk.grid.steps + 1))
    start = start_of(process, chunk)
    records = tuple(jnp.repeat(value, len(nodes), axis=0) for value in observe(start))
    inputs = (rows, process.time_steps)
    (end, records), _ = chunk.walk(advance, (start, records), inputs, process.noises)
    # Times closer than the grid can tell apart share the first one's row.
    log_spot, variance, log_weight = (record[jnp.searchsorted(nodes, nodes)] for record in records)
    return log_spot, variance, None if end.log_weight is None else log_weight
