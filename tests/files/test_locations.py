from pathlib import Path

import pytest

from streamvol.common.errors import InputError
from streamvol.files.archive_names import file_name
from streamvol.files.locations import shown
from streamvol.files.options import ReadOptions
from streamvol.files.prices import find_inputs, read_prices
from tests.support.price_files import DAILY, expected, pairs, text

WANTED = ["a/part-2.csv", "a/part-10.csv", "b.CSV", "c.parquet"]
UNWANTED = [
    ".hidden.csv",
    ".git/x.csv",
    "~$b.xlsx",
    "b.csv~",
    "d.csv.part",
    "README.txt",
    "plot.png",
    "a/_SUCCESS",
]


@pytest.fixture
def tree(folder):
    for name in WANTED + UNWANTED:
        folder.write(text(), name)
    return folder.path


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_folder_gives_its_price_files_in_natural_order(tree, scheme):
    assert find_inputs([f"{scheme}{tree}"]) == [f"{scheme}{tree}/{name}" for name in WANTED]
    assert find_inputs([f"{scheme}{tree}/a/*.csv"]) == [
        f"{scheme}{tree}/{name}" for name in WANTED[:2]
    ]


def test_inputs_keep_their_order_and_a_file_is_listed_once(tree):
    (tree / "link.csv").symlink_to(tree / "b.CSV")
    inputs = [f"{tree}/{name}" for name in ("b.CSV", "**/part-2*", ".hidden.csv", "link.csv")]
    assert find_inputs(inputs) == [inputs[0], f"{tree}/a/part-2.csv", inputs[2]]


def test_names_with_spaces_and_brackets_are_taken_as_they_are(folder):
    path = folder.write(text(), "my files [2024]/x.csv")
    assert find_inputs([path]) == [path]
    assert pairs(read_prices([Path(path).as_uri()], ReadOptions())) == expected(DAILY)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("{}/missing.csv", "no such file"),
        ("file://{}/missing.csv", "no such file"),
        ("{}/*.xlsx", "no price files"),
        ("", "not a file's name"),
        ("nonsense://x/y.csv", "nonsense://x/y.csv"),
        ("https://127.0.0.1/x.csv", "download the file first"),
    ],
)
def test_an_input_that_gives_no_file_is_refused(tree, name, cause):
    with pytest.raises(InputError, match=cause):
        find_inputs([name.format(tree)])


def test_messages_show_no_credentials():
    assert shown("s3://key:secret@bucket/x.csv") == "s3://bucket/x.csv"


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "state/archive").mkdir(parents=True)
    files = [tmp_path / "state/archive" / file_name(at, at + 10) for at in range(0, 40, 10)]
    for file in files:
        file.touch()
    return files


@pytest.mark.parametrize(
    "given", ["{}", "{}/archive", "{}/archive/*.arrow", "file://{}/archive", ""]
)
def test_a_file_that_an_archive_has_lost_is_named(archive, tmp_path, given):
    archive[2].unlink()
    inputs = [given.format(tmp_path / "state")] if given else [f for f in archive if f.exists()]
    with pytest.raises(InputError, match=f"the archive file {archive[2].name} is missing"):
        find_inputs(inputs)


def test_files_of_an_archive_may_expire_or_be_passed_over(archive):
    assert len(find_inputs([archive[0], archive[3]])) == 2
    archive[0].unlink()
    assert len(find_inputs([archive[0].parent])) == 3
