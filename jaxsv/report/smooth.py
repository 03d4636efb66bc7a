"""One HTML page about a smooth surface: its smiles, densities and local vol, and what it misses."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsv.calibration.local.repricing import some_expiries
from jaxsv.report import markup, plots, summary
from jaxsv.smooth.surface import TOLERANCE, SmoothSurface
from jaxsv.surface import Surface
from jaxsv.times import DAYS_A_YEAR

if TYPE_CHECKING:
    from jaxsv.report.canvas import Canvas

# The plots span these deviations from the forward, which hold nearly all of an index's law.
_DEVIATIONS = np.linspace(-4.0, 3.0, 141)
_TIMES_IN_MAP = 300
# The colours span this percentile of the local vols, so that a far wing does not wash out the rest.
_COLOUR_PERCENTILE = 97
_X_LABEL = "log of strike over forward, in deviations at the money"


def reach(smooth: SmoothSurface, surface: Surface) -> str:
    """How many quotes it meets, as a sentence."""
    met = len(surface) - smooth.outside(surface).sum()
    where = f"within {100 * TOLERANCE:g} vol points" if surface.bid is None else "inside the spread"
    return f"The smooth surface is {where} for {met:,} of {len(surface):,} quotes."


def html(smooth: SmoothSurface, surface: Surface, source: str) -> str:
    smiles = plots.smile_panels(surface, smooth.vol(surface.strike, surface.maturity), "smooth")
    shown = summary.expiries_shown(len(smiles.axes), surface)
    return markup.document(
        f"A smooth surface through {source}",
        *map(markup.banner, markup.reader_warnings(surface)),
        markup.tag("p", f"{summary.describe(surface)}. {reach(smooth, surface)}"),
        markup.picture("Smiles", f"Against the quotes at {shown}; RMSE in vol points.", smiles),
        markup.picture(
            "Densities",
            "Of the log spot at some expiries, scaled alike.",
            densities(smooth),
        ),
        markup.picture(
            "Local vol",
            "Dupire's, from the same surface. Weekends and events show as stripes.",
            map_and_slices(smooth, lambda *point: 100 * smooth.local_vol(*point), "local vol, %"),
        ),
        markup.tag("h2", "Quotes that it does not reach"),
        _misses(smooth, surface),
        markup.reading(surface),
    )


def _misses(smooth: SmoothSurface, surface: Surface) -> str:
    (missed,) = np.nonzero(smooth.outside(surface))
    if not len(missed):
        return markup.tag("p", "None.")
    strike, maturity = surface.strike[missed], surface.maturity[missed]
    vols = (
        {"Bid": surface.bid, "Ask": surface.ask}
        if surface.bid is not None
        else {"Quote": surface.vol}
    )
    columns = [*(vol[missed] for vol in vols.values()), np.asarray(smooth.vol(strike, maturity))]
    rows = (
        [f"{maturity[i] * DAYS_A_YEAR:.0f}", f"{strike[i]:g}", *(f"{x[i]:.2%}" for x in columns)]
        for i in np.lexsort((strike, maturity))
    )
    return markup.table(rows, ["Days", "Strike", *vols, "Smooth"])


def _levels(smooth: SmoothSurface, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of spots for each time, and the deviation at the money there."""
    forward = np.asarray(smooth.market.forward(times))[:, None]
    deviation = np.asarray(smooth.vol(forward, times[:, None])) * np.sqrt(times[:, None])
    return forward * np.exp(deviation * _DEVIATIONS), deviation


def _lines(panel: Any, times: np.ndarray, rows: np.ndarray, label: str) -> None:
    for time, row in zip(times, rows, strict=True):
        panel.plot(_DEVIATIONS, row, lw=1.2, label=f"{time * DAYS_A_YEAR:.0f} days")
    panel.set(xlabel=_X_LABEL, ylabel=label, ylim=(0, None))
    panel.legend(frameon=False, fontsize=8)


def densities(smooth: SmoothSurface) -> "Canvas":
    times = some_expiries(smooth.expiries)
    spots, deviation = _levels(smooth, times)
    figure, (panel,) = plots.new_figure(3.3)
    density = np.asarray(smooth.density(spots, times[:, None])) * spots * deviation
    _lines(panel, times, density, "density")
    return figure


def map_and_slices(smooth: SmoothSurface, function: Callable[..., Any], label: str) -> "Canvas":
    """Of a function of the spot and the time."""

    def values(times: np.ndarray) -> np.ndarray:
        return np.asarray(function(_levels(smooth, times)[0], times[:, None]))

    expiries = some_expiries(smooth.expiries)
    times = np.geomspace(expiries[0] / 2, expiries[-1], _TIMES_IN_MAP)
    figure, (map_, slices) = plots.new_figure(3.8, columns=2)
    found, days = values(times), times * DAYS_A_YEAR
    highest = np.percentile(found, _COLOUR_PERCENTILE)
    mesh = map_.pcolormesh(_DEVIATIONS, days, found, vmin=0, vmax=highest, rasterized=True)
    map_.set(xlabel=_X_LABEL, yscale="log")
    plots.mark_days(map_.yaxis, days)
    figure.colorbar(mesh, label=label, extend="max")
    _lines(slices, expiries, values(expiries), label)
    return figure
