"""Pytree fields that know their domain.

Concrete values are checked at once and raise. Traced values cannot be, so `valid` gives the same
verdict as an array, with which a caller turns its result into NaN.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# A number, a list or an array goes in; a float array is what the field then holds.
Real: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of finite numbers. `strict` leaves out its lower end."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False

    def contains(self, value: Real) -> Real:
        above = value > self.low if self.strict else value >= self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def require(self, name: str, value: Real) -> None:
        """Raise, naming the field and the value, if a concrete value lies outside."""
        known = concrete(value)
        if known is None or (inside := self.contains(known)).all():
            return
        index = np.unravel_index(np.argmin(inside), known.shape)
        place = f" at index {', '.join(map(str, index))}" if known.ndim else ""
        raise ValueError(f"{name} must be {self}, got {known[index]}{place}")

    def __str__(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'above' if self.strict else 'at least'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"at most {self.high:g}")
        return " and ".join(limits if len(limits) == 2 else ["finite", *limits])


POSITIVE = Domain(0.0, strict=True)
NON_NEGATIVE = Domain(0.0)


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a numeric field and its domain, which input checks and calibration both keep to.

    Args:
        low: The smallest value allowed.
        high: The largest value allowed.
        strict: Whether `low` itself is excluded.
        default: The value when none is given. None makes the field optional.
    """
    return dataclasses.field(default=default, metadata={"domain": Domain(low, high, strict)})


def choice(*options: Any) -> Any:
    """Declare a static field that takes one of `options`, by default the first."""
    return eqx.field(static=True, default=options[0], metadata={"options": options})


def count(default: int | None, *, least: int = 1, keyword: bool = False) -> Any:
    """Declare a static whole number."""
    return eqx.field(static=True, default=default, kw_only=keyword, metadata={"least": least})


def concrete(value: Real) -> np.ndarray | None:
    """The value as a NumPy array, or None where it is traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(name: str, value: Any) -> Real:
    """A float array. Concrete input stays in NumPy, so it can still be read under `jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiuO":
            raise TypeError
        return array.astype(np.float64)[()]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, got {value!r}") from None


def as_count(name: str, value: Any, least: int = 1) -> int:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_number and value >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def require_option(name: str, value: Any, options: Sequence[Any]) -> None:
    if np.ndim(value) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def broadcast_shape(**arrays: Real) -> tuple[int, ...]:
    """The common shape of the arrays, or an error that names them. None is passed over."""
    shapes = {name: np.shape(array) for name, array in arrays.items() if array is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"shapes do not broadcast: {listed}") from None


class Checked(eqx.Module):
    """An immutable pytree whose fields are converted and checked when it is built."""

    # Equinox makes a pytree of each method that is looked up, which takes longer than a price.
    __getattribute__ = object.__getattribute__

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, name = getattr(self, field.name), self._label(field.name)
            if value is None and field.default is None:
                continue
            if "domain" in field.metadata and not self._takes_as_is(field.name, value):
                setattr(self, field.name, as_real(name, value))
            elif "least" in field.metadata:
                setattr(self, field.name, as_count(name, value, field.metadata["least"]))
            elif "options" in field.metadata:
                require_option(name, value, field.metadata["options"])
        self.check()

    def _takes_as_is(self, name: str, value: Any) -> bool:
        return isinstance(value, Nodes) and name in getattr(self, "curve_fields", ())

    def _label(self, name: str) -> str:
        return f"{type(self).__name__}.{name}"

    def domains(self) -> dict[str, Domain]:
        """The domain of each numeric field that is set."""
        return {
            field.name: field.metadata["domain"]
            for field in dataclasses.fields(self)
            if "domain" in field.metadata and getattr(self, field.name) is not None
        }

    def numbers(self, name: str) -> Real:
        """A numeric field's array: the values at the nodes, where it holds a curve."""
        value = getattr(self, name)
        return value.values if isinstance(value, Nodes) else value

    def with_numbers(self, **numbers: Real) -> Self:
        """A copy with other `numbers`, unchecked."""
        changed = copy.copy(self)
        for name, value in numbers.items():
            old = getattr(self, name)
            new = old.with_numbers(**{old.value_field: value}) if isinstance(old, Nodes) else value
            object.__setattr__(changed, name, new)
        return changed

    def check_structure(self) -> None:
        """Raise for what is wrong even under tracing: shapes, and static fields together."""

    def constraints(self) -> Iterator[tuple[Real, str]]:
        """Conditions between fields: whether each holds, and a message with {field} blanks."""
        yield from ()

    def _parts(self) -> list["Checked"]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return [value for value in values if isinstance(value, Checked)]

    def check(self) -> None:
        """Raise if any concrete field is invalid."""
        self.check_structure()
        for part in self._parts():
            part.check()
        for name, domain in self.domains().items():
            domain.require(self._label(name), self.numbers(name))
        with jax.ensure_compile_time_eval():
            for holds, message in self.constraints():
                if (known := concrete(holds)) is not None and not known.all():
                    values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
                    raise ValueError(f"{type(self).__name__}: {message.format(**values)}")

    def require_scalars(self, *excepted: str) -> None:
        """Raise if a numeric field, curves and the `excepted` aside, holds an array."""
        for name in self.domains().keys() - set(excepted):
            value = getattr(self, name)
            if not isinstance(value, Nodes) and np.ndim(value):
                raise ValueError(
                    f"{self._label(name)} must be one number, got shape {np.shape(value)}: "
                    "use jax.vmap for several"
                )

    def valid(self) -> jax.Array:
        """Whether every field is valid, as a traceable scalar."""
        verdicts = [domain.contains(self.numbers(name)) for name, domain in self.domains().items()]
        verdicts += [holds for holds, _ in self.constraints()]
        verdicts += [part.valid() for part in self._parts()]
        return jnp.all(jnp.array([jnp.all(verdict) for verdict in verdicts], dtype=bool))


class Nodes(Checked):
    """A function of time given at nodes. A field named in its class's `curve_fields` takes one."""

    value_field: ClassVar[str]

    @property
    def values(self) -> Real:
        return getattr(self, self.value_field)
