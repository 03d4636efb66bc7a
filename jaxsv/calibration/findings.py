"""What is wrong with a fit's parameters, in words, and what to do about it."""

import json
import re
from collections.abc import Sequence

import numpy as np

from jaxsv.calibration.descent import Descent
from jaxsv.calibration.determinacy import Determinacy
from jaxsv.calibration.search import Search
from jaxsv.models.base import Model

_BOTH_WAYS = re.compile(r"fixed=.* \(on the command line, (--fix \S+)\)")
# A rehearsal must leave room below the limit of 1, as the real fit may have other paths or steps.
_REHEARSED_LIMIT = 0.8


def for_command_line(finding: str) -> str:
    """The finding with its advice as a flag alone."""
    return _BOTH_WAYS.sub(r"\1", finding)


def about_parameters(
    search: Search, end: Descent, determinacy: Determinacy, chosen: Sequence[str]
) -> str | None:
    """The parameters that ran off or are undetermined, with advice; None if there are none.

    `chosen` are those that the user fixed at values other than the start's.
    """
    if not np.isfinite(end.error) or not (found := sorted(determinacy.undetermined(end))):
        return None
    labels = determinacy.coordinates.labels()
    ran_off = [index for index in found if determinacy.ran_off(end, index)]
    faults = []
    if ran_off:
        ends = [f"{labels[index]} ran off to {end.best.parameters[index]:.5g}" for index in ran_off]
        faults.append(_listed(ends))
    if rest := [labels[index] for index in found if index not in ran_off]:
        faults.append(f"{_listed(rest)} {'is' if len(rest) == 1 else 'are'} undetermined")
    quotes = "The quotes of one expiry" if determinacy.one_expiry else "The quotes"
    model = type(determinacy.coordinates.model).__name__
    advice = _advice(search, end, determinacy, chosen)
    return f"{quotes} do not determine {model}: {'; '.join(faults)}. {advice}"


def _advice(search: Search, end: Descent, determinacy: Determinacy, chosen: Sequence[str]) -> str:
    more = "more expiries" if determinacy.one_expiry else "more expiries and strikes"
    if (remedy := _remedy(search, end, determinacy)) is None:
        return f"Check the quotes, add {more}, or use a simpler model."
    held, rehearsal = remedy
    names = [*determinacy.coordinates.fixed(), *held]
    return (
        f"Fit again with {_fixing(determinacy.coordinates.model, names, chosen)}, for an error of "
        f"about {100 * rehearsal.error:.2f} vol points in place of {100 * end.error:.2f}. "
        f"Or add {more}, or use a simpler model."
    )


def _fixing(start: Model, names: list[str], chosen: Sequence[str]) -> str:
    """How to fix these parameters in Python and by a flag, keeping the values that were chosen."""
    values = {name: np.asarray(start.numbers(name)) for name in names}
    argument = {name: value.tolist() for name, value in values.items()} if chosen else names
    flag = ",".join(f"{n}={values[n].flat[0]}" if n in chosen else n for n in names)
    return f"fixed={json.dumps(argument, ensure_ascii=False)} (on the command line, --fix {flag})"


def _remedy(
    search: Search, end: Descent, determinacy: Determinacy
) -> tuple[tuple[str, ...], Descent] | None:
    """Parameters to hold at their starts, and the fit which shows that this is enough."""
    held = determinacy.to_hold(end, (), _REHEARSED_LIMIT)
    while len(held) < len(determinacy.coordinates.free):
        rehearsal = search.rehearse(held)
        if not np.isfinite(rehearsal.error):
            return None
        if (more := determinacy.to_hold(rehearsal, held, _REHEARSED_LIMIT)) == held:
            return held, rehearsal
        held = more
    return None


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
