import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from streamvol.common.errors import StreamvolError
from streamvol.files import streaming
from streamvol.files.options import ReadOptions
from streamvol.files.prices import find_inputs, read_prices, stream_prices

MINUTE = 60_000_000


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streaming, "_ROWS", 1024)


def minute_bars(rows=6000, symbols=3):
    steps = np.arange(rows)
    return pd.DataFrame(
        {
            "symbol": [f"S{n}" for n in steps % symbols],
            "time": pd.to_datetime(
                28_500_000 * MINUTE + steps // symbols * MINUTE, unit="us", utc=True
            ),
            "close": 100 + np.sin(steps),
            "volume": steps,
        }
    )


BARS = minute_bars()
CORRECTED = pd.concat([BARS, BARS[::17].assign(close=1.5)]).sort_values("time", kind="stable")
IN_ORDER = {
    "interleaved": [BARS],
    "categories": [BARS.astype({"symbol": pd.CategoricalDtype(["S2", "\n", "S0", "", "S1"])})],
    "contiguous": [BARS.sort_values("symbol", kind="stable")],
    "across files": [BARS[:2500], BARS[2500:2501], BARS[2501:]],
    "a file for each symbol": [rows for _, rows in BARS.groupby("symbol")],
    "files that share an edge": [BARS[:3003], BARS[3000:].assign(close=2.5)],
    "corrections": [CORRECTED],
    "missing closes": [BARS.assign(close=BARS["close"].where(BARS.index % 11 > 0))],
    "wide": [BARS.pivot(index="time", columns="symbol", values="close").reset_index()],
    "zoneless": [BARS.assign(time=BARS["time"].dt.tz_localize(None))],
    "epochs": [BARS.assign(time=BARS["time"].astype("int64") // 1000)],
    "ISO text": [BARS.assign(time=BARS["time"].astype(str))],
}
OUT_OF_ORDER = {
    "newest first": [BARS[::-1]],
    "one late row": [pd.concat([BARS[:9], BARS[10:], BARS[9:10]])],
    "overlapping files": [BARS[:4000], BARS[2000:]],
    "closes in text": [BARS.assign(close=BARS["close"].astype(str))],
}


def write(folder, frames, suffix):
    writer = parquet.write_table if suffix == "parquet" else feather.write_feather
    for n, frame in enumerate(frames):
        writer(pa.Table.from_pandas(frame, preserve_index=False), folder / f"part-{n}.{suffix}")
    return find_inputs([str(folder)])


def assert_streams_as_it_reads(files, options, size=700):
    whole, stream = read_prices(files, options), stream_prices(files, options, size)
    batches = list(stream)
    rows = np.concatenate([batch.rows for batch in batches])
    assert rows[np.argsort(rows["series"], kind="stable")].tobytes() == whole.bars.rows.tobytes()
    assert all(batch.keys == whole.bars.keys for batch in batches)
    assert all(len(batch) == size for batch in batches[:-1])
    assert (stream.total, stream.files, stream.summaries) == (len(rows), files, whole.summaries)


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
@pytest.mark.parametrize("kind", IN_ORDER)
def test_files_in_order_are_streamed_and_give_what_reading_whole_does(tmp_path, kind, suffix):
    files = write(tmp_path, IN_ORDER[kind], suffix)
    for options in (ReadOptions(), ReadOptions(symbol="S1", timezone="Asia/Tokyo")):
        assert streaming.scan(files, options) is not None
        assert_streams_as_it_reads(files, options)


@pytest.mark.parametrize("kind", OUT_OF_ORDER)
def test_other_files_are_read_whole(tmp_path, kind):
    files = write(tmp_path, OUT_OF_ORDER[kind], "arrow")
    assert streaming.scan(files, ReadOptions()) is None
    assert_streams_as_it_reads(files, ReadOptions())


def test_a_stream_can_be_gone_through_again(tmp_path):
    stream = stream_prices(write(tmp_path, [BARS], "arrow"), ReadOptions())
    assert sum(map(len, stream)) == sum(map(len, stream)) == len(BARS)


@pytest.mark.parametrize("other", [BARS[:100], minute_bars(symbols=4)], ids=["shorter", "wider"])
def test_a_file_that_changes_meanwhile_is_an_error(tmp_path, other):
    stream = stream_prices(write(tmp_path, [BARS], "arrow"), ReadOptions())
    write(tmp_path, [other], "arrow")
    with pytest.raises(StreamvolError, match="changed while it was being read"):
        list(stream)


def test_a_mapped_file_of_one_batch_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.undo()  # Small batches would number thousands.
    rows, path = 2_000_000, tmp_path / "one.arrow"
    table = pa.table({"time": 1_700_000_000 + 60 * np.arange(rows), "close": np.ones(rows)})
    feather.write_feather(table, path, compression="uncompressed", chunksize=rows)

    def resident():
        return sum(m.rss for m in psutil.Process().memory_maps() if m.path == str(path))

    held = [resident() for _ in stream_prices([str(path)], ReadOptions(), rows // 4)]
    assert 0 < max(held) < table.nbytes / 3
