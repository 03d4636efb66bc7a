"""Run the benchmarks, one core against one core, and write their tables into the docs."""

import argparse
import importlib
import json
import os
import platform
from importlib.metadata import version

import jaxsv as sv
from benchmarks.common import Row, duration, ratio, write_section
from benchmarks.first_calls import first_table, warm_table
from benchmarks.resources import figures, run

TIMINGS = (
    "accuracy",
    "fourier",
    "calibration",
    "greeks",
    "steps",
    "barriers",
    "exercise",
    "kernels",
)
SECTIONS = ("first", "release", *TIMINGS, "resources")


def timing_table(rows: list[Row]) -> str:
    lines = ["| Job | jaxsv | Peer | Its time | Peer ÷ jaxsv |", "|---|--:|---|--:|--:|"]
    for job, peer, ours, theirs in rows:
        cells = (job, duration(ours), peer, duration(theirs), ratio(theirs / ours))
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def table(name: str) -> str | None:
    if name in ("first", "release"):
        return first_table() if name == "first" else warm_table()
    if name == "resources":
        lines = (f"| {what} | {figure} |" for what, figure in figures())
        return "\n".join(["| What | Measured |", "|---|--:|", *lines])
    output = run(["-m", "benchmarks", "--worker", name], cores=1)
    rows = json.loads(output.splitlines()[-1])
    return timing_table(rows) if rows else None


def machine() -> str:
    with open("/proc/cpuinfo") as info:
        processor = next((line.split(":")[1].strip() for line in info if "model name" in line), "")
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "QuantLib", "pyfeng"))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--dax", help="Sepp's DAX surface of 2002-07-05")
    parser.add_argument("--spx", help="Gatheral's SPX surface of 2023-02-15")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        sv.setup(cache=False)
        print(json.dumps(importlib.import_module(f"benchmarks.{arguments.worker}").measure()))
        return
    files = {"JAXSV_DAX_FILE": arguments.dax, "JAXSV_SPX_FILE": arguments.spx}
    os.environ.update({name: path for name, path in files.items() if path})
    write_section("benchmarks.md", "machine", machine())
    for name in arguments.names or SECTIONS:
        if text := table(name):
            write_section("benchmarks.md", name, text)
        print(f"\n{text or f'{name}: skipped without --dax or --spx'}", flush=True)


if __name__ == "__main__":
    main()
