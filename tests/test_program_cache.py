"""Programs in memory and on disk. Nearly all are tiny, so that these tests compile little."""

import gc
import io
import logging
import os
import shutil
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import ROOT, precision

import jaxsv as sv
from jaxsv.cli.process import _set_up_with_cache
from jaxsv.numerics import safe
from jaxsv.programs import folder, jit, keys, options, progress, signature, source
from jaxsv.programs.description import NotBuiltIn, describe, describe_structure
from jaxsv.programs.events import watch
from jaxsv.programs.jit import is_outermost, program
from jaxsv.simulation import chunks

X = np.array([1.0, 4.0])
MODEL = sv.Heston(0.04, 2, 0.05, 0.6, -0.7)
root = program(safe.safe_sqrt, label="root")
is_valid = program(sv.Heston.valid)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


class Holder(eqx.Module):
    held: object = eqx.field(static=True)


@program
def apply(holder, x):
    return holder.held(x)


@pytest.fixture(autouse=True)
def cache(tmp_path):
    """The folder of the entries, which starts empty, as memory does."""
    sv.setup(cache=tmp_path / "cache")
    forget()
    yield tmp_path / "cache" / "programs"
    sv.setup()


def forget():
    """What a new process would not know. Unlike `jax.clear_caches`, it keeps JAX's own programs."""
    jit._slot.cache_clear()
    source._states_seen.cache_clear()


def sources(function, *arguments):
    with watch() as events:
        function(*arguments)
    return [event.source for event in events]


def anew(function, *arguments):
    forget()
    (found,) = sources(function, *arguments)
    return found


def run(script, *, cwd=ROOT, **environment):
    env = os.environ | {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd, timeout=300)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.split()


# In memory


def test_a_call_looks_in_memory_then_on_disk_then_compiles():
    assert sources(root, X) == ["compiled"]
    assert sources(root, 2 * X) == sources(root, jnp.asarray(X)) == []
    jax.clear_caches()
    with mock.patch.object(jax, "jit", side_effect=AssertionError("traced")):
        assert sources(root, X) == ["loaded"]
    np.testing.assert_array_equal(root(X), [1, 2])


def test_a_compilation_can_be_observed(caplog):
    with caplog.at_level(logging.DEBUG, "jaxsv"), watch() as events:
        root(X), root(X)
    (record,) = caplog.records
    assert (record.levelname, record.program, record.source) == ("DEBUG", "root", "compiled")
    assert "sqrt" in events[0].compiled.as_text()


def test_inside_a_transformation_a_program_is_plain_jit(cache):
    seen = []

    def outer(x):
        seen.append(is_outermost())
        return root(x)

    with watch() as events:
        assert jax.grad(outer)(4.0) == 0.25
        jax.vmap(outer)(X), jax.jit(outer)(X)
        with jax.disable_jit():
            assert apply(Holder(float), 2.0) == 2
    assert is_outermost() and seen == [False] * 3
    assert not events and not any(cache.iterdir())


@pytest.mark.parametrize("context", [signature.jax_context, signature.public_context])
def test_settings_of_jax_never_share_a_program(context, monkeypatch):
    monkeypatch.setattr(jit, "jax_context", context)
    monkeypatch.setattr(keys, "jax_context", context)
    divide, square = program(safe.safe_divide), np.ones((2, 2))
    assert divide(square, X).dtype == np.float64
    with jax.enable_x64(False):
        assert divide(square, X).dtype == np.float32
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="broadcast"):
        divide(square, X)
    with jax.default_device(jax.devices()[1]):
        assert divide(square, X).devices() == {jax.devices()[1]}
    with jax.default_matmul_precision("highest"):
        assert sources(divide, square, X) == ["compiled"]
    with jax.set_mesh(Mesh(np.array(jax.devices()), ("all",))):
        assert sources(divide, square, X) == ["compiled"]
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        divide(np.inf * square, np.inf * X)
    assert sources(divide, square, X) == []


def test_weak_types_and_random_keys_are_told_apart():
    scale, draw = program(lambda x: x * np.float32(2)), program(lambda key: jax.random.bits(key))
    for _ in range(2):
        assert (scale(1.0).dtype, scale(np.float64(1)).dtype) == (np.float32, np.float64)
        for key in (jax.random.key(1), jax.random.key(1, impl="rbg")):
            assert draw(key) == jax.random.bits(key)
        forget()


def test_committed_arguments_keep_their_devices():
    devices = jax.devices()
    meshes = [Mesh(np.array(order), ("all",)) for order in (devices, devices[::-1])]
    for expected in ("compiled", "loaded"):
        forget()
        for place in (*devices, *(NamedSharding(mesh, PartitionSpec("all")) for mesh in meshes)):
            x = jax.device_put(X, place)
            assert sources(root, x) == [expected]
            assert root(x).sharding.is_equivalent_to(x.sharding, 1) and root(x).committed
            np.testing.assert_array_equal(root(x), [1, 2])


def test_a_program_over_all_devices_is_kept():
    mean = program(lambda x: chunks.mean_over_chunks(lambda chunk: x**chunk, 5))
    assert [anew(mean, 2.0), anew(mean, 2.0)] == ["compiled", "traced"]
    assert mean(2.0) == pytest.approx(31 / 5)


def test_a_cluster_skips_the_disk(cache, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert anew(root, X) == "compiled" and not any(cache.iterdir())


def test_throwaway_functions_are_released():
    def throwaway(x):
        return x + 1

    apply(Holder(throwaway), X)
    alive = weakref.ref(throwaway)
    del throwaway
    for other in range(jit._MOST_IN_MEMORY):
        jit._slot(other)
    gc.collect()
    assert alive() is None


def test_threads_compile_once():
    with watch() as events, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(root, [X] * 4))
    np.testing.assert_array_equal(results, [[1, 2]] * 4)
    assert len(events) == 1


# The key


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(jax, "__version__", "0"),
        lambda patch: patch.setattr(eqx, "__version__", "0"),
        lambda patch: patch.setattr(sys, "version", "0"),
        lambda patch: patch.setattr(keys, "_processor", lambda: "another"),
        lambda patch: patch.setattr(jax, "devices", lambda *_, d=jax.devices: d()[:1]),
        lambda patch: patch.setitem(options.CPU_OPTIONS, "xla_cpu_prefer_vector_width", 128),
    ],
    ids=["flags", "jax", "equinox", "python", "processor", "devices", "options"],
)
def test_another_installation_compiles_again(change, monkeypatch):
    monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    assert [anew(root, X), anew(root, X)] == ["compiled", "loaded"]
    with monkeypatch.context() as patch:
        change(patch)
        assert anew(root, X) == "compiled"


def test_shapes_precision_and_quickness_are_in_the_key():
    root(X)
    assert anew(root, X[:1]) == anew(program(safe.safe_sqrt, quick=True), X) == "compiled"
    with precision(False):
        assert root(X).dtype == np.float32


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_processor_is_known_by_its_features_and_not_its_clock():
    text = "\n".join(keys._processor())
    assert ("flags" in text or "Features" in text) and "MHz" not in text


def test_static_data_is_described_by_value():
    values = [1, 1.0, True, "1", (1,), [1], 0.0, -0.0, np.zeros(2000), np.eye(1, 2000, 1000)[0]]
    values += [sv.Perturbation(0), sv.Perturbation(1), jnp.exp, jnp.log, safe.tiny, safe.horner]
    assert len({repr(describe(value)) for value in values}) == len(values)


def test_built_in_parts_have_descriptions():
    market = sv.Market(100, sv.Curve([1, 2], [0.01, 0.02]))
    parts = [MODEL, market, sv.Asian(100, 1), sv.Barrier(100, 1, lower=80), sv.Fourier()]
    parts += [sv.Mixed(), sv.MixedPDE(), sv.MonteCarlo(), sv.MartingaleControl(), {"a": None}]
    assert len({repr(describe_structure(jax.tree.structure(p))) for p in parts}) == len(parts)


def test_what_a_user_wrote_is_never_matched_by_name():
    class Heston(sv.Heston):
        __module__, __qualname__ = sv.Heston.__module__, "Heston"

    def safe_sqrt(x):
        return x

    safe_sqrt.__module__, safe_sqrt.__qualname__ = safe.__name__, "safe_sqrt"
    for value in (Heston, safe_sqrt, jax.jit(safe_sqrt), jax.vmap(safe_sqrt), mock.Mock()):
        with pytest.raises(NotBuiltIn):
            describe(value)
    assert [anew(is_valid, MODEL), anew(is_valid, MODEL)] == ["compiled", "loaded"]
    assert anew(is_valid, Heston(0.04, 2, 0.05, 0.6, -0.7)) == "traced"


def test_a_users_function_is_matched_by_what_it_computes():
    def plus(table):
        return Holder(lambda x: (x[0] + table).sum())

    tables = np.zeros(5000), np.eye(1, 5000, 2500)[0]
    assert [anew(apply, plus(table), 0 * X) for table in tables] == ["compiled"] * 2
    with watch() as events:
        assert [apply(plus(table), 0 * X) for table in tables] == [0, 1]
    assert [event.source for event in events] == ["traced"] * 2
    assert program(lambda a, b: 2 * a)(1.0, 2.0) == 2
    assert program(lambda a, b: 2 * b)(1.0, 2.0) == 4


def test_a_program_that_calls_python_is_not_kept(cache):
    seen = []
    apply(Holder(lambda x: jax.debug.callback(seen.append, x)), X)
    jax.effects_barrier()
    assert len(seen) == 1 and not any(cache.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (sv.Heston, "domains", lambda self: {"rho": sv.fields.POSITIVE}),
        (sv.fields.Domain, "contains", lambda self, value: False),
        (sv.fields, "jnp", mock.Mock(wraps=jnp, all=lambda _: False)),
    ],
    ids=["method", "inner-class", "module"],
)
def test_a_patched_library_neither_loads_nor_leaves_a_stale_program(owner, name, value):
    assert is_valid(MODEL)
    forget()
    with mock.patch.object(owner, name, value):
        assert not is_valid(MODEL)
    jit._slot.cache_clear()
    assert sources(is_valid, MODEL) == ["traced"]  # JAX may still hold traces of the patch
    jax.clear_caches()
    assert sources(is_valid, MODEL) == ["loaded"] and is_valid(MODEL)


def test_a_changed_constant_changes_the_key(monkeypatch):
    before = source.library_state()
    forget()
    monkeypatch.setattr(sv.fields, "POSITIVE", sv.fields.Domain(1.0))
    assert source.library_state() != before


def test_no_late_import_changes_the_key():
    before, after = run("""
import importlib, pkgutil, jaxsv
from jaxsv.programs.source import library_state
print(library_state())
for module in pkgutil.walk_packages(jaxsv.__path__, "jaxsv."):
    importlib.import_module(module.name)
print(library_state())
""")
    assert before == after


def test_a_result_keeps_its_structure():
    unchanged, method = program(sv.Heston.with_numbers), sv.MonteCarlo(512, 4)
    parts = sv.Surface.from_vols([90, 110], 1, 0.2, sv.Market(100)), method, sv.European(90, 1)
    for part in parts:
        assert [anew(unchanged, part), anew(unchanged, part)][1] == "loaded"
        assert jax.tree.structure(unchanged(part)) == jax.tree.structure(part)


# The folder


def test_without_a_cache_nothing_is_written(cache):
    sv.setup(cache=False)
    assert anew(root, X) == anew(root, X) == "compiled" and not any(cache.iterdir())


@pytest.mark.parametrize("choice", [None, 1, ""])
def test_a_cache_is_a_truth_value_or_a_folder(choice):
    with pytest.raises(ValueError, match="cache must be"):
        sv.setup(cache=choice)


def test_tests_stay_out_of_the_users_cache(pytestconfig):
    sv.setup()
    assert folder.in_use().root == Path(os.environ["XDG_CACHE_HOME"], "jaxsv")
    if shared := getattr(pytestconfig, "cache", None):
        assert folder.in_use().root.parent == shared.mkdir("user")


@posix_only
def test_the_folder_is_private(cache):
    root(X)
    assert {path.stat().st_mode & 0o777 for path in (cache, cache.parent)} == {0o700}
    assert {path.stat().st_mode & 0o777 for path in cache.iterdir()} == {0o600}


@posix_only
@pytest.mark.parametrize("fault", [0o770, 0o707, "owner"])
def test_a_folder_that_others_can_write_is_refused(fault, tmp_path, monkeypatch, capsys):
    exposed = tmp_path / "jaxsv"
    exposed.mkdir()
    with monkeypatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path))
        if fault == "owner":
            patch.setattr(os, "geteuid", lambda: exposed.stat().st_uid + 1)
        else:
            exposed.chmod(fault)
        with pytest.raises(ValueError, match="only you can write"):
            sv.setup(cache=exposed)
        with pytest.warns(UserWarning, match="not kept"):
            sv.setup()
        assert folder.in_use() is None
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(exposed))
        with mock.patch.object(jax.config, "update"):
            _set_up_with_cache()
    assert folder.in_use() is None and not any(exposed.iterdir())
    assert capsys.readouterr().err.count("warning: compiled programs are not kept") == 1


def test_jaxs_variable_names_the_folder_of_the_command_line(tmp_path):
    named = mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    with named, mock.patch.object(jax.config, "update") as update:
        _set_up_with_cache()
    assert folder.in_use().root == tmp_path
    update.assert_any_call("jax_compilation_cache_dir", None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:-1] + b"?"),
        pytest.param(lambda path: path.chmod(0o666), marks=posix_only),
    ],
    ids=["empty", "truncated", "altered", "exposed"],
)
def test_a_damaged_entry_is_never_opened_and_is_replaced(damage, cache):
    root(X)
    for path in cache.iterdir():
        damage(path)
        assert folder.in_use().read(path.stem) is None
    assert [anew(root, X), anew(root, X)] == ["compiled", "loaded"]


def test_an_entry_under_another_name_is_damaged(cache):
    folder.in_use().write("a", b"content")
    (cache / "a.jaxsv").rename(cache / "b.jaxsv")
    assert folder.in_use().read("b") is None


def test_the_entries_used_longest_ago_go_first(cache, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_BYTES", 3500)
    store = folder.in_use()
    (cache / "notes").write_bytes(bytes(5000))
    for moment, key in enumerate("abc"):
        store.write(key, bytes(1000))
        os.utime(cache / f"{key}.jaxsv", (moment, moment))
    store.read("a")
    store.write("d", bytes(1000))
    assert {path.stem for path in cache.iterdir()} == {"a", "c", "d", "notes"}


@pytest.mark.parametrize("operation", ["tempfile.mkstemp", "os.replace"])
def test_a_disk_that_refuses_writes_only_costs_time(operation, cache):
    root(X)
    before = set(cache.iterdir())
    with mock.patch(operation, side_effect=OSError), mock.patch("os.utime", side_effect=OSError):
        assert anew(root, X) == "loaded"
        assert anew(root, 4.0) == "compiled" and root(4.0) == 2
    assert set(cache.iterdir()) == before


def test_the_folder_may_be_deleted_or_impossible(cache):
    shutil.rmtree(cache.parent)
    assert [anew(root, X), anew(root, X)] == ["compiled", "loaded"]
    sv.setup(cache=next(cache.iterdir()) / "under a file")
    assert anew(root, X) == "compiled"


def test_readers_see_whole_entries_while_others_write():
    contents = [bytes([number]) * 200_000 for number in range(4)]
    folder.in_use().write("key", contents[0])

    def work(content):
        store = folder.Folder(folder.in_use().root)  # they share nothing, as processes do
        return all(store.write("key", content) or store.read("key") in contents for _ in range(30))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, contents))


def test_a_program_in_jaxs_own_cache_is_still_kept_whole(tmp_path):
    """An executable that JAX's cache supplied would be saved without its kernels."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    wanted = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in wanted}
    try:
        for name, value in wanted.items():
            jax.config.update(name, value)
        reset_cache()
        for choice in (False, tmp_path / "first", tmp_path / "second"):
            sv.setup(cache=choice)
            assert anew(root, X) == "compiled" and any((tmp_path / "jax").iterdir())
        assert anew(root, X) == "loaded"
        np.testing.assert_array_equal(root(X), [1, 2])
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_cache()


# Other processes

SOLVER = """
import jax.numpy as jnp
from jaxsv.programs.jit import program

@program
def solve(matrix, vector):
    return 1 * jnp.linalg.solve(matrix, vector)[0]
"""
SOLVING = """
import logging, pathlib, numpy as np, jaxsv as sv
from jaxsv import solver
from jaxsv.programs import events, folder
assert folder.in_use() is None and not logging.getLogger("jaxsv").hasHandlers()
sv.setup(devices=1)
path = pathlib.Path(solver.__file__)
path.write_text(path.read_text().replace("1 *", "{factor} *"))
with events.watch() as seen:
    print(solver.solve(2 * np.eye(2), np.ones(2)), seen[0].source)
"""


def test_a_later_process_loads_in_silence_until_the_source_changes(tmp_path):
    """The second process edits the source after importing it, and calls LAPACK untraced."""
    shutil.copytree(ROOT / "jaxsv", tmp_path / "jaxsv")
    (tmp_path / "jaxsv" / "solver.py").write_text(SOLVER)
    place = {"cwd": tmp_path, "XDG_CACHE_HOME": tmp_path / "user"}
    results = [run(SOLVING.format(factor=factor), **place) for factor in (1, 3, 3)]
    assert results == [["0.5", "compiled"], ["0.5", "loaded"], ["1.5", "compiled"]]


@pytest.mark.slow
def test_processes_that_race_leave_a_price_for_the_next(tmp_path):
    script = """
import jaxsv as sv
from jaxsv.programs.events import watch
sv.setup(devices=2)
inputs = sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.European(100, 1), sv.Market(100)
with watch() as seen:
    prices = [sv.price(*inputs, method).value for method in (sv.Fourier(), sv.Mixed(2**14, 4))]
print(*prices, *{event.source for event in seen})
"""
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: run(script, XDG_CACHE_HOME=tmp_path), range(2))
    assert run(script, XDG_CACHE_HOME=tmp_path) == [*first[:2], "loaded"]
    assert first[:2] == second[:2]


# Messages


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def unconfigured(monkeypatch):
    """A logger out of the reach of pytest's handlers."""
    logger = logging.Logger("jaxsv")
    monkeypatch.setattr(progress, "LOGGER", logger)
    return logger


def said(stream):
    with mock.patch.object(sys, "stderr", stream):
        progress.say("100% done")
    return stream.getvalue()


def test_progress_reaches_a_terminal_only(unconfigured):
    assert said(Terminal()) == "jaxsv: 100% done\n"
    assert said(io.StringIO()) == "" and not unconfigured.handlers
    unconfigured.setLevel(logging.WARNING)
    assert said(Terminal()) == ""


def test_configured_logging_gets_the_only_copy(caplog):
    with caplog.at_level(logging.INFO, "jaxsv"):
        assert said(Terminal()) == ""
    assert caplog.messages == ["100% done"]


def test_a_slow_compilation_says_so_once_and_while_it_lasts(monkeypatch):
    messages, spoken = [], threading.Event()
    monkeypatch.setattr(progress, "say", lambda message: (messages.append(message), spoken.set()))
    monkeypatch.setattr(progress, "_first_wait", threading.Lock())
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.05)
    with progress.noting_a_wait("a quick one", kept=True):
        pass
    time.sleep(0.1)
    assert program(lambda x: x + spoken.wait(30), label="greeks")(1) == 2
    program(lambda x: time.sleep(0.1) or x)(1)
    assert messages == ["compiling greeks; later calls and runs will reuse it"]
