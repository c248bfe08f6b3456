import getpass
import os
import signal
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from streamvol import StreamvolError, subscribe
from tests.support.daemon import Daemon
from tests.support.mosquitto import Client
from tests.support.series import as_message, expected_results, market
from tests.support.subscribers import take
from tests.support.waiting import PATIENCE, free_port, is_listening, wait_until

PASSWORDS = {"feed": "f: 1", "streamvol": "s$2", "reader": "r'3", "positions": "p4", "risk": "k5"}
ENVIRONMENT = {f"MQTT_{user.upper()}_PASSWORD": word for user, word in PASSWORDS.items()}


class ShippedBroker:
    """The container's script on the shipped files, with our own paths, user and loopback port."""

    def __init__(self, deploy, folder):
        self.port, self._folder = free_port(), folder
        self.url = f"mqtt://127.0.0.1:{self.port}"
        changes = {
            "/etc/mosquitto": f"{folder}/etc",
            "/var/lib/mosquitto": f"{folder}/data",
            "/shipped": str(folder),
            "mosquitto:mosquitto": str(os.getuid()),
            # The script would open a listener on 127.0.0.1 to the network, and leaves this one.
            "listener 1883 127.0.0.1": f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1 ",
        }
        for file in (*(deploy / "mosquitto").iterdir(), deploy / "compose" / "start-mosquitto.sh"):
            text = file.read_text()
            for old, new in changes.items():
                text = text.replace(old, new)
            (folder / file.name).write_text(text)

    def start(self):
        env = os.environ | ENVIRONMENT | {"PATH": os.environ["PATH"] + ":/usr/sbin"}
        self._process = subprocess.Popen(["sh", self._folder / "start-mosquitto.sh"], env=env)
        wait_until(lambda: self._process.poll() is not None or is_listening(self.port))
        assert self._process.poll() is None
        assert f"{self.port} 127.0.0.1" in (self._folder / "etc" / "mosquitto.conf").read_text()

    def stop(self):
        self._process.terminate()
        self._process.wait(PATIENCE)

    def client(self, user, *topics):
        access = SimpleNamespace(port=self.port, passwords=PASSWORDS, tls=None, log=str)
        return Client(access, topics, user)


@pytest.fixture
def broker(deploy, tmp_path):
    running = ShippedBroker(deploy, tmp_path)
    running.start()
    yield running
    running.stop()


async def test_a_burst_outlives_a_dead_daemon_and_a_broker_restart(deploy, broker, tmp_path):
    settings = tmp_path / "streamvol.toml"
    shipped = (deploy / "systemd" / "streamvol.toml").read_text()
    settings.write_text(shipped.replace("mqtt://127.0.0.1:1883", broker.url))
    bars = market(3001)  # Mosquitto's defaults would keep 1,000.
    with Daemon("--config", settings, "--state", tmp_path / "state", env=ENVIRONMENT) as daemon:
        daemon.ready().stop(signal.SIGKILL)
        with broker.client("feed") as feed:
            feed.publish("bars/1d/A", *map(as_message, bars))
        broker.stop()
        broker.start()
        with broker.client("reader", "volatility/#", "streamvol/status") as reader:
            daemon.start().reaches(len(bars), "published_total")
            wait_until(lambda: sum(b"seq" in each for each in reader.payloads()) == len(bars))
            assert b"online" in reader.payloads()
    async with subscribe(broker.url, username="reader", password=PASSWORDS["reader"]) as results:
        assert (await take(results, 1))[0].to_dict() == expected_results(bars)[-1]


def test_each_user_reads_and_writes_only_its_own_topics(broker):
    def heard(user):
        return [(each.topic, each.payload.decode()) for each in clients[user].messages]

    status = ("streamvol/status", "streamvol")
    expected = {
        "feed": [],
        "positions": [],
        "streamvol": [("bars/1d/A", "feed"), ("positions/main", "positions")],
        "reader": [("volatility/1d/A", "streamvol"), status],
        "risk": [("risk/main", "streamvol"), status],
    }
    with ExitStack() as stack:
        clients = {user: stack.enter_context(broker.client(user, "#")) for user in PASSWORDS}
        for user in ("reader", "risk", "feed", "positions", "streamvol"):
            for topic in ("bars/1d/A", "positions/main", "volatility/1d/A", "risk/main", status[0]):
                clients[user].publish(topic, user)
        wait_until(lambda: all(len(heard(user)) >= len(expected[user]) for user in clients))
        assert {user: heard(user) for user in clients} == expected


async def test_nobody_gets_in_without_a_password(broker):
    with pytest.raises(StreamvolError, match="refused the login"):
        await take(subscribe(broker.url), 1)
