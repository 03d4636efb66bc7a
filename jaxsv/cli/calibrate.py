"""Fit a model to a file of option quotes."""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np

from jaxsv import report
from jaxsv.calibration.findings import for_command_line
from jaxsv.calibration.fit import Fit, calibrate
from jaxsv.calibration.local.fit import LocalFit
from jaxsv.cli import methods, reading
from jaxsv.cli.outputs import check_outputs
from jaxsv.cli.synthetic import synthetic_chain
from jaxsv.cli.terminal import Progress, show, show_json, show_table, tell
from jaxsv.contracts.vanilla import European
from jaxsv.fields import NON_NEGATIVE
from jaxsv.io.model_names import CHOICES, base_named, model_named, name_of
from jaxsv.io.quotes.reader import read_surface
from jaxsv.io.storage import save
from jaxsv.methods.base import Method
from jaxsv.methods.finite_difference import FiniteDifference
from jaxsv.methods.mixed import Mixed
from jaxsv.methods.monte_carlo import MonteCarlo
from jaxsv.models.base import Model
from jaxsv.models.bates import Bates
from jaxsv.models.local import LocalStochasticVol, LocalVol
from jaxsv.models.sabr import Sabr
from jaxsv.pricing import checked_valuation
from jaxsv.report import summary
from jaxsv.surface import Surface

_SYNTHETIC = "a synthetic index chain (made up, not market data)"


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        nargs="?",
        help="text, a workbook, JSON, Parquet or an archive (default: synthetic quotes)",
    )
    add("--out", metavar="JSON", help="save the model and its market, for jaxsv price")
    add("--report", metavar="HTML", help="write a page of plots to judge the fit by")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = parser.add_argument_group("the fit").add_argument
    add(
        "--model",
        default="heston",
        metavar="NAME",
        help=f"{', '.join(CHOICES)}, or -lsv after another model (default: heston)",
    )
    add(
        "--weights",
        choices=("equal", "spread"),
        default="equal",
        help="spread gives tight quotes more weight (default: equal)",
    )
    add(
        "--loss",
        choices=("squared", "huber"),
        default="squared",
        help="huber gives outliers less weight (default: squared)",
    )
    add(
        "--fix",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="hold a parameter at a value, or at its first guess; may be repeated",
    )
    add(
        "--mixing",
        type=float,
        metavar="W",
        help="-lsv: the share of the vol of vol to keep (default: 1)",
    )
    add("--max-iterations", type=int, metavar="N", help="stop after this many iterations")
    methods.declare(parser, "mixed")
    reading.declare(parser)


def run(arguments: argparse.Namespace) -> None:
    base = base_named(arguments.model)
    kind = base or model_named(arguments.model)
    _require_options_of(kind, arguments, has_leverage=base is not None)
    method = methods.sized(methods.METHODS[arguments.method], arguments)
    check_outputs(arguments, "out", "report")
    if arguments.file is None:
        source, surface = _SYNTHETIC, read_surface(synthetic_chain(), **reading.options(arguments))
    else:
        source, surface = Path(arguments.file).name, reading.read(arguments)

    began, key = time.perf_counter(), methods.key(arguments)
    # These price a local model. Any other method is for the model beneath it.
    pricer = method if isinstance(method, FiniteDifference | MonteCarlo) else None
    with warnings.catch_warnings():
        # The findings are told below, with flags in place of keywords.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        if kind is LocalVol:
            _announce(arguments, source, surface, f"LocalVol to {source}")
            fit = calibrate(kind, surface, pricer, key=key)
        else:
            fit = _fit(kind, surface, None if base and pricer else method, source, arguments)
        if base is not None and math.isfinite(fit.rmse):
            tell(f"Fitting a leverage over it, where it misses by {100 * fit.rmse:.2f} vol points")
            for finding in fit.findings:
                tell(f"warning: {for_command_line(finding)}")
            mixing = 1.0 if arguments.mixing is None else arguments.mixing
            fit = calibrate(LocalStochasticVol(fit.model, mixing), surface, pricer, key=key)
    for finding in fit.findings:
        tell(f"warning: {for_command_line(finding)}")
    if not math.isfinite(fit.rmse):
        raise ValueError(f"the fit failed: {fit.message}")

    if arguments.json:
        _show_json(fit)
    else:
        _show_fit(fit, source, time.perf_counter() - began)
    if not fit.converged:
        tell(f"warning: the fit did not converge: {summary.why_it_stopped(fit)}")
    if arguments.out:
        save(arguments.out, fit.model, surface.market)
        tell(f"Saved the model in {arguments.out}")
    if arguments.report:
        report.write(arguments.report, fit, source=source)
        tell(f"Wrote the report to {arguments.report}")


def _require_options_of(
    kind: type[Model], arguments: argparse.Namespace, *, has_leverage: bool
) -> None:
    if arguments.mixing is not None:
        if not has_leverage:
            raise ValueError("--mixing is for a model with a leverage, such as --model heston-lsv")
        NON_NEGATIVE.require("--mixing", arguments.mixing)
    if has_leverage and kind in (LocalVol, Bates, Sabr):
        raise ValueError(f"a leverage cannot go over {kind.__name__}: try --model heston-lsv")
    given = {
        "--weights": arguments.weights != "equal",
        "--loss": arguments.loss != "squared",
        "--fix": arguments.fix,
        "--max-iterations": arguments.max_iterations is not None,
        "--method": arguments.method not in ("mixed", "finite-difference", "monte-carlo"),
        "--paths": arguments.method == "mixed" and arguments.paths is not None,
        "--steps": arguments.method == "mixed" and arguments.steps is not None,
    }
    if kind is LocalVol and (flag := next(filter(given.get, given), None)):
        raise ValueError(
            f"{flag} does not apply: local-vol follows each quote's spread, and has no parameters. "
            "Its check is by --method finite-difference or monte-carlo"
        )


def _announce(arguments: argparse.Namespace, source: str, surface: Surface, job: str) -> None:
    if arguments.file is not None:
        reading.tell_assumptions(source, surface)
    tell(f"Fitting {job}")


def _fit(
    kind: type[Model],
    surface: Surface,
    method: Method | None,
    source: str,
    arguments: argparse.Namespace,
) -> Fit:
    start, fixed = _start(kind, surface, arguments.fix)
    if kind is Sabr and method == Mixed():  # the default, which cannot price it
        method = None
    checked_valuation(start, European(surface.strike, surface.maturity), surface.market, method)
    how = "" if method is None else f" by the {arguments.method} method"
    _announce(arguments, source, surface, f"{kind.__name__} to {source}{how}")
    progress = Progress()
    try:
        return calibrate(
            kind,
            surface,
            method,
            weights=arguments.weights,
            loss=arguments.loss,
            fixed={name: start.numbers(name) for name in fixed},
            max_iterations=arguments.max_iterations,
            key=methods.key(arguments),
            progress=progress,
        )
    finally:
        progress.close()


def _start(kind: type[Model], surface: Surface, fixes: list[str]) -> tuple[Model, list[str]]:
    """Where to start, and the names of the parameters to hold."""
    start, values = kind.guess(surface), {}
    for fix in (fix for listed in fixes for fix in listed.split(",")):
        name, _, value = (part.strip() for part in fix.partition("="))
        if name not in start.domains():
            raise ValueError(
                f"--fix: {kind.__name__} has {', '.join(start.domains())}, not {name!r}"
            )
        try:
            values[name] = (
                np.full_like(start.numbers(name), float(value)) if value else start.numbers(name)
            )
        except ValueError:
            raise ValueError(f"--fix: {name} must be a number, got {value!r}") from None
    return start.with_numbers(**values) if values else start, list(values)


def _show_json(fit: Fit) -> None:
    repricing = {}
    if isinstance(fit, LocalFit):
        repricing = {"repricing": {"rmse": fit.repricing.rmse, "worst": fit.repricing.worst}}
    show_json(
        {
            "model": name_of(fit.model),
            "parameters": {row.name: row.value for row in summary.parameters(fit)},
            "rmse": float(fit.rmse),
            "quotes": len(fit.surface),
            "converged": bool(fit.converged),
            "findings": [for_command_line(finding) for finding in fit.findings],
            **repricing,
        }
    )


def _show_fit(fit: Fit, source: str, seconds: float) -> None:
    show()
    show(f"{type(fit.model).__name__} fitted to {source} in {seconds:.1f} s")
    show()
    if rows := [row.cells() for row in summary.parameters(fit)]:
        show_table(["parameter", "value", "std. error"], rows, names=1)
        show()
    for name, value in summary.findings(fit):
        show(f"  {name:<15}{value}")
    for finding in fit.findings:
        show(f"  {'Warning':<15}{for_command_line(finding)}")
