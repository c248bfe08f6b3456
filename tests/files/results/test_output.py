import csv
import os
import stat
import subprocess
import sys

import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from streamvol.common.errors import InputError
from streamvol.files.options import ReadOptions
from streamvol.files.prices import find_inputs, read_prices
from streamvol.files.results.output import TableWriter, atomic_file
from tests.support.price_files import symbols, utc

SYMBOLS = ["=1+1", "+A", "-B", "@C", "'=D", "'E", 'F,"G"']
TABLE = pa.table(
    {"symbol": SYMBOLS, "time": [utc(2024, 1, 2)] * len(SYMBOLS), "close": [-1.5] * len(SYMBOLS)},
    metadata={"made": "here"},
)


def write(path, inputs=()):
    with TableWriter(path, TABLE.schema, inputs) as writer:
        writer.write(TABLE[:3])
        writer.write(TABLE[3:])


@pytest.mark.parametrize(
    ("name", "read"),
    [("x.arrow", feather.read_table), ("x", feather.read_table), ("x.PARQUET", parquet.read_table)],
)
def test_the_suffix_picks_the_format_and_metadata_is_kept(tmp_path, name, read):
    write(tmp_path / name)
    assert read(tmp_path / name).equals(TABLE)
    assert read(tmp_path / name).schema.metadata[b"made"] == b"here"
    assert [*tmp_path.iterdir()] == [tmp_path / name]


@pytest.mark.parametrize(("name", "separator"), [("x.csv", ","), ("x.tsv", "\t")])
def test_no_symbol_becomes_a_formula_and_each_is_read_back(tmp_path, name, separator):
    write((tmp_path / name).as_uri())
    rows = list(csv.DictReader((tmp_path / name).read_text().splitlines(), delimiter=separator))
    assert not any(row["symbol"].startswith(tuple("=+-@")) for row in rows)
    assert {row["close"] for row in rows} == {"-1.5"}
    assert symbols(read_prices([str(tmp_path / name)], ReadOptions())) == SYMBOLS


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("name", ["x.arrow", "x.parquet", "x.csv"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, name, failure):
    (tmp_path / name).write_text("old")

    def fail_midway():
        with TableWriter(tmp_path / name, TABLE.schema) as writer:
            writer.write(TABLE)
            assert find_inputs([str(tmp_path)]) == [str(tmp_path / name)]
            raise failure

    with pytest.raises(failure):
        fail_midway()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "old"}


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_never_written_over(tmp_path, link):
    source = out = tmp_path / "in.csv"
    source.write_text("prices")
    if link:
        link(source, out := tmp_path / "out.csv")
    with pytest.raises(InputError, match="is also an input"):
        write(out, [source.as_uri()])
    assert source.read_text() == "prices"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("", "is a folder"),
        ("no/x.csv", "there is no folder"),
        ("x.xlsx", "cannot write .xlsx"),
        ("x" * 300, "too long"),
    ],
    ids=range(4),
)
def test_a_bad_destination_is_refused_before_any_work(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause), TableWriter(tmp_path / name, TABLE.schema):
        pytest.fail("the work began")
    assert not [*tmp_path.iterdir()]


def test_a_new_file_follows_the_umask_and_a_replaced_one_keeps_its_mode(tmp_path):
    path, before = tmp_path / "x.arrow", os.umask(0o027)
    try:
        write(path)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    path.chmod(0o600)
    write(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "latest").symlink_to("real")
    with atomic_file(tmp_path / "latest") as file:
        file.write(b"new")
    assert (tmp_path / "real").read_bytes() == b"new"


def test_a_pipe_is_written_into_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_file(pipe) as file:
        file.write(b"through")
    assert os.read(reader, 99) == b"through"
    os.close(reader)


def test_a_failed_write_is_one_line_and_leaves_nothing(tmp_path):
    program = """if True:
        import resource, sys
        import pyarrow as pa
        from streamvol.files.results.output import TableWriter
        table = pa.table([pa.nulls(10**5, pa.float64())], ["x"])
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        try:
            with TableWriter(sys.argv[1], table.schema) as writer:
                writer.write(table)
        except Exception as error:
            print(type(error).__name__, error)
    """
    said = subprocess.check_output([sys.executable, "-B", "-c", program, tmp_path / "x"], text=True)
    assert said == f"StreamvolError {tmp_path}/x: cannot write: File too large\n"
    assert not [*tmp_path.iterdir()]
