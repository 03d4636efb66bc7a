"""Whatever ends a command, it says one line and returns a status."""

import io
import os
import subprocess
import sys

import jax
import pytest

from jaxsv import cli


class Panic(BaseException):
    pass


@pytest.fixture
def fail(monkeypatch):
    monkeypatch.setattr(cli, "prepare_process", lambda: None)
    monkeypatch.delenv("JAXSV_TRACEBACK", raising=False)

    def run(error):
        def command(_):
            raise error

        monkeypatch.setattr(cli.surface, "run", command)
        return cli.main(["surface", "quotes.csv"])

    return run


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (MemoryError(), "out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 80 GB\nmore"), "out of memory"),
        (jax.errors.JaxRuntimeError("INTERNAL: no\n" + "program\n" * 99), "XLA failed: INTERNAL"),
        (RecursionError("too deep"), "RecursionError: too deep"),
        (Panic("out of bounds"), "Panic: out of bounds (set JAXSV_TRACEBACK=1"),
        (KeyError("x" * 9999), "KeyError"),
    ],
)
def test_any_error_is_one_short_line(fail, capsys, error, said):
    assert fail(error) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and said in line and len(line) < 400


def test_the_traceback_can_be_asked_for(fail, capsys, monkeypatch):
    monkeypatch.setenv("JAXSV_TRACEBACK", "1")
    assert fail(KeyError("x")) == 1
    assert "in command" in capsys.readouterr().err


def test_an_interrupt_is_silent_even_while_starting(monkeypatch, capsys):
    def interrupted():
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "prepare_process", interrupted)
    assert cli.main(["surface", "quotes.csv"]) == 130
    assert not capsys.readouterr().err


def test_a_name_with_a_tilde_is_only_a_missing_file(monkeypatch, capsys):
    monkeypatch.setattr(cli, "prepare_process", lambda: None)
    assert cli.main(["surface", "~$quotes.xlsx"]) == 1
    assert "No such file" in capsys.readouterr().err


def test_an_ascii_terminal_gets_help_and_errors(fail, monkeypatch):
    monkeypatch.setattr(cli.surface, "__doc__", "Shows σ.")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert cli.main([]) == 0 and b"Shows ?." in sys.stdout.buffer.getvalue()
    assert fail(ValueError("行 \udcff")) == 1
    assert sys.stderr.buffer.getvalue() == b"error: ? \\udcff\n"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_that_cannot_be_written_is_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "jaxsv", "--help"],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
        )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "No space" in line
