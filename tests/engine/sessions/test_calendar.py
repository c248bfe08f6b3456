import subprocess
import sys

import exchange_calendars
import numpy as np
import pandas as pd
import pytest

from streamvol.common.errors import InputError
from streamvol.data.intervals import HOUR
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import calendar_named


def closures_on(name, date):
    closures = calendar_named(name).closures
    starts, ends = (pd.to_datetime(closures[edge], unit="us") for edge in ("start", "end"))
    on = starts.normalize() == date
    return [f"{a:%H:%M} to {b:%d %H:%M}" for a, b in zip(starts[on], ends[on], strict=True)]


@pytest.mark.parametrize(
    ("name", "date", "expected"),
    [
        ("XNYS", "2024-03-08", ["21:00 to 11 13:30"]),  # The clocks change.
        ("XNYS", "2024-07-03", ["17:00 to 05 13:30"]),  # A half day, then a holiday.
        ("XNYS", "1985-01-02", ["21:00 to 03 14:30"]),  # Before the library's default range.
        ("XSHG", "2024-03-05", ["03:30 to 05 05:00", "07:00 to 06 01:30"]),
        ("24/5", "2024-03-09", ["00:00 to 11 00:00"]),
        ("24/7", "2024-03-09", []),
    ],
)
def test_closures_are_the_exchanges(name, date, expected):
    assert closures_on(name, date) == expected


def test_local_time_follows_daylight_saving():
    days = calendar_named("XNYS").days
    wanted = np.array(["2024-03-08", "2024-03-11"], "datetime64[D]").astype(int)
    assert (days["offset"][np.searchsorted(days["day"], wanted)] // HOUR).tolist() == [-5, -4]


def test_a_name_is_taken_in_any_case_and_aliases_work():
    assert Options(calendar="xnys").calendar == "XNYS"
    assert exchange_calendars.resolve_alias("NYSE") == "XNYS"
    np.testing.assert_array_equal(calendar_named("NYSE").closures, calendar_named("XNYS").closures)


@pytest.mark.parametrize(
    ("name", "said"), [("XNYSS", "did you mean 'XNYS'"), (5, "must be a name")]
)
def test_an_unknown_name_is_refused(name, said):
    with pytest.raises(InputError, match=said):
        Options(calendar=name)


def test_the_library_is_imported_only_for_an_exchange():
    code = (
        "import sys; from streamvol.engine.sessions.calendar import calendar_named, check_calendar;"
        "calendar_named(None), calendar_named(check_calendar('24/5'));"
        "sys.exit('exchange_calendars' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
