import pytest

from streamvol.common.errors import RejectedError
from streamvol.data.intervals import interval_length, normalise_interval


@pytest.mark.parametrize(
    ("given", "name", "seconds"),
    [
        ("1s", "1s", 1),
        ("90s", "90s", 90),
        (" 5 min", "5m", 300),
        ("60m", "1h", 3600),
        ("24H", "1d", 86_400),
        ("7d", "1w", 604_800),
        ("1M", "1mo", 2_629_746),
    ],
)
def test_an_interval_has_one_name(given, name, seconds):
    assert normalise_interval(given) == name
    assert interval_length(name) == seconds * 10**6


@pytest.mark.parametrize("given", ["", "d", "0m", "5", "-1d", "1.5h", "1y", "13mo", "1d/#", "٥m"])
def test_what_is_no_interval_is_refused(given):
    with pytest.raises(RejectedError, match="1s, 5m, 1h"):
        normalise_interval(given)
