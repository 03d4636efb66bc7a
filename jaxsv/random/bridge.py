"""The Brownian bridge, as an orthogonal matrix."""

from types import ModuleType

from jaxsv.fields import Real


def bridge_matrix(xp: ModuleType, size: int, live: Real) -> Real:
    """The matrix that takes normals, most important first, to the increments of a walk.

    The first normal sets the end of the walk, the second its middle, and so on by halves.

    Args:
        xp: NumPy, or `jax.numpy` where `live` is traced.
        size: The number of rows and columns.
        live: The number of increments in use. Later rows and columns are zero.
    """
    index = xp.arange(size)
    # Halving [0, 2^levels] and scaling down to [0, live] reaches each inner point exactly once.
    levels = max(size - 1, 1).bit_length()
    order = xp.arange(1, 2**levels)
    level = (order[:, None] >= 2 ** xp.arange(1, levels + 1)).sum(axis=1)
    left, middle, right = (
        (2 * (order - 2**level) + half) * live // 2 ** (level + 1) for half in range(3)
    )
    splits = (left < middle) & (middle < right)
    rows = index[:, None]
    early, late = xp.maximum(middle - left, 1), xp.maximum(right - middle, 1)
    rise = ((left <= rows) & (rows < middle)) * xp.sqrt(late / (early * (early + late)))
    fall = ((middle <= rows) & (rows < right)) * xp.sqrt(early / (late * (early + late)))
    first = xp.argsort(~splits, stable=True)[: size - 1]
    end = (rows < live) / xp.sqrt(xp.maximum(live, 1))
    return xp.concatenate([end, ((rise - fall) * splits)[:, first]], axis=1)
