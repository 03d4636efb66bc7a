"""Options cut into tiles of a fixed shape, which a direct call prices one after another."""

import functools

import jax
import numpy as np

from jaxsv.methods.expiry_rows import Expiries
from jaxsv.methods.packing import ExpiryGroups
from jaxsv.numerics.padding import repeat_last

# The expiries, the rows, and the strikes in a row.
Shape = tuple[int, int, int]

# For a few options, for a surface, and for options that each have a date of their own.
_SHAPES: tuple[Shape, ...] = ((4, 4, 32), (12, 24, 32), (64, 64, 2))
# What an expiry's characteristic function and a call of the program cost, in options.
_EXPIRY_COST, _CALL_COST = 100, 500
# An accelerator needs this many times the rows to be kept busy.
_ACCELERATOR_ROWS = 64


@functools.lru_cache(maxsize=16)  # as many as `expiry_groups` keeps
def tiles_of(
    groups: ExpiryGroups, shape: Shape | None
) -> tuple[list[tuple[Expiries, np.ndarray]], np.ndarray]:
    """Each tile's plan and members, and each option's place among the tiles' results."""
    expiries, rows, width = shape or min(_SHAPES, key=lambda shape: _cost(groups, shape))
    if jax.default_backend() != "cpu":
        expiries, rows = expiries * _ACCELERATOR_ROWS, rows * _ACCELERATOR_ROWS
    members, place = groups.rows(width)
    date = np.repeat(np.arange(len(groups.counts)), groups.rows_needed(width))
    tiles: list[tuple[Expiries, np.ndarray]] = []
    new_row, start = np.empty(len(date), int), 0
    while start < len(date):
        end = min(start + rows, int(np.searchsorted(date, date[start] + expiries)))
        owner = repeat_last(date[start:end] - date[start], rows)
        first = repeat_last(np.unique(owner, return_index=True)[1], expiries)
        new_row[start:end] = len(tiles) * rows + np.arange(end - start)
        tiles.append((Expiries(first, owner), repeat_last(members[start:end], rows)))
        start = end
    return tiles, new_row[place // width] * width + place % width


def _cost(groups: ExpiryGroups, shape: Shape) -> float:
    expiries, rows, width = shape
    tiles = np.ceil(max(len(groups.counts) / expiries, groups.rows_needed(width).sum() / rows))
    return tiles * (_CALL_COST + expiries * _EXPIRY_COST + rows * width)
