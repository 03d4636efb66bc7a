"""A local vol, and perhaps a leverage, on cells in time and nodes in moneyness."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real, Scalar, namespace
from jaxsv.fields import NON_NEGATIVE, POSITIVE, Checked, as_real, broadcast_shape, parameter
from jaxsv.leveraged import Leverage
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.quotients import root
from jaxsv.numerics.safe import safe_divide, tiny
from jaxsv.programs.jit import program
from jaxsv.times import reached
from jaxsv.transforms.fusion import computed_once
from jaxsv.transforms.loops import entry


class VolTable(Checked):
    """Values that are constant over a cell of time, and linear between the nodes in moneyness.

    The last cell holds for all later times, and the outer nodes for all spots beyond them. Under
    cash dividends the moneyness is that of the pure stock, (spot − escrow)/pure forward.

    Attributes:
        times: The ends of the cells, from zero.
        log_forwards: The log of the pure forward at each.
        width: The nodes in log moneyness are `width` × sinh(`spacing` × j), for whole j about zero.
        spacing: See `width`.
        local_vol: A row for each cell.
        leverage: Likewise, or None if it is the local vol itself.
        escrows: For each cell, the value of the cash dividends still to come; or None.
    """

    times: Real = parameter(0.0)
    log_forwards: Real = parameter()
    width: Real = parameter(0.0, strict=True)
    spacing: Real = parameter(0.0, strict=True)
    local_vol: Real = parameter(0.0, strict=True)
    leverage: Real = parameter(0.0, strict=True, default=None)
    escrows: Real = parameter(0.0, default=None)

    def __repr__(self) -> str:
        return f"VolTable(shape={np.shape(self.local_vol)})"

    def check_structure(self) -> None:
        shape = np.shape(self.local_vol)
        if len(shape) != 2 or shape[0] < 1 or shape[1] < 3 or shape[1] % 2 == 0:
            raise ValueError(
                f"VolTable.local_vol must have a row of an odd number of nodes, at least 3, for "
                f"each cell, got shape {shape}"
            )
        ends = (shape[0] + 1,)
        wanted = {"times": ends, "log_forwards": ends, "leverage": shape, "escrows": shape[:1]}
        for name in self.domains().keys() - {"local_vol"}:
            if (found := np.shape(getattr(self, name))) != wanted.get(name, ()):
                raise ValueError(
                    f"{self._label(name)} must have shape {wanted.get(name, ())}, got {found}"
                )

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield self.times[0] == 0, "times must start at zero"
        yield self.times[1:] > self.times[:-1], "times must increase"

    @property
    def middle(self) -> int:
        """The node at the forward."""
        return self.local_vol.shape[1] // 2

    def nodes(self) -> Real:
        """In log moneyness."""
        counts = np.arange(-self.middle, self.middle + 1)
        return self.width * namespace(self.spacing).sinh(self.spacing * counts)

    def mean_variance(self, horizon: Real) -> Real:
        """Of the local vol at the forward, up to a time."""
        return self._shares(horizon) @ self.local_vol[:, self.middle] ** 2

    def mean_vols(self, log_spots: Real, horizon: Real) -> Real:
        """Roughly the root mean square of the local vol up to a time, at the logs of some spots."""
        xp, shares = namespace(self, log_spots, horizon), self._shares(horizon)
        places = log_spots - shares @ self.log_forwards[1:]
        return xp.interp(places, self.nodes(), xp.sqrt(shares @ self.local_vol**2))

    def _shares(self, horizon: Real) -> Real:
        xp = namespace(self, horizon)
        return xp.diff(xp.append(xp.minimum(self.times[:-1], horizon), horizon)) / horizon

    def place(self, log_moneyness: Real) -> tuple[jax.Array, jax.Array]:
        """The node at or below, and the share of the way to the next."""
        side = jnp.where(log_moneyness < 0, -1.0, 1.0)
        distance = side * log_moneyness * (1 / self.width)
        angle = side * fast_log(distance + root(1 + distance**2))
        position = computed_once(jnp.clip(angle * (1 / self.spacing), -self.middle, self.middle))
        below = jnp.minimum((position + self.middle).astype(jnp.int32), 2 * self.middle - 1)
        return below, position + (self.middle - below)

    def along(self, row: jax.Array, log_moneyness: Real) -> jax.Array:
        """From values at the nodes to those between."""
        below, share = self.place(log_moneyness)
        low, high = (x.at[below].get(mode="clip") for x in (row[:-1], row[1:]))
        return low + share * (high - low)

    def by_step(self, values: Real) -> Leverage:
        """A table in the shape of this one's, as a function of the time and the real spot."""
        mean_square = self._means(values**2)

        def between(start: Scalar, end: Scalar) -> Callable[[Real], Real]:
            row = computed_once(root(jnp.maximum(mean_square(start, end), tiny())))
            return self._of_spot(row, (start + end) / 2)

        return between

    def steadiness(self, values: Real) -> Callable[[Scalar, Scalar], Scalar]:
        """At the forward, the mean between two times over the root mean square.

        A leverage that changes within a step, as over a weekend, passes on only this share of the
        correlation.
        """
        middle = abs(values[:, self.middle])
        means = self._means(namespace(middle).stack([middle, middle**2], axis=1))

        def between(start: Scalar, end: Scalar) -> Scalar:
            mean, square = means(start, end)
            return mean / root(square + tiny())

        return between

    def _means(self, rows: Real) -> Callable[[Scalar, Scalar], jax.Array]:
        # In NumPy for a table that a caller's `jit` closes over, which XLA would sum slowly.
        xp, times = namespace(self.times, rows), jnp.asarray(self.times)
        gains = rows * xp.diff(self.times)[:, None]
        totals = xp.cumsum(gains, axis=0) - gains

        def between(start: Scalar, end: Scalar) -> jax.Array:
            last = jnp.sum(~reached(times[1:-1], end))
            first = jnp.minimum(jnp.sum(reached(start, times[1:-1])), last)
            (early, before), (late, after) = (entry((rows, totals), k) for k in (first, last))
            # What differs from the last cell's value, which spares a short step any cancellation.
            excess = after - before - early * (start - times[first]) - late * (times[last] - start)
            return late + excess * safe_divide(1.0 * (first < last), end - start)

        return between

    def _of_spot(self, row: jax.Array, time: Scalar) -> Callable[[Real], Real]:
        cell = jnp.sum(~reached(self.times[1:-1], time))
        (start, low), (end, high) = (
            entry((self.times, self.log_forwards), cell + k) for k in (0, 1)
        )
        log_forward = computed_once(low + (time - start) / (end - start) * (high - low))
        if self.escrows is None:
            return lambda log_spot: self.along(row, log_spot - log_forward)
        escrow = computed_once(entry(self.escrows, cell))

        def of_pure_stock(log_spot: Real) -> Real:
            at_risk = jnp.maximum(1 - escrow * jnp.exp(-log_spot), tiny())
            return at_risk * self.along(row, log_spot + fast_log(at_risk) - log_forward)

        return of_pure_stock

    def read(self, values: Real, spot: Real, time: Real) -> jax.Array:
        """Such a table at spots and times that broadcast. What is traced and invalid gives NaN."""
        POSITIVE.require("spot", spot := as_real("spot", spot))
        NON_NEGATIVE.require("time", time := as_real("time", time))
        ones = np.ones(broadcast_shape(spot=spot, time=time))
        return _read(self, values, (spot * ones).ravel(), (time * ones).ravel()).reshape(ones.shape)


@program(quick=True, label="a table's values")
def _read(table: VolTable, values: Real, spots: Real, times: Real) -> jax.Array:
    def one(point: tuple[Scalar, Scalar]) -> jax.Array:
        spot, time = point
        is_valid = POSITIVE.contains(spot) & NON_NEGATIVE.contains(time)
        row = entry(values, jnp.sum(~reached(table.times[1:-1], time)))
        return jnp.where(is_valid, table._of_spot(row, time)(jnp.log(spot)), jnp.nan)

    return jax.lax.map(one, (spots, times), batch_size=1024)
