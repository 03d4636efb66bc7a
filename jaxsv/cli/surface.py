"""Read a file of quotes and show the implied vols in it."""

import argparse
from pathlib import Path

import numpy as np

from jaxsv.cli import reading
from jaxsv.cli.outputs import check_outputs
from jaxsv.cli.terminal import show, show_json, show_table, tell
from jaxsv.io.files import write_atomically
from jaxsv.report import smooth as smooth_report
from jaxsv.report.summary import at_the_money, describe, expiries
from jaxsv.smooth import SmoothSurface
from jaxsv.surface import Surface
from jaxsv.times import DAYS_A_YEAR


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="text, a workbook, JSON, Parquet or an archive; - for standard input",
    )
    parser.add_argument("--json", action="store_true", help="print every quote as one JSON object")
    parser.add_argument(
        "--report",
        metavar="HTML",
        help="fit a smooth surface, and write a page of its smiles, densities and local vol",
    )
    # It would otherwise make this abbreviation of --rate ambiguous.
    parser.add_argument("--r", dest="rate", type=float, help=argparse.SUPPRESS)
    reading.declare(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments, "report")
    surface = reading.read(arguments)
    reading.tell_assumptions(arguments.file, surface)
    _show(surface, arguments)
    if arguments.report:
        smooth = SmoothSurface.fit(surface)
        tell(smooth_report.reach(smooth, surface))
        page = smooth_report.html(smooth, surface, Path(arguments.file).name)
        write_atomically(arguments.report, page)
        tell(f"Wrote the report to {arguments.report}")


def _show(surface: Surface, arguments: argparse.Namespace) -> None:
    strike, vol, forward = surface.strike, surface.vol, np.asarray(surface.forward)
    if arguments.json:
        names = ("maturity", "strike", "forward", "vol")
        rows = np.column_stack([surface.maturity, strike, forward, vol]).tolist()
        quotes = [dict(zip(names, row, strict=True)) for row in rows]
        show_json({"quotes": quotes, "dropped": surface.dropped})
        return
    discount = np.asarray(surface.market.discount(surface.maturity))
    show(describe(surface))
    show_table(
        ["days", "years", "quotes", "strikes", "forward", "discount", "ATM vol"],
        (
            [
                f"{maturity * DAYS_A_YEAR:.0f}",
                f"{maturity:.4f}",
                str(len(index)),
                f"{strike[index[0]]:g} to {strike[index[-1]]:g}",
                f"{forward[index[0]]:#.6g}",
                f"{discount[index[0]]:.5f}",
                f"{at_the_money(strike[index] / forward[index], vol[index]):.2%}",
            ]
            for maturity, index in expiries(surface)
        ),
    )
