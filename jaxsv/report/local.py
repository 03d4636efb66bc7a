"""The parts of a page that only a local or local-stochastic fit has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jaxsv.calibration.local.fit import LocalFit
from jaxsv.report import markup, smooth
from jaxsv.times import DAYS_A_YEAR

if TYPE_CHECKING:
    from jaxsv.report.canvas import Canvas


def sections(fit: LocalFit) -> Iterator[str]:
    model: Any = fit.model
    yield markup.picture(
        "Local vol", "Weekends and events show as stripes.", _map(fit, "local_vol")
    )
    if model.table.leverage is not None:
        caption = "It is near 1 where the base model needs no help."
        yield markup.picture("Leverage", caption, _map(fit, "leverage"))
    yield markup.tag("h2", "Repricing")
    yield markup.tag(
        "p",
        f"The model's vol less the smooth surface's, by {type(fit.method).__name__}, in basis "
        "points, with the error of that pricing.",
    )
    found = fit.repricing
    rows = (
        [
            f"{times[0] * DAYS_A_YEAR:.0f}",
            *(f"{x:+.1f} ± {y:.1f}" for x, y in zip(*row, strict=True)),
        ]
        for times, *row in zip(
            found.maturity, 1e4 * found.error, 1e4 * found.uncertainty, strict=True
        )
    )
    yield markup.table(rows, ["Days", "−2 deviations", "−1", "Forward", "+1", "+2"])


def _map(fit: LocalFit, name: str) -> "Canvas":
    unit, label = (100, "local vol, %") if name == "local_vol" else (1, name)
    function = getattr(fit.model, name)
    return smooth.map_and_slices(fit.smooth, lambda *point: unit * function(*point), label)
