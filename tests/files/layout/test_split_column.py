import numpy as np
import pandas as pd
import pytest

from streamvol.files.frames import read_frame
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.frames import walk, weekdays
from tests.support.price_files import Folder

AT = 40


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def table(split="split", blank=np.nan, ratio=1.5, count=60, at=AT):
    closes = walk(np.full(count, 0.01)).round(2)
    closes[at:] /= 1.5
    splits = [ratio if place == at else blank for place in range(count)]
    return pd.DataFrame({"date": weekdays(count), "close": closes, split: splits})


def splits_of(rows):
    return {int(at): rows["split"][at] for at in np.flatnonzero(~np.isin(rows["split"], (0, 1)))}


@pytest.mark.parametrize("blank", [np.nan, 0, 1, "n/a"])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_the_column_is_read_whatever_stands_for_no_split(folder, blank, style):
    ratio = "1,5" if style and blank == "n/a" else 1.5
    prices = folder.read(table(blank=blank, ratio=ratio).to_csv(index=False, **style))

    assert splits_of(prices.bars.rows) == {AT: 1.5}
    assert "split 'split'" in prices.summaries[0]


@pytest.mark.parametrize("name", ["Split", "splits", "Stock Splits", "split_factor"])
def test_no_other_name_is_a_split(folder, name):
    prices = folder.read(table(name).to_csv(index=False))

    assert not prices.bars.rows["split"].any()
    assert ("named exactly 'split'" in prices.summaries[0]) == (name == "Split")


def test_a_column_of_words_is_no_split(folder):
    labelled = table(blank="train", ratio="test")
    assert not folder.read(labelled.to_csv(index=False)).bars.rows["split"].any()


@pytest.mark.parametrize("name", ["adj close", "cfacpr", "adj_factor"])
def test_prices_that_another_column_adjusts_take_no_split(folder, name):
    raw = table()
    factor = np.where(raw.index < AT, 1.5, 1.0)
    raw[name] = raw.close / factor if name == "adj close" else factor
    rows = folder.read(raw.to_csv(index=False)).bars.rows

    assert not rows["split"].any()
    assert np.abs(np.diff(np.log(rows["close"]))).max() < 0.05


@pytest.mark.parametrize("cell", ["3:2", "-2", "inf"])
def test_a_cell_that_is_no_split_is_named(folder, cell):
    told = folder.refusal(table(blank=1, ratio=cell).to_csv(index=False))
    assert f"line {AT + 2}: the split '{cell}' must be the new shares" in told


def test_each_symbol_of_a_wide_frame_has_its_own():
    tables = {"A": table(), "B": table(at=20), "C": table().drop(columns="split")}
    wide = pd.concat({name: own.set_index("date") for name, own in tables.items()}, axis=1)

    assert splits_of(read_frame(wide, ReadOptions()).bars.rows) == {AT: 1.5, 60 + 20: 1.5}


def test_a_file_that_is_read_in_batches_has_a_split_far_down(tmp_path):
    table(count=5000, at=4900).to_parquet(path := tmp_path / "A.parquet")
    rows = np.concatenate([bars.rows for bars in stream_prices([str(path)], ReadOptions())])

    assert splits_of(rows) == {4900: 1.5}
