"""Settings files and flags, through `streamvol check`."""

import os
import random
import time
import tomllib
from pathlib import Path

import pytest

from streamvol.cli.main import main

CONFIG = Path(__file__).parents[3] / "config"
SOURCE = "[[sources]]\nurl = 'ws://127.0.0.1:1'\n"


@pytest.fixture
def check(tmp_path, capsys):
    def run(settings, *flags):
        path = tmp_path / "settings.toml"
        path.write_bytes(settings if isinstance(settings, bytes) else settings.encode())
        status = main(["check", "--config", str(path), *flags])
        out, err = capsys.readouterr()
        assert (status, len(err.splitlines())) in [(0, 0), (2, 1)], err
        return err if status else tomllib.loads(out)

    return run


def test_the_full_example_shows_the_true_defaults(check):
    full = check((CONFIG / "everything.toml").read_text())
    assert full == check("", "--source", "ws://localhost:9000", "--sink", "mqtt://localhost:1883")


def test_what_check_prints_is_a_settings_file(check, capsys):
    assert main(["check", "--config", str(CONFIG / "mqtt.toml")]) == 0
    printed = capsys.readouterr().out
    assert check(printed) == tomllib.loads(printed)


def test_flags_override_the_file_key_by_key(check):
    file = "listen = '127.0.0.1:1'\n[estimation]\nwindow = 5\nseed = 3\n" + SOURCE
    resolved = check(file, "--window", "7", "--horizons", "2,3", "--source", "mqtt://127.0.0.1:2")
    estimation = resolved["estimation"]
    assert (estimation["window"], estimation["seed"], estimation["horizons"]) == (7, 3, [2, 3])
    assert resolved["listen"] == "127.0.0.1:1"
    assert [source["url"] for source in resolved["sources"]] == ["mqtt://127.0.0.1:2"]


def test_a_history_table_is_checked_and_its_secrets_are_masked(check):
    table = "interval = '1m'\n[sources.history]\nheaders = { Key = 'hunter2-a' }\nurl = "
    shown = check(f"{SOURCE}{table}'http://127.0.0.1:1/?from=${{start}}&key=hunter2-b'")
    assert "hunter2" not in str(shown)
    assert "sources[0]: history.url: needs" in check(f"{SOURCE}{table}'http://127.0.0.1:1/'")


def test_a_feed_needs_only_flags(check):
    flags = ["--feed", "binance", "--symbol", "BTCUSDT", "--symbol", "ETHUSDT", "--interval", "1m"]
    (source,) = check("", *flags)["sources"]
    assert (source["symbols"], source["interval"]) == (["BTCUSDT", "ETHUSDT"], "1m")


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ("lisen = 'x'", "unknown key 'lisen'; did you mean 'listen'?"),
        ("[estimation]\nwindw = 5", "'estimation.windw'; did you mean 'window'?"),
        ("window = 5", "'window'; did you mean 'estimation.window'?"),
        ("[[source]]\nurl = 'x'", "did you mean 'sources'?"),
        ("[[sinks]]\nulr = 'x'", "'sinks[0].ulr'; did you mean 'url'?"),
        ("[estimation]\nwindow = 'ten'", "estimation.window: expected a whole number"),
        ("[estimation]\nwindow = 1", "settings.toml: estimation: window must be a whole number"),
        ("[estimation]\nmodel = 'hestn'", "did you mean 'heston'?"),
        ("[estimation]\ncalendar = 'XNSY'", "XNSY"),
        ("[estimation]\nparams = ''", "params: '' is not auto, paper or a file"),
        ("[log]\nformat = 'jsn'", "log.format: 'jsn' is not known; did you mean 'json'?"),
        ("[limits]\nseries = 0", "limits.series: expected a whole number >= 1"),
        ("[archive]\nroll_seconds = nan", "archive.roll_seconds"),
        ("listen = '8750'", "not HOST:PORT"),
        ("history = ['nowhere.csv']", "nowhere.csv"),
        ("[http]\ntoken = { env = 'NOT_SET' }", "http.token: the environment variable NOT_SET"),
        ("state = “x”", "use straight quotes"),
        ('state = "C:\\state"', "in single quotes"),
        ("x = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_mistake_is_named(check, settings, complaint):
    assert complaint in check(f"{settings}\n{SOURCE}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(check, encoding):
    text = f"state = 'état'\n{SOURCE}"
    assert check(text.replace("\n", "\r\n").encode(encoding)) == check(text)


def test_secrets_are_masked(check):
    secrets = "[http]\ntoken = 'hunter2'\n[[sinks]]\nurl = 'mqtt://me:hunter2@127.0.0.1'\n"
    assert "hunter2" not in str(check(secrets + SOURCE, "--source", "ws://127.0.0.1/?k=hunter2"))
    assert "hunter2" not in check("[http]\ntoken = hunter2")


def test_fuzzed_settings_are_resolved_or_refused_in_one_line(check):
    """Set STREAMVOL_FUZZ_SECONDS to go on for longer."""
    chance = random.Random(1)
    texts = [path.read_text() for path in sorted(CONFIG.rglob("*.toml"))]
    seeds = [text.replace("\n# ", "\n").splitlines() for text in texts]
    lines = [line for seed in seeds for line in seed if is_toml(line)]
    values = ["''", "0", "-1", "1e400", "nan", "true", "[]", "{}", "[[1]]", "1979-05-27", "9" * 30]
    values += ['"\\u0000"', "'[:'", "'~nobody/x'", "'" + "x" * 5000 + "'", "{ file = '' }", "['']"]
    values += [
        "'mqtt://[::1'",
        "'ws://h:99999'",
        "'é://é'",
        "'../..'",
        "{ a = 1 }",
        "'${x}'",
        "0.5",
    ]
    values += [line.partition("=")[2] for line in lines if "=" in line]

    deadline = time.monotonic() + float(os.environ.get("STREAMVOL_FUZZ_SECONDS", 0))
    outcomes = []
    while len(outcomes) < 400 or time.monotonic() < deadline:
        text = [line for line in chance.choice(texts).splitlines() if line[:1] not in "#"]
        for _ in range(chance.randint(1, 2)):
            place, line = chance.randrange(len(text)), chance.choice(lines)
            key = chance.choice([text[place], line]).partition("=")[0]
            changed = f"{key} = {chance.choice(values)}" if chance.random() < 0.7 else line
            text[place : place + chance.randint(0, 1)] = [changed]
        raw = bytearray("\n".join(text).encode())
        if chance.random() < 0.1:
            raw[chance.randrange(len(raw))] = chance.randrange(256)
        outcomes.append(type(check(bytes(raw))))
    print(len(outcomes), "settings files")
    assert set(outcomes) == {str, dict}


def is_toml(line):
    try:
        return bool(tomllib.loads(line))
    except tomllib.TOMLDecodeError:
        return False
