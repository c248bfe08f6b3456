import argparse

import pytest

from streamvol.cli.reading import add_reading_arguments, read_options_from
from streamvol.common.errors import InputError
from streamvol.common.typed_toml import convert
from streamvol.files.options import ReadOptions


def test_every_option_is_a_flag_and_a_key_of_the_same_name():
    given = dict.fromkeys(ReadOptions.__struct_fields__, "x") | {
        "interval": "5m",
        "timezone": "UTC",
        "date_order": "dmy",
        "decimal": ",",
        "encoding": "gbk",
        "returns": "log",
    }
    del given["trades"]
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    args = parser.parse_args(
        [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    )
    assert read_options_from(args) == convert(given, ReadOptions, "") == ReadOptions(**given)
    assert read_options_from(parser.parse_args(["--trades"])) == ReadOptions(trades=True)
    assert read_options_from(parser.parse_args([])) == ReadOptions()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"timezone": "America/NewYork"}, "did you mean 'America/New_York'"),
        ({"timezone": "../etc"}, "is not known"),
        ({"timezone": 5}, "must be text"),
        ({"interval": "often"}, "is not like 1s"),
        ({"symbol": " "}, "printable"),
        ({"encoding": "base64"}, "is not known"),
        ({"date_order": "dm"}, "dmy, mdy or ymd"),
        ({"decimal": "comma"}, "decimal mark"),
        ({"trades": "yes"}, "true or false"),
        ({"returns": "simple"}, "fraction, percent or log"),
    ],
)
def test_a_wrong_option_is_refused_at_once(options, cause):
    with pytest.raises(InputError, match=cause):
        ReadOptions(**options)
