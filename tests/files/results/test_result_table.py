import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather

from streamvol.common.errors import InputError
from streamvol.common.version import __version__
from streamvol.data.bars import SeriesKey
from streamvol.data.layout import layout_for
from streamvol.data.results import ABSOLUTE, BREACH, CHECKED, GAP, RESULT, SUSPECT, WARMING, Results
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices, stream_prices
from streamvol.files.results.output import TableWriter
from streamvol.files.results.result_table import result_schema, result_table
from streamvol.files.results.stored_results import read_results

HORIZONS = (1, 20)
KEYS = [SeriesKey("A", "1d"), SeriesKey("=B", "5m")]


def made_results(count=3000):
    rows, steps = np.zeros(count, RESULT), np.arange(count)
    rows["series"], rows["seq"], rows["close"] = steps % 2, steps // 2 + 1, 1.5 + steps
    rows["time"], rows["high"], rows["open"] = steps // 2 * 86_400_000_000, 2.5 + steps, np.nan
    rows["flags"] = np.resize([WARMING, 0, GAP, GAP | SUSPECT | BREACH, WARMING | GAP], count)
    rows["flags"][::2] |= CHECKED
    rows["flags"][::7] |= ABSOLUTE
    rows["end"], rows["change"], rows["surprise"] = rows["time"] + 7, steps / 9, -steps
    rows["tests"], rows["breaches"], rows["change"][:2] = 12 + steps % 239, steps % 13, np.nan
    values = np.random.default_rng(1).random((count, layout_for(HORIZONS).width))
    return Results(KEYS, layout_for(HORIZONS), rows, values)


def flattened(message):
    fields = message.to_dict()
    flat = {
        name: fields[name]
        for name in (
            "symbol",
            "interval",
            "time",
            "seq",
            "close",
            "status",
            "flags",
            "m",
            "y_hat",
            "sigma_hat",
            "y_smooth",
        )
    }
    flat |= {"time": message.time, "flags": ",".join(message.flags)}
    flat |= {f"{k}_h{f['h']}": v for f in fields["forecasts"] for k, v in f.items() if k != "h"}
    risks = fields["filter"].pop("forecasts")
    annual = {f"filter_volatility_annual_h{f['h']}": f.pop("volatility_annual") for f in risks}
    annual["filter_sigma_annual_adjusted"] = fields["filter"].pop("sigma_annual_adjusted")
    flat |= {f"filter_{name}": value for name, value in fields["filter"].items()}
    flat |= {f"filter_{k}_h{f['h']}": v for f in risks for k, v in f.items() if k != "h"}
    flat |= {name: message[name] for name in ("end", "change", "surprise", "breach")}
    flat |= {f"backtest_{k}": v for k, v in fields["backtest"].items()}
    return flat | annual | {"changes": message.changes}


def test_the_columns_are_the_fields_of_the_messages_flat_and_in_order():
    results = made_results()
    table = result_table(results, result_schema(layout_for(HORIZONS), {}))
    table.validate(full=True)
    wanted = [*map(flattened, results.messages())]
    assert table.to_pylist() == wanted
    assert table.column_names == list(wanted[0])
    assert table["time"].type == pa.timestamp("us", "UTC")


@pytest.mark.parametrize("count", [0, 300])
def test_an_archive_file_gives_back_its_messages(tmp_path, count):
    results, schema = made_results(count), result_schema(layout_for(HORIZONS), {}, archive=True)
    with TableWriter(tmp_path / "x.arrow", schema) as writer:
        writer.write(result_table(results, schema))
    assert read_results(tmp_path / "x.arrow").messages() == results.messages()


def test_no_results_give_an_empty_table():
    assert (
        len(result_table(made_results(0), result_schema(layout_for(HORIZONS), {}, archive=True)))
        == 0
    )


def test_the_metadata_says_what_made_the_file():
    stamp = json.loads(result_schema(layout_for(HORIZONS), {"window": 10}).metadata[b"streamvol"])
    assert stamp == {"format": 1, "version": __version__, "settings": {"window": 10}}


@pytest.mark.parametrize("name", ["x.arrow", "x.parquet", "x.csv"])
def test_an_archive_reads_back_as_its_bars_with_the_last_revision_of_each(tmp_path, name):
    results, schema = made_results(40), result_schema(layout_for(HORIZONS), {}, archive=True)
    revised = results[np.repeat(np.arange(40), 2)]
    revised.rows["revision"][1::2], revised.rows["close"][::2] = 1, 9e9
    with TableWriter(tmp_path / name, schema) as writer:
        writer.write(result_table(revised, schema))
    prices = read_prices([str(tmp_path / name)], ReadOptions())
    fields = ["series", "time", "close", "high"]
    assert prices.bars.keys == KEYS
    assert prices.bars.rows[fields].tolist() == sorted(results.rows[fields].tolist())
    assert "conflict" not in prices.summaries[0]


def test_a_file_of_a_newer_format_is_refused(tmp_path):
    table = result_table(made_results(4), result_schema(layout_for(HORIZONS), {}))
    stamp = json.dumps({"format": 2, "version": "9.0"})
    feather.write_feather(table.replace_schema_metadata({"streamvol": stamp}), tmp_path / "x.arrow")
    with pytest.raises(InputError, match=r"x\.arrow: written in format 2 by streamvol '9\.0'"):
        stream_prices([str(tmp_path)], ReadOptions())
