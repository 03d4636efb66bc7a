"""A model and its market as JSON."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from jaxsv.arrays import is_traced
from jaxsv.fields import Checked
from jaxsv.io.files import read_bounded, write_atomically
from jaxsv.io.model_names import model_named, name_of
from jaxsv.market import Curve, Market
from jaxsv.models.base import Model

_FORMAT, _VERSION = "jaxsv", 1
# A model with its curves takes a few kilobytes, so a file this large is something else.
_MAX_BYTES = 16 * 2**20


def save(path: str | os.PathLike, model: Model, market: Market) -> None:
    """Write a built-in model and its market as JSON, to the last digit.

    The file is replaced whole or not at all. A model that holds a function cannot be saved.

    Args:
        path: The file to write.
        model: The model, such as a fit's `model`.
        market: Its market, such as a fit's `surface.market`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sv.save(f"{folder}/model.json", sv.BlackScholes(0.2), sv.Market(100, 0.05))
    ...     model, market = sv.load(f"{folder}/model.json")
    >>> float(model.sigma), float(market.rate)
    (0.2, 0.05)
    """
    if (name := name_of(model)) is None:
        raise ValueError(f"only the built-in models can be saved, got {type(model).__name__}")
    if not isinstance(market, Market):
        raise ValueError(f"market must be a Market, got {type(market).__name__}")
    if is_traced((model, market)):
        raise ValueError("a model cannot be saved under jit, grad or vmap")
    model.check()
    market.check()
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": name,
        "parameters": _encode(model),
        "market": _encode(market),
    }
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def _encode(tree: Checked) -> dict[str, Any]:
    encoded: dict[str, Any] = {}
    for field in dataclasses.fields(tree):
        value = getattr(tree, field.name)
        if isinstance(value, Curve):
            encoded[field.name] = _encode(value)
        elif value is None or callable(value):
            if value is not field.default:
                raise ValueError(
                    f"{type(tree).__name__}.{field.name} is a function, and only numbers are saved"
                )
        else:
            encoded[field.name] = np.asarray(value).tolist()
    return encoded


def load(path: str | os.PathLike) -> tuple[Model, Market]:
    """The model and the market that `save` wrote. Nothing in the file is ever run.

    Args:
        path: The file to read.
    """
    written = read_bounded(path, _MAX_BYTES)
    try:
        # As floats, since a whole number in JSON may be too long for an array.
        content = json.loads(written, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file is not a saved model, since it is not JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f'the file is not a saved model: it lacks "format": "{_FORMAT}"')
    if (version := content.get("version")) != _VERSION:
        found = f"{version:g}" if isinstance(version, float) else repr(version)
        raise ValueError(f"the file has format version {found}, and this jaxsv reads {_VERSION}")
    kind = model_named(str(content.get("model")))
    return _decode(kind, content.get("parameters")), _decode(Market, content.get("market"))


def _decode(kind: type[Checked], encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        raise ValueError(f"the file has no fields for its {kind.__name__}, got {encoded!r:.40}")
    # Optional fields that are not numbers hold functions, which no file may supply.
    fields = dataclasses.fields(kind)
    saved = {f.name: f for f in fields if "domain" in f.metadata or f.default is not None}
    required = {name for name, field in saved.items() if field.default is dataclasses.MISSING}
    for names, fault in (
        (encoded.keys() - saved, "has unknown"),
        (required - set(encoded), "lacks"),
    ):
        if names:
            raise ValueError(
                f"the file's {kind.__name__} {fault} fields: {', '.join(sorted(names))}"
            )
    curves = {name: _decode(Curve, x) for name, x in encoded.items() if isinstance(x, dict)}
    return kind(**encoded | curves)
