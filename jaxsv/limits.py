"""The largest inputs that are priced. Each is beyond what a few GB of memory or a day would do."""

from typing import NamedTuple


class Limit(NamedTuple):
    """The most that a size may be."""

    most: int

    def require(self, name: str, size: int | None) -> None:
        """Raise, naming what the size is of, if it is beyond the limit."""
        if size is not None and size > self.most:
            power = self.most.bit_length() - 1
            most = f"2**{power} = {self.most:,}" if self.most == 2**power else f"{self.most:,}"
            raise ValueError(f"{name} must be at most {most}, got {size:,}")


# A path's number is one 32-bit word.
PATHS = Limit(2**32)
# In `simulate` a row's index, the last chunk's spare rows included, is an int32.
STORED_PATHS = Limit(2**31 - 2**20)
# The grid and a model's constants take about 256 bytes a step.
STEPS = Limit(2**24)
# For a method that steps through them. Every step looks at every date, so this many take hours.
DATES = Limit(2**20)
# The elements of a result. One array of so many is 2 GB.
PRICES = Limit(2**28)
# A simulation keeps running sums for each replicate of each, in about 2 kB.
SIMULATED_PRICES = Limit(2**21)
# Solves on a grid, and policies of exercise. Each has a plan of its own, and takes up to a second.
SOLVES = Limit(2**16)
# The matrices of `MixedPDE`'s splines grow as the square of its nodes.
MESH_NODES = Limit(2**13)
# In `FiniteDifference`, the jumps' matrix and the factor's grow as the squares of the first two.
GRID_CELLS, GRID_NODES, GRID_STEPS = Limit(2**13), Limit(2**9), Limit(2**20)
# A smooth surface keeps a matrix of its nodes for each, and takes a millisecond a round on it.
SMOOTH_EXPIRIES = Limit(2**10)
