"""The marks by which `make check` leaves tests out. Nothing here starts a server."""

import subprocess

import pytest

from tests.support.daemon import Daemon, streamvol
from tests.support.marks import needs


class Server:
    @needs("server")
    def start(self):
        return "started"


class OtherServer(Server):
    pass


@needs("browser")
def open_page():
    return "opened"


def start_servers():
    return [OtherServer().start() for _ in range(2)]


@pytest.fixture
def page():
    return open_page()


@pytest.fixture
def marks(request):
    return {mark.name for mark in request.node.iter_markers()} - {"parametrize"}


def test_a_mark_comes_through_helpers_and_base_classes(marks):
    assert start_servers() == ["started", "started"]
    assert marks == {"server"}


def test_a_mark_comes_through_a_fixture(page, marks):
    assert marks == {"browser"}


@pytest.mark.parametrize(("given", "wanted"), [(Daemon, {"server"}), (streamvol, set())])
def test_a_mark_comes_through_a_parameter(given, wanted, marks):
    assert marks == wanted


def test_an_unmarked_test_fails_when_it_reaches_a_server_in_another_way(request):
    with pytest.raises(pytest.fail.Exception, match=r"uses open_page.*mark\.browser"):
        request.getfixturevalue("page")
    with pytest.raises(pytest.fail.Exception, match="uses promtool"):
        subprocess.run(["promtool", "--version"])
    with pytest.raises(pytest.fail.Exception, match=r"--listen.*mark\.server"):
        streamvol("demo", "--help", "--listen", "127.0.0.1:0")
