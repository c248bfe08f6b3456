import asyncio
import re
from pathlib import Path

import pytest
import yaml

from streamvol.cli.main import main
from tests.support.nats import NatsServer
from tests.support.waiting import free_port
from tests.support.walks import write_walks

ROOT = Path(__file__).parents[2]


@pytest.fixture
def server(tmp_path):
    with NatsServer(tmp_path) as server:
        yield server


def test_it_creates_the_streams_that_replay_needs_and_then_counts_the_bars(server, capsys):
    replay = ["replay", str(write_walks(server.folder / "p.arrow", "ABCD", 30)), "--to", server.url]
    assert main(replay) == 1
    assert "create the streams with `streamvol streams" in capsys.readouterr().err
    assert main(["streams", server.url]) == 0
    assert capsys.readouterr().err == "created 7 streams\n"
    assert main(replay) == main(["streams", server.url]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert rows == [[str(number), "30", "-", "-"] for number in range(4)]


def test_streams_in_use_gain_those_of_books_only_on_request(server, capsys):
    asyncio.run(server.create_streams_of_release_0_2())
    assert main(["streams", server.url]) == 0
    assert capsys.readouterr().err == "the streams are in place\n"
    assert main(["streams", server.url, "--books"]) == 0
    assert capsys.readouterr().err == "created 2 streams\n"


def test_another_programs_stream_of_positions_is_a_fault_only_for_books(server, capsys):
    async def take_the_subjects():
        async with server.client() as client:
            await client.jsm().add_stream(name="OMS", subjects=["positions.*"])

    asyncio.run(take_the_subjects())
    assert main(["streams", server.url]) == 0
    assert "STREAMVOL_POSITIONS, which only books need" in capsys.readouterr().err
    assert main(["streams", server.url, "--books"]) == 1
    assert "subjects overlap" in capsys.readouterr().err


def test_the_example_settings_name_the_server(server, tmp_path):
    settings = tmp_path / "nats.toml"
    settings.write_text((ROOT / "config/nats.toml").read_text().replace("4222", str(server.port)))
    assert main(["streams", "--config", str(settings)]) == 0


def test_the_stateful_set_runs_commands_that_work_with_a_share_for_each_replica(server):
    _, stateful_set = yaml.safe_load_all((ROOT / "deploy/kubernetes/statefulset.yaml").read_text())
    pod = stateful_set["spec"]["template"]["spec"]
    (first,), (daemon,) = pod["initContainers"], pod["containers"]
    given = {variable["name"]: variable.get("value", "1") for variable in daemon["env"]}
    given["NATS_URL"] = server.url

    def words(container):
        return [re.sub(r"\$\((\w+)\)", lambda m: given[m[1]], w) for w in container["command"][1:]]

    assert int(given["DAEMONS"]) == stateful_set["spec"]["replicas"]
    assert main(words(first)) == 0
    assert main(["check", *words(daemon)[1:]]) == 0


def test_a_server_without_the_mapping_gets_one_partition_and_advice(tmp_path, capsys):
    with NatsServer(tmp_path, partitions=None) as server:
        assert main(["streams", server.url]) == 0
    assert "{{partition(4,2)}}" in capsys.readouterr().err


def test_an_absent_server_is_one_line_without_the_password(capsys):
    port = free_port()
    assert main(["streams", f"nats://me:s3cret@127.0.0.1:{port}"]) == 1
    line = f"streamvol: nats://127.0.0.1:{port}: nothing is listening there (connection refused)\n"
    assert capsys.readouterr().err == line


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["mqtt://127.0.0.1"], "must start with nats://"),
        (["nats://127.0.0.1:1", "--keep-days", "nan"], "--keep-days must be"),
        (["nats://127.0.0.1:1", "--replicas", "0"], "--replicas must be"),
    ],
)
def test_wrong_usage_is_named(words, cause, capsys):
    assert main(["streams", *words]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag", ["streams", "check --source", "check --source ws://127.0.0.1:1 --sink"]
)
def test_without_the_extra_it_says_how_to_install_it(flag, monkeypatch, capsys):
    monkeypatch.setattr("streamvol.common.extras.find_spec", lambda _: None)
    assert main([*flag.split(), "nats://127.0.0.1:1"]) == 2
    assert "'nats' extra" in capsys.readouterr().err
