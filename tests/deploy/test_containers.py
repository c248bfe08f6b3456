"""What can be checked with no container engine."""

import json
import re
import subprocess
import sys

import pytest
import yaml

from tests.support.daemon import Daemon, streamvol
from tests.support.feed import Feed


@pytest.fixture(scope="module")
def services(deploy):
    return yaml.safe_load((deploy / "compose.yaml").read_text())["services"]


@pytest.fixture(scope="module")
def dockerfile(deploy):
    return (deploy / "Dockerfile").read_text().replace("\\\n", "")


def test_ports_are_published_on_loopback_only(services):
    ports = [port for service in services.values() for port in service["ports"]]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_every_password_is_documented_and_none_has_a_default(services, operations_page):
    passwords = [
        value
        for service in services.values()
        for name, value in service.get("environment", {}).items()
        if "PASSWORD" in name
    ]
    assert passwords
    for value in passwords:
        assert re.fullmatch(r"\$\{(\w+):(\?.*|-)\}", value)[1] in operations_page


def test_every_mounted_file_exists(deploy, services):
    sources = [volume.split(":")[0] for each in services.values() for volume in each["volumes"]]
    files = [deploy / source for source in sources if source.startswith(".")]
    assert files
    assert [file for file in files if not file.exists()] == []


def test_the_settings_are_mounted_as_a_folder_so_that_a_reload_sees_a_new_file(deploy, services):
    folder, _, name = services["streamvol"]["command"][-1].rpartition("/")
    mounts = {volume.split(":")[1]: volume for volume in services["streamvol"]["volumes"]}
    assert f"{folder}/{name}" not in mounts
    assert (deploy / mounts[folder].split(":")[0] / name).is_file()


def test_what_the_image_copies_exists_and_is_not_ignored(deploy, dockerfile):
    lines = re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.MULTILINE)
    copied = {name for line in lines for name in line.split()}
    ignore = (deploy.parent / ".dockerignore").read_text()
    assert copied == set(re.findall(r"^!(.*)", ignore, re.MULTILINE))
    assert [name for name in copied if not (deploy.parent / name).exists()] == []


def test_the_settings_are_valid(deploy):
    settings = deploy / "compose" / "streamvol.toml"
    streamvol("check", "--config", settings, env={"MQTT_STREAMVOL_PASSWORD": "secret"})


def test_the_health_check_and_prometheus_reach_the_daemon(deploy, dockerfile, tmp_path):
    code = json.loads(re.search(r"^HEALTHCHECK .*CMD (.*)", dockerfile, re.MULTILINE)[1])[-1]
    scraping = yaml.safe_load((deploy / "prometheus" / "prometheus.yml").read_text())
    (target,) = scraping["scrape_configs"][0]["static_configs"][0]["targets"]
    shipped, settings = deploy / "compose" / "streamvol.toml", tmp_path / "streamvol.toml"
    settings.write_text(shipped.read_text().partition("[[sources]]")[0])
    flags = ("--config", settings, "--state", tmp_path / "state")
    with Feed() as feed, Daemon(*flags, "--source", feed.url) as daemon:
        check = [sys.executable, "-c", code.replace("8750", str(daemon.port))]
        daemon.until(lambda: daemon.get("/healthz")[0] == 200)
        assert subprocess.run(check).returncode == 0
        assert daemon.get("/metrics", Host=target)[0] == 200
    assert subprocess.run(check, capture_output=True).returncode == 1
    logged = [json.loads(line) for line in daemon.log.splitlines()]
    assert {tuple(record) for record in logged} == {("time", "level", "message")}
