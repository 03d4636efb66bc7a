"""Compile time, peak memory and the second core, each measured in a fresh process."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import Figure, timed

PRELUDE = """
import resource, jax, jaxsv as sv
from benchmarks.common import CASES, best_time, timed
sv.setup()
model, call, market = CASES["index"]
def price(method, contract=call): return sv.price(model, contract, market, method)
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
"""
FIRST_CALLS = {
    "`price` by `Fourier`": "price(sv.Fourier())",
    "`price` by `Mixed`": "price(sv.Mixed())",
    "`price` by `MonteCarlo`": "price(sv.MonteCarlo())",
    "`price` by `Mixed(tolerance=1e-3)`": "price(sv.Mixed(tolerance=1e-3))",
    "`price` of a barrier by `MixedPDE`": "price(sv.MixedPDE(), sv.Barrier(100, 1, lower=80))",
    "`greeks` by `Fourier`": "sv.greeks(model, call, market)",
    "`greeks` by `Mixed`": "sv.greeks(model, call, market, sv.Mixed())",
}
LARGE_RUNS = {
    "a price": "price(sv.Mixed(10**8, 16))",
    "`jax.grad`": "jax.grad(lambda m: sv.price(m, call, market, sv.Mixed(10**8, 16)).value)(model)",
}


def run(arguments: list[str], cores: int, **environment: str) -> str:
    """A Python process on this many cores, with no compilation cache unless one is given."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = ["taskset", "-c", ",".join(map(str, chosen)), sys.executable, *arguments]
    return subprocess.check_output(command, env=inherited | environment, text=True)


def evaluate(expression: str, cores: int) -> float:
    return float(run(["-c", f"{PRELUDE}print({expression})"], cores))


def figures() -> list[Figure]:
    results = [
        (f"First call of {name}, one core", f"{evaluate(f'timed(lambda: {job})[1]', 1):.1f} s")
        for name, job in FIRST_CALLS.items()
    ]
    one, two = (evaluate("best_time(lambda: price(sv.Mixed(2**21)), 7)", n) for n in (1, 2))
    results.append(("`Mixed` on two cores against one", f"{one / two:.2f} times as fast"))
    asian = "best_time(lambda: price(sv.MonteCarlo({}), sv.Asian(100, 1)))"
    base, paths, steps = (
        evaluate(asian.format(x), 1) for x in ("2**16, 100", "10 * 2**16, 100", "2**16, 1000")
    )
    results.append(
        (
            "An Asian on ten times the paths, or steps",
            f"{paths / base:.1f}, {steps / base:.1f} times as long",
        )
    )
    for name, job in LARGE_RUNS.items():
        megabytes = evaluate(f"(timed(lambda: {job}), peak())[1]", 2)
        results.append((f"Peak memory of the process, 10⁸ paths, {name}", f"{megabytes:.0f} MB"))
    if path := os.environ.get("JAXSV_DAX_FILE"):
        command = ["-m", "jaxsv", "calibrate", path, "--spot", "4468.17", "--method", "mixed"]
        command += ["--weights", "equal", "--min-days", "0"]
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm"):
                _, seconds = timed(lambda: run(command, 2, JAX_COMPILATION_CACHE_DIR=cache))
                results.append(
                    (f"`jaxsv calibrate` on DAX, {state} cache, two cores", f"{seconds:.1f} s")
                )
    return results
