"""Executables, and shortcuts to them, as bytes. An entry that fails only costs a compilation."""

import contextlib
import functools
import pickle
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxsv.programs.folder import Folder
from jaxsv.programs.progress import LOGGER


@contextlib.contextmanager
def _attempt(action: str) -> Iterator[None]:
    """Pickle, JAX and XLA each refuse in several ways, and none may cost the user an answer."""
    try:
        yield
    except Exception as error:
        LOGGER.debug("could not %s: %r", action, error)


def save(store: Folder, key: str, compiled: Compiled) -> None:
    with _attempt("save a program"):
        serialized, _, _ = serialize_executable.serialize(compiled)
        executable: Any = compiled.runtime_executable()
        devices = executable.local_devices()
        ids = [device.id for device in devices]
        store.write(key, pickle.dumps((serialized, devices[0].platform, ids)))


def load(store: Folder, key: str, arguments: int, out_tree: Any) -> Compiled | None:
    """The executable under this key, which takes so many arrays and returns this structure."""
    content = store.read(key)
    if content is None:
        return None
    with _attempt("load a program"):
        serialized, platform, ids = pickle.loads(content)
        if b"lapack_" in serialized:
            _link_lapack()
        by_id = {device.id: device for device in jax.devices(platform)}
        in_tree = jax.tree.structure(((0,) * arguments, {}))
        return serialize_executable.deserialize_and_load(
            serialized, in_tree, out_tree, platform, [by_id[number] for number in ids]
        )
    return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then, running one would crash."""
    traced = jax.jit(jax.lax.linalg.lu).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))


def save_shortcut(store: Folder, key: str, target: str, out_tree: Any) -> None:
    # Equinox's structures hold a sentinel that pickle would copy, so an instance stands for them.
    with _attempt("save a shortcut"):
        content = pickle.dumps((target, out_tree.unflatten(range(out_tree.num_leaves))))
        if jax.tree.structure(pickle.loads(content)[1]) == out_tree:
            store.write(key, content)


def follow_shortcut(store: Folder, key: str, arguments: int) -> Compiled | None:
    content = store.read(key)
    if content is None:
        return None
    with _attempt("follow a shortcut"):
        target, result = pickle.loads(content)
        return load(store, target, arguments, jax.tree.structure(result))
    return None
