"""Paths in chunks of bounded size, spread over all devices, and their running sums."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

_AXIS = "jaxsv_paths"
# A CPU wants a chunk's vectors in its cache; an accelerator wants enough of them to fill it.
_CHUNK_PATHS = {"cpu": 2**11}
_ACCELERATOR_CHUNK_PATHS = 2**17


def chunk_paths(backend: str) -> int:
    return _CHUNK_PATHS.get(backend, _ACCELERATOR_CHUNK_PATHS)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How paths are split. Every chunk holds the same number of points of every replicate.

    A replicate is an independent estimate: a scramble of the Sobol points, or a batch of
    pseudo-random paths. Path number p is point p // replicates of replicate p % replicates.
    """

    replicates: int
    points: int
    chunks: int
    sampler: str
    antithetic: bool

    @classmethod
    def of(
        cls, paths: int, replicates: int, sampler: str, antithetic: bool, width: int | None = None
    ) -> "Layout":
        """The layout of at least `paths` paths, in chunks of at most about `width`."""
        width = width or chunk_paths(jax.default_backend())
        pair = 2 if antithetic else 1
        groups = -(-paths // (replicates * pair))
        chunks = -(-groups // max(width // (replicates * pair), 1))
        return cls(replicates, pair * -(-groups // chunks), chunks, sampler, antithetic)

    @property
    def width(self) -> int:
        """The paths in a chunk."""
        return self.points * self.replicates

    @property
    def paths(self) -> int:
        return self.width * self.chunks

    def by_replicate(self, values: jax.Array) -> jax.Array:
        """The chunk's mean for each replicate: the last axis, of paths, becomes a first axis."""
        shape = values.shape[:-1]
        values = jnp.broadcast_to(values, (*shape, self.width))
        means = values.reshape(*shape, self.points, self.replicates).mean(axis=-2)
        return jnp.moveaxis(means, -1, 0)


def mean_over_chunks(sample: Callable[[jax.Array], Any], chunks: int | jax.Array) -> Any:
    """The mean of a pytree `sample(chunk)`, in memory that does not grow with the chunks.

    Reverse-mode differentiation simulates each chunk again in place of storing it.
    """
    if isinstance(chunks, int) and chunks == 1:
        return sample(jnp.uint32(0))
    sample = jax.checkpoint(sample, prevent_cse=False)
    devices = _devices()
    rounds = (chunks + len(devices) - 1) // len(devices)

    def share(device: jax.Array) -> Any:
        def add(turn: jax.Array, totals: tuple[Any, Any]) -> tuple[Any, Any]:
            chunk = turn * len(devices) + device
            # A device with no chunk left repeats the last one, and counts it for nothing.
            weight = jnp.where(chunk < chunks, 1 / jnp.asarray(chunks, float), 0.0)
            terms = sample(jnp.minimum(chunk, chunks - 1).astype(jnp.uint32))
            return _compensated_add(*totals, jax.tree.map(lambda x: weight * x, terms))

        shapes = jax.eval_shape(sample, jnp.uint32(0))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.fori_loop(0, rounds, add, (zeros, zeros))[0]

    if len(devices) == 1:
        return share(jnp.int32(0))
    return jax.shard_map(
        lambda: lax.psum(share(lax.axis_index(_AXIS)), _AXIS),
        mesh=Mesh(np.array(devices), (_AXIS,)),
        in_specs=(),
        out_specs=PartitionSpec(),
        check_vma=False,
    )()


def _devices() -> list[Any]:
    """All devices of all hosts, unless the caller has a mesh of their own."""
    return jax.devices() if jax.sharding.get_abstract_mesh().empty else jax.devices()[:1]


def _compensated_add(total: Any, lost: Any, terms: Any) -> tuple[Any, Any]:
    """Kahan's sum, which keeps float32 accurate over any number of chunks."""
    if jnp.result_type(float) == jnp.float64:
        return jax.tree.map(jnp.add, total, terms), lost
    terms = jax.tree.map(jnp.add, terms, lost)
    updated = jax.tree.map(jnp.add, total, terms)
    return updated, jax.tree.map(lambda new, old, term: term - (new - old), updated, total, terms)
