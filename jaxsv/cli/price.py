"""Price a contract under a saved model."""

import argparse
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsv.cli import dividends, methods
from jaxsv.cli.terminal import show, show_json, show_table
from jaxsv.contracts.asian import Asian
from jaxsv.contracts.barrier import Barrier
from jaxsv.contracts.base import Contract
from jaxsv.contracts.exercise import American, Bermudan
from jaxsv.contracts.vanilla import Digital, European
from jaxsv.estimate import Estimate
from jaxsv.fields import POSITIVE
from jaxsv.io.model_names import name_of
from jaxsv.io.quotes.text.cells import number, tenor
from jaxsv.io.storage import load
from jaxsv.market import Market
from jaxsv.methods.base import Method
from jaxsv.methods.path_method import PathMethod
from jaxsv.models.base import Model
from jaxsv.pricing import checked_valuation, price
from jaxsv.risk import greeks
from jaxsv.times import reached

_CONTRACTS: dict[str, type[Contract]] = {
    "european": European,
    "digital": Digital,
    "asian": Asian,
    "barrier": Barrier,
    "american": American,
    "bermudan": Bermudan,
}
_TERMS = {field.name for kind in _CONTRACTS.values() for field in dataclasses.fields(kind)}
# Far beyond daily fixings for a century, so a larger count is a slip.
_MOST_FIXINGS = 100_000
_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga")

_ERROR_HEADINGS = ("± error", "sampling", "bias")


class _Figure(NamedTuple):
    """One number of an `Estimate`, under the keys of the JSON. An unknown bias is None."""

    value: float
    stderr: float
    bias: float | None
    error: float

    def cells(self) -> list[str]:
        def size(error: float | None) -> str:
            return "unknown" if error is None else f"{error:.2g}" if error else "-"

        return [f"{self.value:#.7g}", *map(size, (self.error, self.stderr, self.bias))]


# For each quantity, its figure for each option.
_Columns = dict[str, list[_Figure]]


def _years(written: str) -> float:
    years = tenor(written) if written[-1:].isalpha() else number(written, ".")
    if math.isnan(years):
        raise argparse.ArgumentTypeError(f"expected years or a tenor such as 6M, got {written!r}")
    return years


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="MODEL", help="a file written by jaxsv calibrate --out, or by sv.save")
    add(
        "--spot",
        type=float,
        metavar="S",
        help="another spot than the file's, with the same curves and cash dividends",
    )
    dividends.declare(parser)
    add("--greeks", action="store_true", help="also the sensitivities to the market and the model")
    add(
        "--sticky",
        choices=("strike", "moneyness"),
        help="greeks of a local model: hold the implied vols still, and not the local vol",
    )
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
    add(
        "--dates",
        nargs="+",
        metavar="T",
        help="bermudan: a count of even dates of exercise, or their times; the maturity is one",
    )
    methods.declare(parser, None)
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="E",
        help="the error to reach, by a finer grid or more paths",
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.sticky and not arguments.greeks:
        raise ValueError("--sticky is for --greeks")
    try:
        model, market = load(arguments.file)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {error}") from None
    if arguments.spot is not None:
        market = dataclasses.replace(market, spot=arguments.spot)
    market = dividends.given(market, arguments)
    contract = _contract(arguments)
    method = _to_tolerance(_method(model, contract, market, arguments), arguments.tolerance)
    job, key = (model, contract, market, method), methods.key(arguments)
    if arguments.greeks:
        risk = greeks(*job, key=key, sticky=arguments.sticky)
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
    _explain_errors([figure for column in columns.values() for figure in column])


def _contract(arguments: argparse.Namespace) -> Contract:
    """Every strike at every maturity, in one list."""
    kind = _CONTRACTS[arguments.contract]
    terms = {name: x for name in _TERMS if (x := getattr(arguments, name)) is not None}
    if unused := terms.keys() - {"maturity", *(field.name for field in dataclasses.fields(kind))}:
        raise ValueError(f"--{min(unused)} is not a term of --contract {arguments.contract}")
    if "fixings" in terms:
        terms["fixings"] = _schedule("fixings", terms["fixings"], arguments.maturity)
    if kind is Bermudan:
        dates = _exercise_dates(arguments.dates, arguments.maturity)
        return Bermudan(arguments.strike, dates, arguments.kind)
    strike, maturity = (axis.ravel() for axis in np.meshgrid(arguments.strike, arguments.maturity))
    shared = len(arguments.maturity) == 1
    return kind(**terms | {"strike": strike, "maturity": maturity[0] if shared else maturity})


def _exercise_dates(written: list[str] | None, maturities: list[float]) -> list[float]:
    """The dates given, and the maturity if it is not the last of them."""
    if written is None or len(maturities) > 1:
        raise ValueError("--contract bermudan needs --dates, and one --maturity")
    dates, (maturity,) = list(_schedule("dates", written, maturities)), maturities
    if not reached(maturity, max(dates)):
        raise ValueError(f"--dates must not lie after --maturity {maturity:g}, got {max(dates):g}")
    return dates if reached(dates[-1], maturity) else [*dates, maturity]


def _schedule(
    name: str, written: list[str], maturities: list[float]
) -> Sequence[float] | np.ndarray:
    """Times, or for one whole number that many even steps to the maturity."""
    if len(written) > 1 or not written[0].isdecimal():
        try:
            return list(map(_years, written))
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--{name}: {error}") from None
    count = int(written[0])
    if len(maturities) > 1 or not 1 <= count <= _MOST_FIXINGS:
        raise ValueError(
            f"--{name} as a count needs one maturity and 1 to {_MOST_FIXINGS:,} dates, got {count}"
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
    market = market.until(contract.maturities().max())
    if market.cash_dividends is not None:
        simulations = [kind for kind in simulations if kind.takes_cash_dividends]
    able = (kind for kind in simulations if kind().refusal(model, contract, market) is None)
    return methods.sized(next(able, simulations[0]), arguments)


def _to_tolerance(method: Any, tolerance: float | None) -> Method:
    """The method with that tolerance. An exact one meets any."""
    if tolerance is None:
        return method
    POSITIVE.require("--tolerance", tolerance)
    if "tolerance" in {field.name for field in dataclasses.fields(method)}:
        return dataclasses.replace(method, tolerance=tolerance)
    if not method.is_exact:
        raise ValueError(
            f"--tolerance is for a grid or a simulation, and the method is {type(method).__name__}"
        )
    return method


def _columns(estimates: dict[str, Estimate], options: int) -> _Columns:
    """Each estimate as a figure for each option. A curve gives a column for each node."""
    columns = {}
    for name, estimate in estimates.items():
        parts = (estimate.value, estimate.stderr, estimate.bias, estimate.error)
        if not all(part is None or np.isfinite(part).all() for part in parts):
            raise ValueError(f"the {name} is not a finite number for this contract and model")
        table = np.stack(np.broadcast_arrays(*map(np.asarray, parts)), axis=-1)
        for j, node in enumerate(table.reshape(options, -1, len(parts)).swapaxes(0, 1)):
            label = name if table.ndim == 2 else f"{name}[{j}]"
            columns[label] = [_Figure(*row) for row in node.tolist()]
    return columns


def _entry(
    index: int, maturity: float, strike: float, columns: _Columns, parameters: _Columns
) -> dict[str, Any]:
    def at_index(part: _Columns) -> dict[str, Any]:
        return {name: x[index]._asdict() for name, x in part.items()}

    risk = at_index(columns)
    entry = {"strike": strike, "maturity": maturity, **risk.pop("price")}
    return entry | ({"greeks": risk | {"parameters": at_index(parameters)}} if risk else {})


def _show_tables(options: list[tuple[float, float]], columns: _Columns) -> None:
    if len(columns) == 1:
        show()
        rows = zip(options, columns["price"], strict=True)
        show_table(
            ["maturity", "strike", "price", *_ERROR_HEADINGS],
            ([f"{maturity:g}", f"{strike:g}", *x.cells()] for (maturity, strike), x in rows),
        )
        return
    for index, (maturity, strike) in enumerate(options):
        show()
        show_table(
            [f"strike {strike:g}, maturity {maturity:g}", "value", *_ERROR_HEADINGS],
            ([name, *column[index].cells()] for name, column in columns.items()),
            names=1,
        )


def _explain_errors(figures: list[_Figure]) -> None:
    if any(figure.bias is None for figure in figures):
        show()
        show("The bias is unknown when you choose --steps, so ± is the sampling error alone.")
    elif any(figure.error for figure in figures):
        show()
        show("± combines the sampling error (one standard error, which more --paths reduce)")
        show("and the estimated bias of the time steps, the mesh or the expansion.")
