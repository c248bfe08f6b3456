"""What cannot be derived from the table of options is held to it."""

import argparse
import dataclasses
import inspect
import re
import subprocess
import sys
from typing import get_args

import msgspec
import pytest

from streamvol import Estimator, estimate
from streamvol.cli.reading import add_reading_arguments
from streamvol.data.bars import SeriesKey
from streamvol.engine.options.declared import OPTIONS
from streamvol.engine.options.options import Options
from streamvol.files.estimation import resolve_options
from streamvol.files.options import ReadOptions
from streamvol.store.fingerprint import changed_settings, fingerprint_of, touched_series

DAYS, MINUTES, OTHER = SeriesKey("A", "1d"), SeriesKey("A", "1m"), SeriesKey("B", "1m")


def test_the_checked_options_have_the_tables_names_and_defaults():
    assert {field.name for field in dataclasses.fields(Options)} == {*OPTIONS, "series"}
    assert resolve_options() == Options()


@pytest.mark.parametrize("public", [estimate, Estimator])
def test_each_option_is_a_described_keyword_with_its_default(public):
    shown = inspect.signature(public).parameters
    described = re.findall(r"(\w+)[,:]", public.__doc__.split("Args:")[1])
    for name, option in OPTIONS.items():
        assert (shown[name].default, name in described) == (option.default, True), name


def test_the_reading_flags_and_keywords_are_those_of_the_settings():
    add_reading_arguments(parser := argparse.ArgumentParser(add_help=False))
    flags, shown = {each.dest: each for each in parser._actions}, inspect.signature(estimate)
    assert tuple(flags) == ReadOptions.__struct_fields__
    for field in msgspec.structs.fields(ReadOptions):
        flag, keyword = flags[field.name], shown.parameters[field.name]
        assert (flag.default, keyword.default) == (field.default, field.default)
        assert keyword.annotation == field.type
        choices = [value for kind in get_args(field.type) for value in get_args(kind)]
        assert list(flag.choices or ()) == choices


def test_the_flags_need_no_numpy():
    code = "import sys, streamvol.cli.estimation; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_stored_values_are_those_of_release_0_2():
    """Any other list would drop a folder's open bars, or read its history files again."""
    table = {"match": "A", "calendar": "24/5", "regular_hours": True, "day_ends": "17:00"}
    options = resolve_options(resample="1d", series=[table])
    assert options.hours_of("A") == ["24/5", True, "17:00"]
    assert options.building() == [(("1d",), True, "17:00"), (("1d",), False, None)]


@pytest.mark.parametrize(
    ("change", "touched"),
    [
        ({"window": 5}, {DAYS, MINUTES, OTHER}),
        ({"regular_hours": True}, {MINUTES, OTHER}),
        ({"resample": "1m", "day_ends": "17:00"}, set()),
        ({"series": [{"match": "A", "tick": 0.5}]}, {DAYS, MINUTES}),
        ({"series": [{"match": "B", "params": "paper"}]}, {OTHER}),
    ],
)
def test_a_change_touches_the_series_whose_numbers_it_affects(change, touched):
    old, new = (fingerprint_of(resolve_options(calendar="24/5", **c), 60) for c in ({}, change))
    assert touched_series(old, new, [DAYS, MINUTES, OTHER]) == touched


def test_an_option_that_a_stored_table_lacks_has_its_default():
    options = resolve_options(series=[{"match": "A", "calendar": "24/5"}])
    old, new = fingerprint_of(options, 60), fingerprint_of(options, 60)
    del old["settings"]["tick"], old["settings"]["series"][0]["tick"]
    assert changed_settings(old, new) == {}
