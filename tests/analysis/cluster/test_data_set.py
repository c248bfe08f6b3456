from pathlib import Path

import pytest
from pyarrow import fs

from streamvol.analysis.cluster.data_set import data_set
from streamvol.common.errors import InputError


@pytest.mark.parametrize("was_there", [False, True])
def test_a_folder_appears_only_when_it_is_whole(tmp_path, was_there):
    out = tmp_path / "what?.parquet"
    if was_there:
        out.mkdir()
    with data_set(f"{out}/") as draft:
        Path(draft.part(7)).touch()
        Path(draft.folder, ".part-00007.lost.tmp").touch()
        assert not list(out.glob("*"))
    assert sorted(path.name for path in out.iterdir()) == ["_SUCCESS", "part-00007.parquet"]
    assert not draft.exists()


@pytest.mark.parametrize(
    ("out", "cause"),
    [("file", "exists"), (".", "exists"), ("a/b", "no folder"), ("a.json", "cannot write .json")],
)
def test_nothing_is_written_over_or_in_the_wrong_place(tmp_path, out, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause), data_set(str(tmp_path / out)):
        pass
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_on_other_storage_it_is_written_in_place_and_marked_last(tmp_path, monkeypatch):
    store = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    monkeypatch.setattr("streamvol.analysis.cluster.data_set.locate", lambda _: (store, "b/out"))
    monkeypatch.setattr("streamvol.analysis.cluster.data_set.local_path", lambda _: None)
    with pytest.raises(KeyboardInterrupt), data_set("store://b/out"):
        raise KeyboardInterrupt
    assert not (tmp_path / "b/out").exists()
    with data_set("store://b/out/?region=x") as draft:
        assert draft.part(1) == "store://b/out/part-00001.arrow?region=x"
        assert not list((tmp_path / "b/out").iterdir())
    assert (tmp_path / "b/out/_SUCCESS").exists()
