"""Arrays of options laid out in rows of one expiry, so that a row shares that expiry's work."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsv.arrays import Real, is_traced, namespace
from jaxsv.methods.packing import expiry_groups

# Narrow rows waste less, but a row itself costs about as much as 8 options.
_WIDTHS, _ROW_COST = (2, 4, 8, 16, 32, 64), 8


class Expiries(NamedTuple):
    """The elements of a maturity array, in rows that each hold one date.

    Attributes:
        first: For each distinct date, its first row.
        owner: For each row, the index of its date.
        members: The elements in each row. A row that is not full repeats one. None where the
            elements are the rows already, and then so is `place`.
        place: For each element, its position in the flattened rows.
    """

    first: Real
    owner: Real
    members: Real = None
    place: Real = None


def group_expiries(maturity: Real) -> Expiries | None:
    """Rows for equal maturities, or None if they are traced or no date repeats."""
    if is_traced(maturity):
        return None
    groups = expiry_groups(maturity, np.shape(maturity))
    if groups.counts.max() == 1:
        return None
    width = min(_WIDTHS, key=lambda width: (width + _ROW_COST) * groups.rows_needed(width).sum())
    rows = groups.rows_needed(width)
    owner = np.repeat(np.arange(len(rows)), rows)
    return Expiries(np.cumsum(rows) - rows, owner, *groups.rows(width))


class Rows:
    """The way between arrays of a contract's `shape` and rows of one maturity each.

    Without `expiries`, each element of the maturity array has a row of its own.
    """

    def __init__(self, expiries: Expiries | None, maturity: Real, shape: tuple[int, ...]) -> None:
        lengths = (1,) * (len(shape) - np.ndim(maturity)) + np.shape(maturity)
        # Axes along which the maturity varies go first.
        self._order = np.argsort(np.equal(lengths, 1), kind="stable")
        self._expiries = None if expiries is None or expiries.members is None else expiries
        self._elements, self._shape = np.size(maturity), shape

    def pack(self, array: Real) -> Real:
        rows = (
            namespace(array, self._expiries).broadcast_to(array, self._shape).transpose(self._order)
        )
        rows = rows.reshape(self._elements, -1)
        if self._expiries is None:
            return rows
        return rows[self._expiries.members].reshape(len(self._expiries.owner), -1)

    def unpack(self, rows: jax.Array) -> jax.Array:
        if self._expiries is not None:
            rows = rows.reshape(self._expiries.members.size, -1)[self._expiries.place]
        moved = rows.reshape([self._shape[axis] for axis in self._order])
        return moved.transpose(np.argsort(self._order))
