"""The one path loop: a scan over time that hands each step its draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.dynamics import Noise
from jaxsv.fields import Real
from jaxsv.numerics.elementary import normal_from_bits
from jaxsv.random.counter import Stream, fold_in, mix
from jaxsv.random.sobol import sobol_bits
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.grid import MAX_BLOCKS, Grid

Advance = Callable[[Any, Any, Noise], tuple[Any, Any]]

# Counters of a step's stream from here on are the loop's; a scheme counts from zero.
_LOOP_COUNTER = 2**30
_WIDENING = 0.5


class Chunk(NamedTuple):
    """A chunk of paths. Its draws depend on the key and the paths' numbers alone.

    Attributes:
        grid: The time grid.
        layout: How paths are split into chunks and replicates.
        seeds: Three random words, from `seeds_of`.
        number: Which chunk this is.
        bridged: The bridged normals of each noise, where they are already drawn.
    """

    grid: Grid
    layout: Layout
    seeds: jax.Array
    number: jax.Array
    bridged: list[jax.Array] | None = None

    def widened(self, noises: int) -> tuple["Chunk", Real]:
        """A chunk whose paths end further out, and the log of the weights that undo that.

        Taming the tails so cuts the error of Sobol points, and keeps a few extreme paths from
        swaying a regression on control variates.
        """
        if not noises:
            return self, 0.0
        normals, stretch = self._leading_normals(noises), 1 + _WIDENING / math.sqrt(noises)
        squares = jnp.sum(normals[0].reshape(noises, -1) ** 2, axis=0)
        log_weight = noises * math.log(stretch) - (stretch**2 - 1) / 2 * squares
        return self._replace(bridged=self._bridge(normals, stretch)), log_weight

    def spread(self, state: Any) -> Any:
        """A state that is the same on all paths, with a last axis for them."""

        def widen(leaf: Any) -> jax.Array:
            leaf = jnp.asarray(leaf, dtype=jnp.result_type(leaf))
            return jnp.broadcast_to(leaf[..., None], (*leaf.shape, self.layout.width))

        return jax.tree.map(widen, state)

    def walk(self, advance: Advance, carry: Any, constants: Any, noises: int) -> tuple[Any, Any]:
        """Like `lax.scan(advance, carry, constants)`, with a `Noise` as a third argument.

        The leaves of `carry` are broadcast to the shapes that `advance` returns.
        """
        layout = self.layout
        lanes = jnp.arange(layout.width, dtype=jnp.uint32)
        numbers = self.number * np.uint32(layout.width) + lanes
        own = mix(numbers ^ self.seeds[0])
        shared, sign = own, jnp.ones(())
        if layout.antithetic:
            is_mirror = numbers // layout.replicates % 2
            shared = mix((numbers - is_mirror * layout.replicates) ^ self.seeds[0])
            sign = 1.0 - 2.0 * is_mirror.astype(float)
        blocks = self.bridged
        if blocks is None and layout.sampler == "sobol" and noises:
            blocks = self._bridge(self._leading_normals(noises))
        fills_blocks = blocks is not None and self.grid.steps > MAX_BLOCKS

        def body(state: tuple[Any, Any], time_step: tuple[jax.Array, Any]) -> tuple[Any, Any]:
            (carry, remaining), (index, constant) = state, time_step
            seed = fold_in(self.seeds[1], index)
            if blocks is not None and not fills_blocks:
                normals = [noise[index] for noise in blocks]
            else:
                normals = [Stream(shared, seed).normal(_LOOP_COUNTER + k) for k in range(noises)]
            if blocks is not None and fills_blocks:
                normals, remaining = self._fill(blocks, index, normals, remaining)
            if layout.antithetic:
                normals = [sign * normal for normal in normals]
            carry, output = advance(carry, constant, Noise(tuple(normals), Stream(own, seed)))
            return (carry, remaining), output

        remaining = [jnp.zeros(layout.width)] * noises if fills_blocks else None
        time_steps = (jnp.arange(self.grid.steps, dtype=jnp.uint32), constants)
        body = jax.jit(body)  # so that it is traced once, where its shapes are already settled
        state = _settle(body, (carry, remaining), jax.tree.map(lambda x: x[0], time_steps))
        (carry, _), outputs = lax.scan(body, state, time_steps)
        return carry, outputs

    def _leading_normals(self, noises: int) -> jax.Array:
        """The first normals of each noise, one for each block, with shape (block, noise × path)."""
        layout, count = self.layout, len(self.grid.bridge)
        points = self.number * np.uint32(layout.points) + np.arange(layout.points, dtype=np.uint32)
        points >>= int(layout.antithetic)
        dimensions = np.arange(count * noises)[:, None]
        seeds = fold_in(fold_in(self.seeds[2], dimensions), np.arange(layout.replicates))
        if layout.sampler == "sobol":
            bits = sobol_bits(points, seeds)
        else:
            bits = Stream(mix(points ^ self.seeds[0])[:, None], seeds[:, None]).bits(0)
        return normal_from_bits(bits).reshape(count, -1)

    def _bridge(self, normals: jax.Array, stretch: float = 1.0) -> list[jax.Array]:
        """Each noise's normals with shape (block, path). `stretch` scales the first of all."""
        bridge = self.grid.bridge * np.where(np.arange(len(normals)) == 0, stretch, 1.0)
        bridged = jnp.matmul(bridge, normals, precision="highest")
        return list(jnp.moveaxis(bridged.reshape(len(normals), -1, self.layout.width), 1, 0))

    def _fill(
        self, blocks: list[jax.Array], index: jax.Array, fresh: list[jax.Array], remaining: Any
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """A step's normals, given what remains of the sums that their block's normals fix."""
        step = index.astype(int)
        block, place = jnp.divmod(step, self.grid.block)
        left = jnp.clip(self.grid.live - step, 1, self.grid.block - place).astype(float)
        sums = [
            jnp.where(place == 0, jnp.sqrt(left) * noise[block], rest)
            for noise, rest in zip(blocks, remaining, strict=True)
        ]
        normals = [s / left + jnp.sqrt(1 - 1 / left) * z for s, z in zip(sums, fresh, strict=True)]
        return normals, [s - z for s, z in zip(sums, normals, strict=True)]


def _settle(body: Any, state: Any, time_step: Any) -> Any:
    """The state, broadcast until a step leaves its shapes as they are."""
    while True:
        shapes = jax.eval_shape(body, state, time_step)[0]
        settled = jax.tree.map(lambda x, like: jnp.full(like.shape, x, like.dtype), state, shapes)
        if jax.tree.map(jnp.shape, settled) == jax.tree.map(jnp.shape, state):
            return settled
        state = settled
