"""Whether an option is a call or a put: one word, or an array of them that is data."""

from typing import Any

import jax
import numpy as np

from jaxsv.arrays import Real, concrete
from jaxsv.fields import option_signs


@jax.tree_util.register_static
class Kind(str):
    """The word "call" or "put". It is no leaf, so `jax.vmap` over a contract passes it by."""

    __slots__ = ()

    @property
    def signs(self) -> float:
        return 1.0 if self == "call" else -1.0


@jax.tree_util.register_pytree_node_class
class Kinds:
    """An array of calls and puts, which reads as an array of those words.

    Attributes:
        signs: 1 for a call and −1 for a put.
    """

    def __init__(self, signs: Real) -> None:
        self._signs = signs

    @property
    def signs(self) -> Real:
        return self._signs

    def tree_flatten(self) -> tuple[tuple[Real], None]:
        return (self._signs,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Real]) -> "Kinds":
        return cls(*children)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.where(np.asarray(self.signs) > 0, "call", "put")

    def __len__(self) -> int:
        return len(self.signs)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __eq__(self, other: Any) -> Any:
        return self.signs == as_kind("kind", other).signs

    def __ne__(self, other: Any) -> Any:
        return self.signs != as_kind("kind", other).signs

    def __repr__(self) -> str:
        is_known = (
            isinstance(self.signs, np.ndarray | jax.Array) and concrete(self.signs) is not None
        )
        return repr(np.asarray(self).tolist()) if is_known else f"Kinds({self.signs!r})"


def as_kind(name: str, kind: Any) -> Kind | Kinds:
    if isinstance(kind, Kind | Kinds):
        return kind
    signs = option_signs(name, kind)
    return Kinds(signs) if signs.ndim else Kind("call" if signs > 0 else "put")
