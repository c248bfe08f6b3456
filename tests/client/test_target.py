import pytest

from streamvol import InputError, subscribe
from streamvol.client.target import find_target


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("localhost:8750", "ws://localhost:8750/stream"),
        ("http://localhost:8750/#series=A", "ws://localhost:8750/stream"),
        ("ws://[::1]:8750/stream?token=secret", "ws://[::1]:8750/stream"),
        ("HTTPS://localhost/vol/", "wss://localhost:443/vol/stream"),
        ("mqtts://me:secret@localhost", "mqtts://localhost:8883"),
    ],
)
def test_any_form_of_an_address_leads_to_the_stream(url, name):
    assert find_target(url).name == name


@pytest.mark.parametrize(
    ("path", "prefix"), [("", "volatility"), ("/desk/vol/", "desk/vol"), ("/desk/#", "desk")]
)
def test_a_brokers_path_is_the_prefix_of_its_topics(path, prefix):
    assert find_target(f"mqtt://localhost{path}").prefix == prefix


def test_one_symbol_is_not_taken_for_its_letters():
    assert find_target("localhost:1", " SPY").symbols == {"SPY"}


@pytest.mark.parametrize(
    ("url", "options", "words"),
    [
        ("amqp://localhost", {}, "must be a daemon's"),
        ("nats://localhost/0", {}, "takes no path"),
        ("http://localhost", {"books": []}, "is empty"),
        ("http://localhost", {"books": ["a\n"]}, "printable"),
        ("http://localhost", {"books": "a", "symbols": "A"}, "subscribe twice"),
        ("http://", {}, "no valid host"),
        ("mqtt://me:secret@localhost:99999", {}, "port"),
        ("mqtt://localhost/a/+/b", {}, "prefix"),
        ("mqtt://localhost", {"token": "secret"}, "takes no token"),
        ("mqtt://localhost", {"password": "secret"}, "needs username"),
        ("mqtts://localhost", {"ca": "/no/such.pem"}, "cannot be read"),
        ("http://localhost", {"ca": "ca.pem"}, "not encrypted"),
        ("http://localhost", {"token": "secret\r\nHost: other"}, "one line"),
        ("http://localhost", {"symbols": []}, "is empty"),
        ("http://localhost", {"symbols": [7203]}, "not text"),
        ("http://localhost", {"symbols": ["A\x1b"]}, "printable"),
    ],
)
def test_wrong_arguments_are_refused_at_once_without_their_secrets(url, options, words):
    with pytest.raises(InputError, match=words) as refusal:
        subscribe(url, **options)
    assert "secret" not in str(refusal.value)
