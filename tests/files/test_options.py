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
    }
    of_trades = {"volume_column": "v", "bid_column": "b", "ask_column": "a", "id_column": "i"}
    for name in ("trades", "returns", "bid_column", "ask_column", "id_column"):
        del given[name]
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    for own in (given, {"returns": "log"}, of_trades | {"trades": True}):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in own.items()]
        args = parser.parse_args([flag.removesuffix("=True") for flag in flags])
        assert read_options_from(args) == convert(own, ReadOptions, "") == ReadOptions(**own)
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
