"""The few sizes that arrays are padded to, so that data of many sizes share a compiled program."""

import numpy as np

from jaxsv.arrays import Real

# Beyond this many entries padding itself costs time and memory, so the sizes lie closer.
_LARGE, _SIZES_PER_DOUBLING = 1024, 4


def padded_size(size: int, least: int, growth: int = 2, large: int = _LARGE) -> int:
    """The first of `least`, `least` × `growth`, ... that holds `size`, up to `large`."""
    large = max(large, least)
    if size > large:
        spacing = 2 ** ((size - 1).bit_length() - 1) // _SIZES_PER_DOUBLING
        return -(-size // spacing) * spacing
    while least < size:
        least *= growth
    return min(least, large)


def repeat_last(array: Real, size: int, axis: int = 0) -> np.ndarray:
    """The array, lengthened along an axis by its last entry."""
    return np.take(array, np.arange(size), axis, mode="clip")
