import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.feed import Feed
from tests.support.marks import guarding, marks_needed_by
from tests.support.mosquitto import Mosquitto

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market_data():
    """The folder of real market data, which is not ours to ship."""
    folder = os.environ.get("STREAMVOL_MARKET_DATA")
    if not folder:
        pytest.skip("STREAMVOL_MARKET_DATA is not set")
    return Path(folder)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, persistence=True) as running:
        yield running


@pytest.fixture
def feed():
    with Feed() as running:
        yield running


@pytest.fixture
def config(tmp_path):
    """Writes settings, and gives the flags that name them."""

    def write(text):
        path = tmp_path / "settings.toml"
        path.write_text(text)
        return "--config", path

    return write


@pytest.hookimpl(tryfirst=True)  # Before -m picks tests by their marks.
def pytest_collection_modifyitems(items):
    for test in items:
        if isinstance(test, pytest.Function):
            for mark in marks_needed_by(test):
                test.add_marker(mark)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with guarding(item):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("STREAMVOL_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"a skipped test is a failure here: {report.longrepr}"
    return report
