"""XLA reads its limits on waiting as JAX starts, so each case is a process of its own."""

import os
import subprocess
import sys

import pytest

from jaxsv.programs import collectives

START = """
import resource, time
import jax, jax.numpy as jnp
import jaxsv as sv
from jaxsv.programs import collectives
from jaxsv.simulation.chunks import mean_over_chunks

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
collectives._PATIENCE = {patience}
sv.setup(devices=2, cache=False)
"""
LAG = """
def sample(chunk):
    return jax.pure_callback(lambda k: time.sleep({lag} * int(k)) or k, chunk, chunk) * 1.0

assert jax.jit(lambda: mean_over_chunks(sample, 2))() == 0.5
"""
QUEUE = """
@jax.jit
def mean(x):
    def sample(chunk):
        turn = lambda _, y: jnp.sin(y) + jnp.cos(y[::-1])
        return jax.lax.fori_loop(0, 100, turn, jnp.full(4096, x + chunk)).sum()

    return mean_over_chunks(sample, 2)

jax.block_until_ready([(mean(1.0 + k) - mean(2.0)) / 2 for k in range(60)])
"""


def run(script, patience="collectives._PATIENCE"):
    environment = {k: v for k, v in os.environ.items() if k not in ("PJRT_NPROC", "NPROC")}
    environment["XLA_FLAGS"] = "--xla_cpu_collective_call_warn_stuck_timeout_seconds=1"
    command = [sys.executable, "-c", START.format(patience=patience) + script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def test_setup_decides_how_long_a_slow_device_is_waited_for():
    assert "of 1 seconds exceeded" in run(LAG.format(lag=30), patience=1).stderr
    assert f"{collectives._TIMEOUT}=" in os.environ["XLA_FLAGS"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_device_may_lag_by_more_than_a_minute():
    assert run(LAG.format(lag=65)).returncode == 0


def test_many_queued_runs_do_not_block_each_other():
    result = run(QUEUE, patience=30)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("flags", [f"{collectives._TIMEOUT}=5", "flags.txt"])
def test_the_users_own_timeout_and_threads_are_kept(flags, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setenv("PJRT_NPROC", "99")
    collectives.wait_for_slow_devices()
    assert (os.environ["XLA_FLAGS"], os.environ["PJRT_NPROC"]) == (flags, "99")
