"""Arrays of options laid out in rows of one expiry, so that a row shares that expiry's work."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.fields import Real, concrete


class Expiries(NamedTuple):
    """The elements of a maturity array, in rows that each hold one date.

    Attributes:
        first: For each distinct date, its first row.
        owner: For each row, the index of its date.
        members: The elements in each row. A row that is not full repeats one.
        place: For each element, its position in the flattened rows.
    """

    first: Real
    owner: Real
    members: Real
    place: Real


def group_expiries(maturity: Real) -> Expiries | None:
    """Rows for equal maturities, or None if they are traced or no date repeats."""
    known = concrete(maturity)
    return None if known is None else _group(known.astype(float).tobytes())


@functools.lru_cache(maxsize=16)
def _group(maturities: bytes) -> Expiries | None:
    dates = np.frombuffer(maturities)
    _, first, which, counts = np.unique(
        dates, return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(dates):
        return None
    # Narrow rows waste less, but a row itself costs about as much as 8 options.
    width = min((2, 4, 8, 16, 32, 64), key=lambda n: (n + 8) * np.ceil(counts / n).sum())
    rows = -(-counts // width)
    owner = np.repeat(np.arange(len(first)), rows)
    order = np.argsort(which, kind="stable")
    padding = rows * width - counts
    place = np.empty_like(order)
    place[order] = np.arange(len(dates)) + (np.cumsum(padding) - padding)[which[order]]
    members = np.repeat(first[owner], width)
    members[place] = np.arange(len(dates))
    return Expiries(np.cumsum(rows) - rows, owner, members.reshape(-1, width), place)


class Rows:
    """The way between arrays of a contract's `shape` and rows of one maturity each.

    Without `expiries`, each element of the maturity array has a row of its own.
    """

    def __init__(self, expiries: Expiries | None, maturity: Real, shape: tuple[int, ...]) -> None:
        lengths = (1,) * (len(shape) - np.ndim(maturity)) + np.shape(maturity)
        # Axes along which the maturity varies go first.
        self._order = np.argsort(np.equal(lengths, 1), kind="stable")
        self._expiries, self._elements, self._shape = expiries, np.size(maturity), shape

    def pack(self, array: Real) -> jax.Array:
        rows = jnp.broadcast_to(array, self._shape).transpose(self._order)
        rows = rows.reshape(self._elements, -1)
        if self._expiries is None:
            return rows
        return rows[self._expiries.members].reshape(len(self._expiries.owner), -1)

    def unpack(self, rows: jax.Array) -> jax.Array:
        if self._expiries is not None:
            rows = rows.reshape(self._expiries.members.size, -1)[self._expiries.place]
        moved = rows.reshape([self._shape[axis] for axis in self._order])
        return moved.transpose(np.argsort(self._order))
