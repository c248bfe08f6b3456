from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from streamvol.common.errors import RejectedError
from streamvol.data.bars import format_time
from streamvol.data.times import parse_time

NEW_YORK = ZoneInfo("America/New_York")


@pytest.mark.parametrize(
    "value",
    [
        *("2006-05-26", "2006-05-26T00:00:00Z", "2006-05-26t00:00:00.000000000z", "20060526"),
        *("2006-05-25 20:00:00-04:00", 20060526, "1148601600", 1148601600.0),
        *(1148601600 * 1000**n for n in range(4)),
        *(date(2006, 5, 26), np.datetime64("2006-05-26"), np.int64(1148601600)),
        pd.Timestamp("2006-05-26 02:00", tz="Europe/Paris"),
    ],
)
def test_each_spelling_of_one_moment(value):
    assert format_time(parse_time(value, zone=NEW_YORK)) == "2006-05-26T00:00:00Z"


@pytest.mark.parametrize("value", [-2208902400, -2208902400_000, "1900-01-02"])
def test_times_before_1970(value):
    assert format_time(parse_time(value)) == "1900-01-02T00:00:00Z"


@pytest.mark.parametrize("value", ["2024-07-01 09:30", datetime(2024, 7, 1, 9, 30)])
def test_a_time_of_day_with_no_offset_is_in_the_given_zone(value):
    assert format_time(parse_time(value, zone=NEW_YORK)) == "2024-07-01T13:30:00Z"


@pytest.mark.parametrize(
    "value",
    [None, True, "", "soon", "01/02/2024", "2024-02-30", float("nan"), 1e300, 10**400, [], pd.NaT],
)
def test_what_is_no_time_is_refused(value):
    with pytest.raises(RejectedError) as caught:
        parse_time(value)
    assert caught.value.reason == "bad_time"
