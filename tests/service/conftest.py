import pytest

from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto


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
