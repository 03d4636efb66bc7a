import functools
import json
import re
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from support import assert_within, precision

import jaxsv as sv
from benchmarks.common import CASES
from jaxsv import runtime
from jaxsv.programs import folder, options
from jaxsv.programs import jit as compiling
from jaxsv.simulation.chunks import chunk_paths, mean_over_chunks

MODEL, CALL, MARKET = CASES["index"]


def workers(*argument_lists):
    command = [sys.executable, Path(__file__).with_name("scale_worker.py")]
    running = [
        subprocess.Popen([*command, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    assert [process.returncode for process in running] == [0] * len(running)
    return [json.loads(output[output.index('{"devices"') :].splitlines()[0]) for output in outputs]


@functools.cache
def on_one_device():
    return workers([1])[0]["numbers"]


@pytest.mark.slow
def test_three_devices_give_the_answer_of_one():
    (result,) = workers([3])
    assert result["devices"] == 3
    np.testing.assert_allclose(result["numbers"], on_one_device(), rtol=1e-7)
    assert result["numbers"][2] == pytest.approx(result["numbers"][3], rel=1e-7)


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for result in workers([1, address, 2, 0], [1, address, 2, 1]):
        assert result["devices"] == 2
        np.testing.assert_allclose(result["numbers"], on_one_device(), rtol=1e-7)


def test_every_chunk_counts_once_when_devices_do_not_divide_them():
    assert jax.device_count() == 2
    mean = jax.jit(lambda: mean_over_chunks(lambda chunk: 2.0**chunk, 5))()
    assert mean == pytest.approx(31 / 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "method"),
    [
        (CALL, sv.Fourier()),
        (CALL, sv.Mixed(2**18)),
        (sv.Asian(100, 1), sv.MonteCarlo(2**18)),
        (sv.Barrier(100, 1, lower=80), sv.MixedPDE()),
    ],
    ids=["fourier", "mixed", "monte-carlo", "mixed-pde"],
)
def test_prices_and_gradients_lower_for_cuda_without_callbacks(contract, method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def program(spot, xi):
        model = MODEL.with_numbers(xi=xi)
        return sv.price(model, contract, sv.Market(spot), method).value

    differentiated = jax.jit(jax.value_and_grad(program, (0, 1)))
    exported = jax.export.export(differentiated, platforms=["cuda"])(100.0, 1.0)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    if isinstance(method, sv.Mixed) and contract is CALL:
        assert f"tensor<{chunk_paths('gpu')}xf64>" in exported.mlir_module()
    jax.clear_caches()


def test_options_that_the_compiler_does_not_know_are_left_out_singly(monkeypatch):
    tried, compile_ = [], jax.stages.Lowered.compile

    def recorded(lowered, given):
        tried.append(set(given))
        return compile_(lowered, given)

    known = {"xla_cpu_enable_fast_min_max": False}
    monkeypatch.setattr(jax.stages.Lowered, "compile", recorded)
    monkeypatch.setattr(folder, "_in_use", None)
    monkeypatch.setattr(options, "_refused", set())
    monkeypatch.setattr(options, "CPU_OPTIONS", {"xla_cpu_no_such_option": 1} | known)
    monkeypatch.setattr(options, "QUICK_OPTIONS", {"xla_cpu_nor_this": 1})
    assert compiling.program(lambda x: 2 * x)(3.0) == 6
    assert compiling.program(quick=True)(lambda x: 3 * x)(3.0) == 9
    unknown = [{"xla_cpu_no_such_option"}, set(), {"xla_cpu_nor_this"}, set()]
    assert tried == [names | set(known) for names in unknown]


def scratch_bytes(function):
    return jax.jit(function).lower(MODEL).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_memory_does_not_grow_with_paths_under_reverse_mode():
    def gradient(paths):
        return jax.grad(lambda model: sv.price(model, CALL, MARKET, sv.Mixed(paths)).value)

    few, many = scratch_bytes(gradient(2**14)), scratch_bytes(gradient(10**8))
    assert many < 1.1 * few < 100e6


@pytest.mark.slow
def test_memory_does_not_grow_with_steps():
    def value(steps):
        method = sv.MonteCarlo(steps=steps)
        return lambda model: sv.price(model, sv.Asian(100, 1), MARKET, method).value

    assert scratch_bytes(value(2000)) < 1.1 * scratch_bytes(value(200))


def test_float32_sums_stay_accurate_over_a_hundred_million_paths():
    chunks = 10**8 // chunk_paths("cpu")
    # Means of chunks, near 7.1. As whole multiples of 2⁻²⁰ they are exact in float32, and
    # integers give their sum.
    ticks = np.random.default_rng(0).integers(7 * 2**20, 7.2 * 2**20, (chunks, 16))
    terms, exact = (ticks / 2**20).astype(np.float32), ticks.sum(axis=0) / 2**20 / chunks
    with precision(False):
        mean = jax.jit(lambda x: mean_over_chunks(lambda chunk: x[chunk], chunks))(terms)
    assert mean.dtype == np.float32
    np.testing.assert_allclose(np.asarray(mean, float), exact, rtol=2e-7)
    plain = np.cumsum(terms / np.float32(chunks), axis=0)[-1]
    assert np.abs(plain / exact - 1).max() > 2e-6, "these terms are too easy to add"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_a_float32_price_on_a_hundred_million_paths():
    inputs = (sv.BlackScholes(0.2), CALL, MARKET)
    with precision(False):
        estimate = jax.device_get(sv.price(*inputs, sv.MonteCarlo(10**8, 1)))
    assert_within(estimate, sv.price(*inputs), slack=1e-5)


def test_float32_works_and_warns_once():
    runtime._warn_of_float32.cache_clear()
    exact = float(sv.price(*CASES["hard"]).value)
    with precision(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fourier = float(sv.price(*CASES["hard"]).value)
        mixed = jax.device_get(sv.price(*CASES["hard"], sv.Mixed()))
    assert [str(w.message)[:17] for w in caught] == ["JAX is in float32"]
    assert mixed.value.dtype == np.float32
    assert fourier == pytest.approx(exact, abs=1e-4)
    assert_within(mixed, exact)
