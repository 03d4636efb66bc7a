"""Price a contract under a saved model."""

import argparse
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsv.cli import methods
from jaxsv.cli.terminal import show, show_json, show_table
from jaxsv.contracts.asian import Asian
from jaxsv.contracts.barrier import Barrier
from jaxsv.contracts.base import Contract
from jaxsv.contracts.vanilla import Digital, European
from jaxsv.estimate import Estimate
from jaxsv.io.model_names import name_of
from jaxsv.io.quotes.text.cells import number, tenor
from jaxsv.io.storage import load
from jaxsv.market import Market
from jaxsv.methods.base import Method
from jaxsv.methods.path_method import PathMethod
from jaxsv.models.base import Model
from jaxsv.pricing import checked_valuation, price
from jaxsv.risk import greeks

_CONTRACTS: dict[str, type[Contract]] = {
    "european": European,
    "digital": Digital,
    "asian": Asian,
    "barrier": Barrier,
}
_TERMS = {field.name for kind in _CONTRACTS.values() for field in dataclasses.fields(kind)}
# Far beyond daily fixings for a century, so a larger count is a slip.
_MOST_FIXINGS = 100_000
_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga")

# For each quantity, a value and its standard error for each option.
_Columns = dict[str, list[list[float]]]


def _years(written: str) -> float:
    years = tenor(written) if written[-1:].isalpha() else number(written, ".")
    if math.isnan(years):
        raise argparse.ArgumentTypeError(f"expected years or a tenor such as 6M, got {written!r}")
    return years


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="MODEL", help="a file written by jaxsv calibrate --out, or by sv.save")
    add(
        "--spot", type=float, metavar="S", help="another spot than the file's, with the same curves"
    )
    add("--greeks", action="store_true", help="also the sensitivities to the market and the model")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = parser.add_argument_group("the contract").add_argument
    add(
        "--contract",
        type=str.lower,
        choices=_CONTRACTS,
        default="european",
        help="default: european",
    )
    add("--strike", type=float, nargs="+", required=True, metavar="K", help="one or several")
    add(
        "--maturity",
        type=_years,
        nargs="+",
        required=True,
        metavar="T",
        help="years, or as 6M or 30D",
    )
    add("--kind", type=str.lower, choices=("call", "put"), default="call", help="default: call")
    add("--cash", type=float, help="digital: the amount paid (default: 1)")
    add("--average", choices=("arithmetic", "geometric"), help="asian (default: arithmetic)")
    add("--weights", type=float, nargs="+", metavar="W", help="asian: a weight for each fixing")
    add(
        "--floating",
        type=float,
        metavar="K1",
        help="asian: the multiple of the last spot in the strike",
    )
    add("--past-average", type=float, metavar="A", help="asian: the average already fixed")
    add("--past-weight", type=float, metavar="W", help="asian: its share of the whole average")
    add("--lower", type=float, metavar="L", help="barrier: the lower level")
    add("--upper", type=float, metavar="U", help="barrier: the upper level")
    add("--knock", choices=("out", "in"), help="barrier (default: out)")
    add("--rebate", type=float, help="barrier: paid if the option dies, or never comes alive")
    add(
        "--fixings",
        nargs="+",
        metavar="T",
        help="asian, barrier: a count of even dates, or their times (default: continuous)",
    )
    methods.declare(parser, None)


def run(arguments: argparse.Namespace) -> None:
    try:
        model, market = load(arguments.file)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {error}") from None
    if arguments.spot is not None:
        market = Market(arguments.spot, market.rate, market.dividend)
    contract = _contract(arguments)
    method = _method(model, contract, market, arguments)
    job, key = (model, contract, market, method), methods.key(arguments)
    if arguments.greeks:
        risk = greeks(*job, key=key)
        results = {name: getattr(risk, name) for name in ("price", *_GREEKS)}
        by_parameter = {
            name: risk.parameters[name] for name in model.domains() if name in risk.parameters
        }
    else:
        results, by_parameter = {"price": price(*job, key=key)}, {}
    options = list(itertools.product(arguments.maturity, arguments.strike))
    columns, parameters = (_columns(part, len(options)) for part in (results, by_parameter))
    if arguments.json:
        entries = [_entry(i, *terms, columns, parameters) for i, terms in enumerate(options)]
        names = {"model": name_of(model), "contract": arguments.contract}
        show_json(names | (entries[0] if len(entries) == 1 else {"prices": entries}))
        return
    show(
        f"{type(contract).__name__} {arguments.kind} under {type(model).__name__} "
        f"by {type(method).__name__}, spot {float(market.spot):.7g}"
    )
    _show_tables(options, columns | {f"d/d {name}": x for name, x in parameters.items()})


def _contract(arguments: argparse.Namespace) -> Contract:
    """Every strike at every maturity, in one list."""
    kind = _CONTRACTS[arguments.contract]
    terms = {name: x for name in _TERMS if (x := getattr(arguments, name)) is not None}
    if unused := terms.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"--{min(unused)} is not a term of --contract {arguments.contract}")
    if "fixings" in terms:
        terms["fixings"] = _fixings(terms["fixings"], arguments.maturity)
    strike, maturity = (axis.ravel() for axis in np.meshgrid(arguments.strike, arguments.maturity))
    shared = len(arguments.maturity) == 1
    return kind(**terms | {"strike": strike, "maturity": maturity[0] if shared else maturity})


def _fixings(written: list[str], maturities: list[float]) -> Sequence[float] | np.ndarray:
    """Times, or for one whole number that many even steps to the maturity."""
    if len(written) > 1 or not written[0].isdecimal():
        try:
            return list(map(_years, written))
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--fixings: {error}") from None
    count = int(written[0])
    if len(maturities) > 1 or not 1 <= count <= _MOST_FIXINGS:
        raise ValueError(
            f"--fixings as a count needs one maturity and 1 to {_MOST_FIXINGS:,} dates, got {count}"
        )
    return np.linspace(0, maturities[0], count + 1)[1:]


def _method(
    model: Model, contract: Contract, market: Market, arguments: argparse.Namespace
) -> Method:
    if np.ndim(market.spot):
        raise ValueError("the file holds several spots: choose one with --spot")
    if arguments.method is not None:
        return methods.sized(methods.METHODS[arguments.method], arguments)
    if arguments.paths is None and arguments.steps is None:
        return checked_valuation(model, contract, market, None).method
    simulations = [kind for kind in methods.METHODS.values() if issubclass(kind, PathMethod)]
    able = (kind for kind in simulations if kind().refusal(model, contract, market) is None)
    return methods.sized(next(able, simulations[0]), arguments)


def _columns(estimates: dict[str, Estimate], options: int) -> _Columns:
    """Each estimate as pairs of a value and its error. A curve gives a column for each node."""
    columns = {}
    for name, estimate in estimates.items():
        pairs = np.stack([estimate.value, estimate.stderr], axis=-1)
        if not np.isfinite(pairs).all():
            raise ValueError(f"the {name} is not a finite number for this contract and model")
        if pairs.ndim == 2:
            columns[name] = pairs.tolist()
        else:
            nodes = pairs.reshape(options, -1, 2)
            columns |= {f"{name}[{j}]": nodes[:, j].tolist() for j in range(nodes.shape[1])}
    return columns


def _entry(
    index: int, maturity: float, strike: float, columns: _Columns, parameters: _Columns
) -> dict[str, Any]:
    def at_index(part: _Columns) -> dict[str, Any]:
        return {name: {"value": x[index][0], "stderr": x[index][1]} for name, x in part.items()}

    risk = at_index(columns)
    entry = {"strike": strike, "maturity": maturity, **risk.pop("price")}
    return entry | ({"greeks": risk | {"parameters": at_index(parameters)}} if risk else {})


def _show_tables(options: list[tuple[float, float]], columns: _Columns) -> None:
    def cells(value: float, stderr: float) -> list[str]:
        return [f"{value:#.7g}", f"{stderr:.2g}" if stderr else "-"]

    if len(columns) == 1:
        show()
        rows = zip(options, columns["price"], strict=True)
        show_table(
            ["maturity", "strike", "price", "std. error"],
            ([f"{maturity:g}", f"{strike:g}", *cells(*pair)] for (maturity, strike), pair in rows),
        )
        return
    for index, (maturity, strike) in enumerate(options):
        show()
        show_table(
            [f"strike {strike:g}, maturity {maturity:g}", "value", "std. error"],
            ([name, *cells(*column[index])] for name, column in columns.items()),
            names=1,
        )
