"""The Brownian bridge: a walk built from its end inward, by halves."""

from types import ModuleType
from typing import NamedTuple

from jaxsv.arrays import Real


class Bridge(NamedTuple):
    """What each normal does, most important first. The walk W has steps of variance one.

    A normal Z sets W[middle] = W[left] + share × (W[right] − W[left]) + deviation × Z. The first
    sets the end of the walk, the second its middle, and so on.

    Attributes:
        nodes: The left, middle and right of each normal, on a last axis.
        weights: Its share and its deviation, likewise.
        length: The number of steps of the walk, and so of normals that are used.
    """

    nodes: Real
    weights: Real
    length: Real


def plan_bridge(xp: ModuleType, size: int, length: Real) -> Bridge:
    """The bridge of a walk of `length` steps, with room for `size`.

    `xp` is NumPy, or `jax.numpy` where the length is traced.
    """
    # Halving [0, 2^levels] and scaling down to [0, length] reaches each inner point exactly once.
    levels = max(size - 1, 1).bit_length()
    order = xp.arange(1, 2**levels)
    level = (order[:, None] >= 2 ** xp.arange(1, levels + 1)).sum(axis=1)
    halves = 2 * (order - 2**level)[:, None] + xp.arange(3)
    nodes = halves * length // 2 ** (level[:, None] + 1)
    early, late = xp.diff(nodes).T
    share = early / xp.maximum(early + late, 1)
    weights = xp.stack([share, xp.sqrt(share * late)], axis=1)
    splits = xp.argsort(early * late == 0, stable=True)[: size - 1]
    end = xp.asarray([[0, 1, 0]])
    return Bridge(
        xp.concatenate([end * length, nodes[splits]]).astype("uint32"),
        xp.concatenate([end[:, :2] * xp.sqrt(length), weights[splits]]),
        xp.asarray(length).astype("uint32"),
    )
