"""The same bars give the same numbers, bit for bit, for as long as `NUMBERS_VERSION` is the same.

Stored state is rebuilt only when that version changes. So numbers that change under one version
would mix with the old ones in every user's series.
"""

import json
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_series_equal

from streamvol.cli.main import main
from streamvol.engine.step.advance import NUMBERS_VERSION
from tests.fixtures.comparison import base_tolerance, column_tolerance, released_flags

FIXTURES = Path(__file__).parent / "fixtures"
RECORDINGS = {
    file.parent: json.loads(file.read_text())
    for file in sorted(FIXTURES.glob("*/backfills/contents.json"))
}


def cases_of(version):
    return [
        pytest.param(folder, name, case, id=f"{folder.parent.name}-{name}")
        for folder, contents in RECORDINGS.items()
        if contents["numbers_version"] == version
        for name, case in contents["cases"].items()
    ]


CASES = cases_of(NUMBERS_VERSION)


def how_to_record(version):
    folder = f"tests/fixtures/numbers-{version}/backfills"
    return f"python -m tests.fixtures.record_results {folder} {version}"


def comparable(results):
    flags = results["flags"].map(lambda text: ",".join(released_flags(text.split(","))))
    return results.assign(flags=flags).set_index(["symbol", "interval", "seq"])


def made_and_recorded(folder, name, case, scratch):
    out, flags = scratch / "results.parquet", case["flags"].split()
    assert main(["backfill", str(folder / case["prices"]), *flags, "--out", str(out)]) == 0
    return (comparable(pd.read_parquet(file)) for file in (out, folder / f"{name}.parquet"))


def assert_same_columns(made, recorded, rounding):
    for name in recorded:
        if tolerance := column_tolerance(name, base_tolerance(rounding)):
            assert_series_equal(made[name], recorded[name], rtol=tolerance, atol=0)
        else:
            assert_series_equal(made[name], recorded[name], check_exact=True)


def test_this_version_of_the_numbers_is_recorded():
    assert CASES, f"record version {NUMBERS_VERSION} with: {how_to_record(NUMBERS_VERSION)}"


@pytest.mark.parametrize(("folder", "name", "case"), CASES)
def test_the_recorded_results_come_out_bit_for_bit(folder, name, case, tmp_path):
    made, recorded = made_and_recorded(folder, name, case, tmp_path)
    assert list(made)[: recorded.shape[1]] == list(recorded), "new columns follow the old ones"
    try:
        assert len(made) == case["rows"], f"{len(made)} results, and {case['rows']} were recorded"
        assert_same_columns(made.reindex(recorded.index), recorded, RECORDINGS[folder]["rounding"])
    except AssertionError as difference:
        raise AssertionError(
            f"The same bars give other results under NUMBERS_VERSION {NUMBERS_VERSION}. If that is "
            f"meant, raise it to {NUMBERS_VERSION + 1}, so that stored state is rebuilt, and then "
            f"run:\n    {how_to_record(NUMBERS_VERSION + 1)}\n{difference}"
        ) from None


@pytest.mark.parametrize(("folder", "name", "case"), cases_of(2))
def test_0_2_differs_only_in_short_shortfalls_and_at_coarse_ticks(folder, name, case, tmp_path):
    made, recorded = made_and_recorded(folder, name, case, tmp_path)
    coarse = made[made["flags"].str.contains("coarse")].index.unique("symbol")
    recorded = recorded.drop(coarse, level="symbol").filter(regex="^(?!.*shortfall.*short)")
    assert len(recorded)
    assert_same_columns(made.reindex(recorded.index), recorded, RECORDINGS[folder]["rounding"])
