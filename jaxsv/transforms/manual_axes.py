"""Running inside a caller's `shard_map`, which tracks the axes along which each value varies.

There a loop must start with values that vary as its results do, and a derivative rule must match
likewise. Nothing of ours talks to another device inside a mesh. So the inputs lose their marks on
the way in, the results get them back, and all between is as it is on one device.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Any]


def on_each_shard(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)` for a pytree, whose leaves may vary along the axes of a `shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(inputs)
    leaves, structure = jax.tree.flatten(inputs)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if not (axes := _axes_of(traced)):
        return function(inputs)

    def of_traced(values: dict[int, Any]) -> Any:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    @jax.jit  # run eagerly, JAX would take one device's unmarked value for that of all
    def marked(values: dict[int, Any]) -> Any:
        values = _unmarked(values, axes)
        # What a user's payoff closes over is an input too, if it is differentiated.
        converted, closed_over = jax.closure_convert(of_traced, values)
        results = converted(values, *_unmarked(closed_over, axes))
        if _axes_of((results, closed_over)):
            raise ValueError(
                "inside shard_map, a payoff or a model may not close over a value that varies "
                "between devices: pass it in a field, such as `parameters`"
            )
        return jax.tree.map(lambda x: _mark.bind(x, axes=axes), results)

    return marked(traced)


def _axes_of(tree: Any) -> Axes:
    return frozenset().union(*(jax.typeof(x).mat.varying for x in jax.tree.leaves(tree)))


def _unmarked(tree: Any, axes: Axes) -> Any:
    """The cast comes first, so that a shared input's gradient is summed over the devices."""

    def unmark(x: jax.Array) -> jax.Array:
        varying = lax.pcast(x, tuple(axes - _axes_of(x)), to="varying")
        return _mark.bind(varying, axes=frozenset())

    return jax.tree.map(unmark, tree)


def _marked_type(x: Any, axes: Axes) -> Any:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant has none
    return x.update(sharding=sharding, manual_axis_type=x.mat.update(varying=axes))


# The identity, whose result is said to vary along just these axes.
_mark = Primitive("mark_varying")
_mark.def_impl(lambda x, axes: x)
_mark.def_abstract_eval(_marked_type)
ad.deflinear2(_mark, lambda cotangent, x, axes: [_mark.bind(cotangent, axes=x.aval.mat.varying)])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, x, axes: [x])
