"""What a user waits for in a new process and in a second one, beside a peer or the last release."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import duration, ratio, timed
from benchmarks.resources import run

RELEASE = "338975f"
ROOT = Path(__file__).resolve().parents[1]
JOBS = str(ROOT / "benchmarks" / "jobs.py")

FIRST_CALLS = {
    "strikes": "Eight arrays of 2 to 23 strikes, calls and puts",
    "european_greeks": "All greeks of a European by `Fourier`",
    "asian_greeks": "All greeks of a Heston Asian",
    "barrier_greeks": "All greeks of a Heston barrier",
}
WARM_CALLS = {
    "fourier": "Fourier, 500 options",
    "implied_vols": "Implied vols of a million quotes",
    "tolerance_paper": "RMSE 0.001, paper",
    "tolerance_index": "RMSE 0.001, index",
    "tolerance_hard": "RMSE 0.001, hard",
    "first_order": "Price and first-order greeks",
    "qe": "QE step, spot and variance",
    "barrier_curve": "Heston down-and-out put at 50 spots",
    "dax_fourier": "Fourier calibration, DAX",
    "dax_mixed": "Mixed calibration, DAX",
    "spx_fourier": "Fourier calibration, SPX",
    "spx_mixed": "Mixed calibration, SPX",
}


@contextmanager
def last_release() -> Iterator[str]:
    """A folder that holds its package, from the history of this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxsv"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def seconds(job: str, package: str, cache: str) -> float:
    output = run([JOBS, job], cores=1, PYTHONPATH=package, XDG_CACHE_HOME=cache)
    return float(output)


def empty_then_filled(job: str) -> tuple[float, float]:
    """In a process with an empty cache, and the median of three more that find it filled."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (seconds(job, str(ROOT), cache) for _ in range(4))
    return first, statistics.median(later)


def command_line(package: str) -> tuple[float, float]:
    """`jaxsv calibrate` on DAX as a whole process on two cores, likewise."""
    command = ["-P", "-m", "jaxsv", "calibrate", os.environ["JAXSV_DAX_FILE"], "--spot", "4468.17"]
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPATH": package, "XDG_CACHE_HOME": cache}
        first, *later = (
            timed(lambda: run([*command, "--min-days", "0"], 2, **settings))[1] for _ in range(6)
        )
    return first, statistics.median(later)


def first_table() -> str:
    lines = [
        "| Job | Empty cache | A second process | Peer | Its time | Peer ÷ jaxsv |",
        "|---|--:|--:|---|--:|--:|",
    ]

    def add(job: str, ours: tuple[float, float], peer: str, theirs: tuple[float, ...]) -> None:
        ratios = f"{ratio(theirs[0] / ours[0])}, {ratio(theirs[-1] / ours[1])}"
        cells = (job, *map(duration, ours), peer, ", ".join(map(duration, theirs)), ratios)
        lines.append(f"| {' | '.join(cells)} |")

    with last_release() as release, tempfile.TemporaryDirectory() as unused:
        if "JAXSV_SPX_FILE" in os.environ:
            peer = seconds("quantlib_fits", str(ROOT), unused)
            job = "Heston by `Fourier` on twelve SPX surfaces"
            add(job, empty_then_filled("twelve_fits"), "QuantLib, 24 nodes", (peer,))
        for name, job in FIRST_CALLS.items():
            peer = seconds(name, release, unused)
            add(job, empty_then_filled(name), "The last release", (peer,))
        if "JAXSV_DAX_FILE" in os.environ:
            ours, theirs = command_line(str(ROOT)), command_line(release)
            add("`jaxsv calibrate` on DAX, import included", ours, "The last release", theirs)
    return "\n".join(lines)


def warm_table() -> str:
    files = [name for name in ("dax", "spx") if f"JAXSV_{name.upper()}_FILE" not in os.environ]
    jobs = [name for name in WARM_CALLS if name[:3] not in files]
    lines = ["| Job | jaxsv | The last release | Its time ÷ ours |", "|---|--:|--:|--:|"]
    with last_release() as release, tempfile.TemporaryDirectory() as cache:
        ours, theirs = in_turn(jobs, [str(ROOT), release], cache)
    for name in jobs:
        cells = (duration(ours[name]), duration(theirs[name]), ratio(theirs[name] / ours[name]))
        lines.append(f"| {WARM_CALLS[name]} | {' | '.join(cells)} |")
    return "\n".join(lines)


def in_turn(jobs: list[str], packages: list[str], cache: str) -> list[dict[str, float]]:
    """Each package's best time for each job. Their processes take turns, so that a drift in the
    machine's speed falls on both."""
    command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), sys.executable, JOBS, "serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            command, env=os.environ | {"PYTHONPATH": x, "XDG_CACHE_HOME": cache}, **pipes
        )
        for x in packages
    ]

    def ask(worker: subprocess.Popen, job: str) -> float:
        print(job, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    rounds = {job: [[ask(worker, job) for worker in workers] for _ in range(7)] for job in jobs}
    for worker in workers:
        worker.communicate()
    return [
        {job: min(times[k] for times in rounds[job]) for job in jobs} for k in range(len(workers))
    ]
