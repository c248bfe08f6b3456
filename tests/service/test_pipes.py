"""Standard input and output, in the real daemon."""

import json
import os
import pty
import signal
import subprocess
import sys
import threading

import pytest

from streamvol.cli.main import main
from tests.support.building import parts
from tests.support.daemon import STREAMVOL, Daemon, streamvol
from tests.support.feed import Feed
from tests.support.series import as_json, as_message, expected_results, identity, market, write_csv
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.server

PIPES = ("--source", "-", "--sink", "-")
MANY = 9_000  # Bars: more than may wait for a reader, with all that a pipe holds.


class Piped(Daemon):
    """A daemon whose standard input and output are the test's."""

    def __init__(self, *arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options):
        super().__init__(*arguments, **options)
        self._streams = {"stdin": stdin, "stdout": stdout, "stderr": subprocess.PIPE}

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)
        for stream in filter(None, (self.process.stdin, self.process.stdout)):
            stream.close()

    def start(self):
        self.process = subprocess.Popen(
            [*self._command, *self.arguments], text=True, **self._streams
        )
        self._reader = threading.Thread(target=self._read, args=[self.process.stderr], daemon=True)
        self._reader.start()
        return self

    def send(self, text):
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def results(self, count):
        return [json.loads(self.process.stdout.readline()) for _ in range(count)]

    def rest(self):
        return parsed(self.process.stdout.read())


def as_lines(bars):
    return "".join(json.dumps(as_message(bar)) + "\n" for bar in bars)


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def run(*arguments, **options):
    return streamvol("run", *PIPES, "--listen", "127.0.0.1:0", *arguments, **options)


@pytest.fixture
def many(tmp_path):
    """Many bars, and a file of them that is open at its start."""
    bars, path = market(MANY // 3, "ABC"), tmp_path / "bars.jsonl"
    path.write_text(as_lines(bars))
    with path.open("rb", buffering=0) as file:
        yield bars, file


def test_a_replayed_file_gives_every_result_and_the_daemon_ends(tmp_path, capsys):
    bars = market(40, "AB")
    assert main(["replay", str(write_csv(tmp_path / "prices.csv", bars)), "--to", "-"]) == 0
    assert parsed(run(input=capsys.readouterr().out).stdout) == expected_results(bars)


def test_a_bad_line_is_named_and_costs_no_other(tmp_path):
    (config := tmp_path / "c.toml").write_text("[[sources]]\nurl = '-'\nmax_message_bytes = 400")
    bars = market(5)
    lines = [
        "\ufeff" + as_lines(bars[:1]).replace("\n", "\r\n"),
        "\n",
        "{cut short\n",
        "x" * 200_000 + "\n",
        as_json(bars[1:4]).decode() + "\n",
        as_lines(bars[4:]).rstrip(),
    ]
    flags = "--config", config, "--sink", "-", "--listen", "127.0.0.1:0"
    done = streamvol("run", *flags, input="".join(lines))
    assert parsed(done.stdout) == expected_results(bars)
    assert "(not_json): line 3: " in done.stderr
    assert "(too_large): line 4: the message has 200,000 bytes" in done.stderr


def test_the_end_of_input_gives_the_open_bar_and_a_later_run_completes_it(tmp_path):
    minutes = parts("2024-03-04 10:00", "2024-03-04 12:00")
    flags = "--resample", "1h", "--state", tmp_path / "state"
    first = parsed(run(*flags, input=as_lines(minutes[:80])).stdout)
    assert [(each["close"], "partial" in each["flags"]) for each in first] == [
        (minutes[59].close, False),
        (minutes[79].close, True),
    ]
    (last,) = parsed(run(*flags, input=as_lines(minutes[80:])).stdout)
    assert last == expected_results(minutes, resample=("1h",))[1] | {"revision": 1}


def test_no_timer_closes_a_bar_whose_parts_are_waiting_to_be_read(tmp_path):
    """With no grace, every open bar is overdue, as it is after a reader's long stall."""
    script = (
        "from streamvol.engine.building import from_parts; from_parts._GRACE = 0;"
        "from streamvol.cli.main import main; main()"
    )
    minutes = parts("2024-03-04 00:00", "2024-03-06 00:00")
    (path := tmp_path / "minutes.jsonl").write_text(as_lines(minutes))
    flags, program = (*PIPES, "--resample", "1d"), (sys.executable, "-c", script)
    with path.open() as file, Piped(*flags, stdin=file, program=program) as daemon:
        assert daemon.rest() == expected_results(minutes, resample=("1d",))


def test_a_slow_reader_holds_up_the_input_and_loses_nothing(many):
    bars, file = many
    with Piped(*PIPES, stdin=file) as daemon:
        daemon.reaches(5_000, "backlog")
        first = daemon.results(100)
        assert daemon.metric("bars_total") < 7_000
        assert first + daemon.rest() == expected_results(bars)
        assert daemon.wait() == 0


def test_a_stop_stores_all_that_was_read_and_leaves_the_next_line_whole(many, tmp_path):
    (bars, file), state = many, ("--state", tmp_path / "state")
    with Piped(*PIPES, *state, stdin=file) as daemon:
        daemon.reaches(5_000, "backlog")
        daemon.process.terminate()
        daemon.until(lambda: "stopping" in daemon.log)
        before = daemon.rest()
        assert daemon.wait() == 0
    assert len(before) < MANY
    assert before + parsed(run(*state, stdin=file).stdout) == expected_results(bars)


def test_after_a_kill_the_same_input_gives_every_result_in_whole_lines(many, tmp_path):
    (bars, file), state = many, ("--state", tmp_path / "state")
    with Piped(*PIPES, *state, stdin=file) as daemon:
        results = daemon.results(1_500)
        daemon.reaches(5_000, "backlog")
        daemon.stop(signal.SIGKILL)
        results += daemon.rest()
    file.seek(0)
    distinct = {}
    for result in results + parsed(run(*state, stdin=file).stdout):
        assert distinct.setdefault(identity(result), result) == result
    assert list(distinct.values()) == expected_results(bars)


def test_a_closed_output_stops_the_daemon_and_its_results_wait_for_the_next_start(tmp_path):
    bars, state, out = market(6), ("--state", tmp_path / "state"), tmp_path / "out.jsonl"
    with Piped(*PIPES, *state) as daemon:
        daemon.send(as_lines(bars[:2]))
        before = daemon.results(2)
        daemon.process.stdout.close()
        daemon.send(as_lines(bars[2:]))
        assert daemon.wait() == 1
    assert "4 results for stdout wait for the next start" in daemon.log
    assert daemon.log.endswith("streamvol: cannot write to standard output: Broken pipe\n")
    with out.open("w") as file, Piped(*PIPES, *state, stdin=subprocess.DEVNULL, stdout=file) as d:
        assert d.wait() == 0
    assert before + parsed(out.read_text()) == expected_results(bars)


def test_a_terminal_ends_with_ctrl_d_and_is_left_as_it_was():
    keyboard, terminal = pty.openpty()
    with Piped(*PIPES, stdin=terminal) as daemon:
        os.write(keyboard, as_lines(market(2)).encode())
        assert daemon.results(2) == expected_results(market(2))
        assert os.get_blocking(terminal)
        os.write(keyboard, b"\x04")
        assert daemon.wait() == 0
    os.close(keyboard)
    os.close(terminal)


def test_a_reload_keeps_the_pipes_and_other_sources_outlive_the_input(tmp_path):
    bars, config = market(4), tmp_path / "config.toml"
    config.write_text("[[sinks]]\nurl = '-'\n[[sources]]\nurl = '-'\n")
    with Feed() as feed, Piped("--config", config) as daemon:
        lines = as_lines(bars[:3])
        daemon.ready().send(lines[:-20])
        results = daemon.results(2)
        only_pipes = config.read_text()
        config.write_text(f"{only_pipes}symbol_prefix = 'x'\n[[sources]]\nurl = '{feed.url}'")
        daemon.reload("needs_restart")
        assert "the source -" in daemon.json("/api/status")["warnings"][0]
        daemon.send(lines[-20:])
        daemon.process.stdin.close()
        daemon.until(lambda: "the other sources go on" in daemon.log)
        feed.send(as_json(bars[3:]))
        assert results + daemon.ready().results(2) == expected_results(bars)
        config.write_text(only_pipes)
        daemon.process.send_signal(signal.SIGHUP)
        assert daemon.wait() == 0


@pytest.mark.parametrize(
    ("redirection", "status", "cause"),
    [
        ("<&-", 2, "standard input is closed"),
        ("</dev/null >&-", 2, "standard output is closed"),
        ("0>/dev/null", 1, "cannot read standard input"),
        (">/dev/full", 1, "cannot write to standard output: No space left"),
    ],
)
def test_a_stream_that_cannot_be_used_is_named(redirection, status, cause):
    command = [*STREAMVOL, "run", *PIPES, "--listen", "127.0.0.1:0"]
    done = subprocess.run(
        ["sh", "-c", f'exec "$@" {redirection}', "sh", *command],
        input=as_lines(market(1)),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == status
    assert cause in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("[[sources]]\nurl = '-'\nname = 'again'", "sources[0] and sources[1] are both -"),
        ("topics = ['a']", "topics: has no effect on standard input or output"),
        ("[[sinks]]\nurl = '-'\nqos = 0", "qos: has no effect on standard input or output"),
    ],
)
def test_settings_that_mean_nothing_for_a_pipe_are_refused(tmp_path, capsys, tables, cause):
    (config := tmp_path / "config.toml").write_text(f"[[sources]]\nurl = '-'\n{tables}")
    assert main(["check", "--config", str(config)]) == 2
    assert cause in capsys.readouterr().err
