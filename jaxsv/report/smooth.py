"""One HTML page about a smooth surface: its smiles, densities and local vol, and what it misses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsv.report import markup, plots, summary
from jaxsv.smooth.surface import TOLERANCE, SmoothSurface
from jaxsv.surface import Surface
from jaxsv.times import DAYS_A_YEAR

if TYPE_CHECKING:
    from jaxsv.report.canvas import Canvas

# The plots span these deviations from the forward, which hold nearly all of an index's law.
_DEVIATIONS = np.linspace(-4.0, 3.0, 141)
_TIMES_IN_MAP, _LINES = 300, 6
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
            densities(smooth, surface),
        ),
        markup.picture(
            "Local vol",
            "Dupire's, from the same surface. Weekends and events show as stripes.",
            local_vols(smooth, surface),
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


def _some_expiries(surface: Surface) -> np.ndarray:
    """Those nearest to an even spread in log time."""
    every = np.unique(surface.maturity)
    wanted = np.geomspace(every[0], every[-1], _LINES)
    return np.unique(every[np.abs(np.log(every / wanted[:, None])).argmin(axis=1)])


def _lines(panel: Any, times: np.ndarray, rows: np.ndarray, label: str) -> None:
    for time, row in zip(times, rows, strict=True):
        panel.plot(_DEVIATIONS, row, lw=1.2, label=f"{time * DAYS_A_YEAR:.0f} days")
    panel.set(xlabel=_X_LABEL, ylabel=label, ylim=(0, None))
    panel.legend(frameon=False, fontsize=8)


def densities(smooth: SmoothSurface, surface: Surface) -> "Canvas":
    times = _some_expiries(surface)
    spots, deviation = _levels(smooth, times)
    figure, (panel,) = plots.new_figure(3.3)
    density = np.asarray(smooth.density(spots, times[:, None])) * spots * deviation
    _lines(panel, times, density, "density")
    return figure


def local_vols(smooth: SmoothSurface, surface: Surface) -> "Canvas":
    def percents(times: np.ndarray) -> np.ndarray:
        return 100 * np.asarray(smooth.local_vol(_levels(smooth, times)[0], times[:, None]))

    expiries = _some_expiries(surface)
    times = np.geomspace(expiries[0] / 2, expiries[-1], _TIMES_IN_MAP)
    figure, (map_, slices) = plots.new_figure(3.8, columns=2)
    vols, days = percents(times), times * DAYS_A_YEAR
    highest = np.percentile(vols, _COLOUR_PERCENTILE)
    mesh = map_.pcolormesh(_DEVIATIONS, days, vols, vmin=0, vmax=highest, rasterized=True)
    map_.set(xlabel=_X_LABEL, yscale="log")
    plots.mark_days(map_.yaxis, days)
    figure.colorbar(mesh, label="local vol, %", extend="max")
    _lines(slices, expiries, percents(expiries), "local vol, %")
    return figure
