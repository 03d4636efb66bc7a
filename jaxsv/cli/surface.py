"""Read a file of quotes and show the implied vols in it."""

import argparse

import numpy as np

from jaxsv.cli import reading
from jaxsv.cli.terminal import show, show_json, show_table
from jaxsv.report.summary import at_the_money, describe, expiries
from jaxsv.times import DAYS_A_YEAR


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="text, a workbook, JSON, Parquet or an archive; - for standard input",
    )
    parser.add_argument("--json", action="store_true", help="print every quote as one JSON object")
    reading.declare(parser)


def run(arguments: argparse.Namespace) -> None:
    surface = reading.read(arguments)
    reading.tell_assumptions(arguments.file, surface)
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
