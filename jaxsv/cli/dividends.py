"""The option that gives a market its cash dividends."""

import argparse
import dataclasses
import os

import numpy as np

from jaxsv.cli.terminal import tell
from jaxsv.io.dividends import dividend_of, in_order, read_dividends
from jaxsv.market import Market


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dividends",
        action="append",
        metavar="FILE|T=AMOUNT",
        help="cash dividends in place of the saved ones: a table of time and amount, or one "
        "dividend such as 6M=1.5; may be repeated",
    )


def given(market: Market, arguments: argparse.Namespace) -> Market:
    """The market with the dividends of the command line, if it names any."""
    if arguments.dividends is None:
        return market
    cash = in_order([pair for written in arguments.dividends for pair in _pairs(written)])
    if cash.amounts.any() and np.any(market.numbers("dividend")):
        tell(
            "warning: the saved market also has a dividend yield, which is still paid. "
            "If that came from quoted forwards, it counts these dividends already."
        )
    return dataclasses.replace(market, cash_dividends=cash)


def _pairs(written: str) -> list[tuple[float, float]]:
    time, is_pair, amount = written.partition("=")
    try:
        if is_pair and not os.path.exists(written):
            return [dividend_of(time, amount)]
        cash = read_dividends(written)
    except ValueError as error:
        raise ValueError(f"--dividends {written}: {error}") from None
    return list(zip(cash.times, cash.amounts, strict=True))
