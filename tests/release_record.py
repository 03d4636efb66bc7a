"""The interface of the importable jaxsv as lines of text, and what it breaks of a record.

As a script it prints the record of whichever checkout PYTHONPATH names. A line is either
`module:name(arguments)` or `command flag {terms}`.
"""

import argparse
import ast
import contextlib
import importlib
import json
import pkgutil
from unittest import mock

from jaxsv.cli import main
from tools.api_reference import public_objects, signature

# What the docs tell the author of a model to import and to override.
EXTENSION_POINTS = [
    "jaxsv:Diffusion.initial",
    "jaxsv:Diffusion.drift",
    "jaxsv:Diffusion.diffusion",
    "jaxsv:Diffusion.variance",
    "jaxsv:Diffusion.spot_correlation",
    "jaxsv:Diffusion.factor_correlation",
    "jaxsv.models.base:Model",
    "jaxsv.models.base:Model.dynamics",
    "jaxsv.models.base:Model.bump_vol",
    "jaxsv.models.base:Model.guess",
    "jaxsv.dynamics:Dynamics",
    "jaxsv.dynamics:Step",
    "jaxsv.dynamics:Noise",
]
# For each of argparse's counts of values, those that accept all that it does.
WIDER_COUNTS = {None: ("?", "+", "*"), "?": ("*",), "+": ("*",)}


def record():
    modules = ("report.", "schemes.")
    paths = [
        f"jaxsv.{name.replace('.', ':')}" if name.startswith(modules) else f"jaxsv:{name}"
        for name, _ in public_objects()
    ]
    names = [path + signature(pkgutil.resolve_name(path)) for path in paths + EXTENSION_POINTS]
    return names + [f"{flag} {json.dumps(terms)}" for flag, terms in flags().items()]


def broken_names(lines):
    """What would stop code that was written for the recorded names."""
    for line in filter(lambda line: not line.startswith("jaxsv "), lines):
        path = line.partition("(")[0]
        module, name = path.split(":")
        try:
            now = signature(pkgutil.resolve_name(path))
        except (ImportError, AttributeError):
            yield f"{path} is gone"
            continue
        exported = getattr(importlib.import_module(module), "__all__", ())
        if path not in EXTENSION_POINTS and name.partition(".")[0] not in exported:
            yield f"{path} is not in __all__"
        yield from (f"{path}: {fault}" for fault in broken_calls(line.removeprefix(path), now))


def broken_calls(before, now):
    """What would stop a call that suited the signature `before`. A property's is empty."""
    if not (before and now):
        if before != now:
            yield "changed between a property and a function"
        return
    (old_order, old), (new_order, new) = _arguments(before), _arguments(now)
    if new_order[: len(old_order)] != old_order:
        yield f"the positional arguments no longer start with {old_order}"
    for name, default in old.items():
        if name not in new:
            yield f"{name} is no longer a keyword"
        elif default is not None and not _same_default(default, new[name]):
            yield f"{name} no longer defaults to {ast.unparse(default)}"
    yield from (f"{name} is new and required" for name in new if name not in old and not new[name])


def _arguments(text):
    """The positional names in order, and each keyword's default as syntax, or None."""
    arguments = ast.parse(f"def f{text}: ...").body[0].args
    order = [argument.arg for argument in arguments.posonlyargs + arguments.args]
    defaults = [None] * (len(order) - len(arguments.defaults)) + arguments.defaults
    names = order + [argument.arg for argument in arguments.kwonlyargs]
    pairs = list(zip(names, defaults + arguments.kw_defaults, strict=True))
    return order, dict(pairs[len(arguments.posonlyargs) :])


def _same_default(old, new):
    """An object that serves as a default may itself gain fields."""
    if isinstance(old, ast.Call) and isinstance(new, ast.Call):
        before, now = ({*map(ast.unparse, [c.func, *c.args, *c.keywords])} for c in (old, new))
        return before <= now
    return new is not None and ast.unparse(old) == ast.unparse(new)


def flags():
    """The terms of each flag, by "command flag". Positional arguments go by their number."""
    # `main` is the entry point, so take the parser that it is about to use.
    stop = {"autospec": True, "side_effect": SystemExit}
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_known_args", **stop) as parse,
        contextlib.suppress(SystemExit),
    ):
        main([])
    return dict(_flags_of("jaxsv", parse.call_args.args[0]))


def _flags_of(command, parser):
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from _flags_of(f"{command} {name}", subparser)
            continue
        terms = {
            "count": action.nargs,
            "default": action.default,
            "const": action.const,
            "choices": action.choices and list(action.choices),
            "required": action.required or None,
            "repeats": isinstance(action, argparse._AppendAction) or None,
        }
        for flag in action.option_strings or [f"#{positionals.index(action) + 1}"]:
            yield f"{command} {flag}", {k: v for k, v in terms.items() if v is not None}


def broken_flags(lines, now):
    """What would stop a command line that was written for the recorded flags."""
    recorded = (line.partition(" {") for line in lines if line.startswith("jaxsv "))
    before = {flag: json.loads("{" + terms) for flag, _, terms in recorded}
    for flag, old in before.items():
        if (new := now.get(flag)) is None:
            yield f"{flag} is gone"
            continue
        for term in ("default", "const", "repeats"):
            if new.get(term) != old.get(term):
                yield f"{flag}: {term} was {old.get(term)}"
        if new.get("count") not in (old.get("count"), *WIDER_COUNTS.get(old.get("count"), ())):
            yield f"{flag} takes another number of values"
        if "choices" in new and not ("choices" in old and {*old["choices"]} <= {*new["choices"]}):
            yield f"{flag} has fewer choices"
    commands = {flag.rpartition(" ")[0] for flag in before}
    for flag, new in now.items():
        is_newly_required = "required" in new and "required" not in before.get(flag, {})
        if is_newly_required and flag.rpartition(" ")[0] in commands:
            yield f"{flag} has become required"


if __name__ == "__main__":
    print(*record(), sep="\n")
