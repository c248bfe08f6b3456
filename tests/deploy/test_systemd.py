import configparser
import signal
import socket
import subprocess

import pytest

from tests.support.daemon import Daemon, streamvol
from tests.support.feed import Feed
from tests.support.waiting import PATIENCE, free_port


@pytest.mark.server
def test_systemd_finds_no_fault_in_the_unit(deploy):
    command = ["systemd-analyze", "verify", "--man=no", deploy / "systemd" / "streamvol.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "streamvol.service" not in done.stderr  # A mistyped key is only a warning.


def test_a_missing_password_is_not_restarted_for_ever(deploy):
    unit = configparser.ConfigParser(strict=False)
    unit.read(deploy / "systemd" / "streamvol.service")
    status = unit["Service"].getint("RestartPreventExitStatus")
    done = streamvol("run", "--config", deploy / "systemd" / "streamvol.toml", status=status)
    assert "MQTT_STREAMVOL_PASSWORD is not set" in done.stderr


@pytest.mark.parametrize("abstract", [False, True], ids=["path", "abstract"])
def test_it_is_ready_with_no_feed_then_feeds_the_watchdog_then_stops(tmp_path_factory, abstract):
    name = f"@streamvol-{free_port()}" if abstract else str(tmp_path_factory.mktemp("sd") / "s")
    feed = Feed()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0", 1) if abstract else name)
        manager.settimeout(PATIENCE)
        news = iter(lambda: manager.recv(4096).decode(), "")
        with Daemon("--source", feed.url, env={"NOTIFY_SOCKET": name}) as daemon:
            assert next(news) == "READY=1"
            assert next(news).startswith(f"WATCHDOG=1\nSTATUS=source {feed.url} is ")
            with feed:
                daemon.ready()
                assert "WATCHDOG=1\nSTATUS=ready" in news
                daemon.process.send_signal(signal.SIGHUP)
                rest = (each for each in news if not each.startswith("WATCHDOG"))
                assert next(rest).startswith("RELOADING=1\nMONOTONIC_USEC=")
                assert next(rest) == "READY=1"
                assert daemon.stop() == 0
            manager.setblocking(False)
            assert "STOPPING=1" in news
