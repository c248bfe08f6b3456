"""The usual mistakes: each gets one line and a fitting status."""

import shlex
import signal
import subprocess
import sys

import pytest

from streamvol.cli.main import COMMANDS, build_parser, main
from tests.support.daemon import STREAMVOL, streamvol
from tests.support.waiting import PATIENCE, free_port, wait_until


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("bakfill", "did you mean 'backfill'?"),
        ("backfill x.csv --oot y.arrow", "unknown flag '--oot'; did you mean '--out'?"),
        ("backfill x.csv", "required: --out"),
        ("backfill nowhere.csv --out y.arrow", "nowhere.csv"),
        ("simulate --out no/such/folder.arrow", "there is no folder"),
        ("simulate --out x.arrow --bars many", "invalid int value"),
        ("simulate --out x.arrow --bars 0", "--bars must be"),
        ("simulate --out x.arrow --bars 900000 --interval 1d", "before the year 1"),
        ("check", "nothing to read"),
        ("check --config nowhere.toml", "nowhere.toml: No such file"),
        ("check --source http://localhost", "ws"),
        ("check --feed binanse --symbol X", "did you mean 'binance'?"),
        ("check --source ws://localhost --listen 8750", "not HOST:PORT"),
    ],
)
def test_wrong_usage(line, complaint, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert complaint in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    example = shlex.split(capsys.readouterr().out.partition("example:\n")[2])
    assert example[:2] == ["streamvol", command]
    build_parser().parse_args(example[1:])


def test_help_imports_nothing_heavy():
    code = "import sys; from streamvol.cli.main import *; build_parser(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "numba", "pandas", "pyarrow", "msgspec", "asyncio", "rich"}


def test_a_daemon_with_no_history_files_loads_no_reader():
    code = "import sys, streamvol.service.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    reader = tuple(f"streamvol.files.{name}" for name in ("parsers", "layout", "series"))
    assert [name for name in loaded if name.startswith(reader)] == []


def test_no_broker_to_replay_to(tmp_path):
    main(["simulate", "--bars", "5", "--out", str(tmp_path / "s.arrow")])
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert url in streamvol("replay", tmp_path / "s.arrow", "--to", url, status=1).stderr


def test_output_that_nobody_reads_ends_quietly():
    command = [*STREAMVOL, "check", "--source", "ws://127.0.0.1:1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(PATIENCE)) == (b"", 0)


def test_an_interruption_inside_numba_is_still_one(monkeypatch):
    def wrapped(cause):
        def run(_):
            raise SystemError("returned a result with an exception set") from cause

        monkeypatch.setattr("streamvol.cli.check.run", run)
        return main(["check"])

    assert wrapped(KeyboardInterrupt()) == 130
    with pytest.raises(SystemError):
        wrapped(ValueError())


def test_an_interruption_that_a_callback_swallows_comes_again(monkeypatch):
    class Swallower:
        def __del__(self):
            raise KeyboardInterrupt

    def run(_):
        Swallower()
        wait_until(lambda: False, "the interruption")

    monkeypatch.setattr("streamvol.cli.check.run", run)
    assert main(["check"]) == 130


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command_leaves_nothing_behind(tmp_path, how):
    command = [*STREAMVOL, "simulate", "--symbols", "1000000", "--bars", "20", "--out", "s.arrow"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: any(path.stat().st_size for path in tmp_path.iterdir()), "some output")
        process.send_signal(how)
        assert process.stderr.read().splitlines()[-1] == "streamvol: interrupted"
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())
