"""A smooth mesh whose nodes crowd around several points."""

from typing import NamedTuple

import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.methods.finite_difference.resolution import STRIDES

_TABLE = np.linspace(0.0, 1.0, 48)
# From that table, enough for rounding.
_NEWTON_STEPS = 2


class Centre(NamedTuple):
    """Adds weight/√(width² + distance²) to the density of the nodes."""

    place: Real
    width: Real
    weight: float


def crowded(start: Real, end: Real, centres: list[Centre], cells: int, anchor: Real) -> Real:
    """The nodes. They are shifted a little, so that every grid has one on the `anchor`, if any."""
    xp = namespace(start, end, centres)
    places, widths, weights = xp.asarray(centres).T[..., None]

    def count_below(x: Real) -> Real:
        return (weights * xp.arcsinh((x - places) / widths)).sum(axis=0)

    # Each centre's own mesh resolves its own term, so together they tabulate the sum well.
    first, last = xp.arcsinh((start - places) / widths), xp.arcsinh((end - places) / widths)
    table = xp.sort((places + widths * xp.sinh(first + (last - first) * _TABLE)).ravel())
    counts = count_below(table)
    gap = (counts[-1] - counts[0]) / cells
    wanted = counts[0] + gap * np.arange(cells + 1)
    if anchor is not None:
        widest = max(STRIDES) * gap
        wanted += (count_below(anchor) - counts[0] + widest / 2) % widest - widest / 2
    nodes = xp.interp(wanted, counts, table)
    for _ in range(_NEWTON_STEPS):
        density = (weights / xp.hypot(widths, nodes - places)).sum(axis=0)
        nodes = nodes - (count_below(nodes) - wanted) / density
    return nodes
