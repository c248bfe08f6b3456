import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import threading
import zipfile

import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import (
    DAILY,
    expected,
    pairs,
    symbols,
    text,
)

CSV = text().encode()
TABLE = pa.table({"date": [bar.t for bar in DAILY], "close": [bar.c for bar in DAILY]})


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def written(write, table=TABLE):
    sink = pa.BufferOutputStream()
    write(table, sink)
    return sink.getvalue().to_pybytes()


def write_stream(table, sink):
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 7)


FORMATS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zipped({"X.csv": CSV, "X.txt": "A status report", "__MACOSX/._X.csv": b"\0"}),
    "feather": written(feather.write_feather),
    "arrow stream": written(write_stream),
    "parquet": written(parquet.write_table),
    "parquet in gzip": gzip.compress(written(parquet.write_table)),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_is_known_by_its_content_and_not_its_name(folder, kind):
    assert pairs(folder.read(FORMATS[kind], "download.csv")) == expected(DAILY)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_download_that_was_cut_short_is_refused(folder, kind):
    assert "damaged or cut short" in folder.refusal(FORMATS[kind][:-30])


@pytest.mark.parametrize(
    ("time", "close"),
    [
        (pa.date32(), pa.decimal128(10, 2)),
        (pa.date64(), pa.string()),
        (pa.timestamp("s"), pa.large_string()),
        (pa.timestamp("ns", "UTC"), pa.string_view()),
        (pa.string(), pa.float64()),
        (pa.int64(), pa.float64()),
    ],
    ids=str,
)
def test_arrow_columns_may_be_of_any_fitting_type(folder, time, close):
    # Rebuilt from values, since an older pyarrow crashes writing a view that came from a cast.
    closes = pa.array(TABLE["close"].cast(pa.string()).cast(close).to_pylist(), close)
    symbol = pa.DictionaryArray.from_arrays(
        pa.array([0] * len(TABLE), pa.uint32()), pa.array(["X"], pa.string_view())
    )
    extra = pa.array([[1, 2]] * len(TABLE))
    table = pa.table(
        {"symbol": symbol, "time": TABLE["date"].cast(time), "close": closes, "extra": extra}
    )
    prices = folder.read(written(feather.write_feather, table))
    assert (symbols(prices), pairs(prices)) == (["X"], expected(DAILY))


def test_each_member_of_an_archive_is_read(folder):
    prices = folder.read(zipped({"us/A.txt": CSV, "us/B.txt": CSV}), "all.zip")
    assert symbols(prices) == ["A", "B"]
    assert "all.zip, us/B.txt: 43 bars" in prices.summaries[1]


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        (lambda: gzip.compress(b"0" * 2**20) * 1000, "more than 200 times"),
        (lambda: zipped({"a.csv": b"0" * 65 * 2**20}), "more than 200 times"),
        (lambda: zipped({"a.zip": FORMATS["zip"]}), "archive inside an archive"),
        (lambda: zipped({"a.pdf": "", "b.png": ""}), "no price files"),
    ],
    ids=range(4),
)
def test_archives_past_the_limits_are_refused(folder, pack, cause):
    assert cause in folder.refusal(pack())


@pytest.mark.parametrize("kind", ["gzip", "parquet"])
def test_a_pipe_is_read_once(tmp_path, kind):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[FORMATS[kind]], daemon=True)
    writer.start()
    [bars] = stream_prices([str(pipe)], ReadOptions())
    writer.join()
    assert (bars.keys, len(bars)) == ([("series", "1d")], len(DAILY))


def test_standard_input_and_clean_files_are_read_without_importing_pandas(folder):
    files = [folder.write(FORMATS[kind], kind) for kind in ("feather", "parquet")]
    program = """if True:
        import sys
        from streamvol.files.options import ReadOptions
        from streamvol.files.prices import stream_prices
        print([sum(map(len, stream_prices([f], ReadOptions()))) for f in sys.argv[1:]])
        print("pandas" in sys.modules)
    """
    said = subprocess.check_output([sys.executable, "-c", program, "-", *files], input=CSV)
    assert said.decode().splitlines() == ["[43, 43, 43]", "False"]
