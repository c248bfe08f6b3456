import gzip
import io
import os
import re
from random import Random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from streamvol.common.errors import StreamvolError
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, check_symbol
from streamvol.data.intervals import normalise_interval
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import (
    DAILY,
    INTRADAY,
    text,
)

# STREAMVOL_FUZZ_CASES=100000 makes a long run of it.
CASES = int(os.environ.get("STREAMVOL_FUZZ_CASES", "300"))
SEEDS = range(4)

FRAME = pd.DataFrame([bar._asdict() for bar in DAILY[:14]]).assign(symbol=["A", "B"] * 7)
TEXTS = [
    text(bars=DAILY[:14]),
    text(
        "Title\n\nDatum;Zeit;Schluss;Vol.", "{t:%d.%m.%y};{t:%H%M};1.234,5 €;1,2M", INTRADAY[15:25]
    ),
    text("", "{s}000,{o},{h},{l},{c},{v}", INTRADAY[:14]),
    text("", "X\t{t:%Y%m%d}\t{c}", DAILY[:9]),
    text("Price,Close,Close\nTicker,A,B\nDate,,", '"{t:%b %d, %Y}","{c:,}",{o}', DAILY[:9]),
    text("symbol,interval,time,close,adj close", "A,5m,{t:%FT%T}-05:00,{c},{o}", INTRADAY[:9]),
    text("Year Month Day A B", "{t:%Y %m %d} {c} {o}", DAILY[:9]),
    FRAME.to_json(orient="records", lines=True, date_format="iso"),
    FRAME.to_json(orient="split", date_format="iso"),
    FRAME.set_index("t").to_json(date_format="iso"),
]
TOKENS = [
    *",;\t|\"' \n\r\0.-:/[]{}=%eE09\\",
    *[
        "",
        "null",
        "NaN",
        "1e999",
        "1e308",
        "-0",
        "9" * 25,
        "0001-01-01",
        "9999-12-31",
        "24:00",
        "+99:99",
        " EST",
    ],
    *[
        "\ufeff",
        "\u2028",
        "٣",
        "²",
        "１",
        "\\ud800",
        "Close",
        "Date",
        "Ticker",
        "-9223372036854775808",
        "true",
    ],
]
OPTIONS = {
    "symbol": "A",
    "interval": "5m",
    "timezone": "America/New_York",
    "date_order": "mdy",
    "decimal": ",",
    "encoding": "utf-16",
    "time_column": "2",
    "close_column": "1",
    "symbol_column": "3",
    "sheet": "2",
}


def binary_samples():
    table, book = pa.Table.from_pandas(FRAME.astype({"symbol": "category"})), io.BytesIO()
    sinks = [pa.BufferOutputStream() for _ in range(2)]
    feather.write_feather(table, sinks[0], compression="uncompressed")
    parquet.write_table(table, sinks[1], compression="none")
    FRAME.assign(t=FRAME["t"].dt.date).to_excel(book)
    return [
        *(sink.getvalue().to_pybytes() for sink in sinks),
        book.getvalue(),
        gzip.compress(TEXTS[0].encode()),
    ]


def mutated_text(random):
    pieces = re.split(random.choice([r"(\W)", r"([,;\t\n])", r"(\n)"]), random.choice(TEXTS))
    for _ in range(random.choice([1, 1, 2, 5, 20])):
        at, new = random.randrange(len(pieces)), random.choice(random.choice([TOKENS, pieces]))
        match random.randrange(5):
            case 0:
                pieces = [new if piece == pieces[at] else piece for piece in pieces]
            case 1:
                pieces = pieces[: at + 1]
            case _:
                pieces[at] = random.choice([new, new + pieces[at]])
    return "".join(pieces).encode(random.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")


def mutated_bytes(random, samples):
    content = bytearray(random.choice(samples))
    for _ in range(random.choice([1, 2, 8])):
        content[random.randrange(len(content))] = random.choice(
            [0, 127, 255, random.randrange(256)]
        )
    return bytes(content)


def assert_sound(bars):
    for symbol, interval in bars.keys:
        assert (check_symbol(symbol), normalise_interval(interval)) == (symbol, interval)
    assert np.isfinite(bars.rows["close"]).all()
    assert ((bars.rows["time"] >= EARLIEST_TIME) & (bars.rows["time"] <= LATEST_TIME)).all()
    for series in range(len(bars.keys)):
        assert (np.diff(bars.rows["time"][bars.rows["series"] == series]) > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_damaged_file_gives_sound_bars_or_one_line_of_our_own(folder, seed):
    random, samples, read = Random(seed), binary_samples(), 0
    for _ in range(CASES):
        content = mutated_text(random) if random.random() < 0.75 else mutated_bytes(random, samples)
        options = {name: value for name, value in OPTIONS.items() if random.random() < 0.06}
        try:
            stream = stream_prices([folder.write(content)], ReadOptions(**options))
            [bars], lines = stream, stream.summaries
        except StreamvolError as error:
            lines = [str(error)]
        else:
            assert_sound(bars)
            read += 1
        assert all(line.isprintable() for line in lines)
    assert 0.2 < read / CASES < 0.8
