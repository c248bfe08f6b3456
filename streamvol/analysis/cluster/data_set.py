"""A folder of result files, which counts as there only once it is whole."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import NamedTuple

from pyarrow import fs

from streamvol.common.errors import InputError, StreamvolError
from streamvol.files.locations import local_path, locate, reason_of, shown
from streamvol.files.results.output import table_suffix, temporary_name

FINISHED = "_SUCCESS"  # As Spark and Hadoop mark theirs. Readers of data sets pass over it.

_SUFFIXES = (".parquet", ".pq", ".csv", ".tsv")


class Draft(NamedTuple):
    """Where the parts are written."""

    out: str
    folder: str
    suffix: str

    def part(self, number: int) -> str:
        address, mark, query = self.folder.partition("?")
        if local_path(self.folder):
            address, mark, query = self.folder, "", ""
        return f"{address.rstrip('/')}/part-{number:05}{self.suffix}{mark}{query}"

    def exists(self) -> bool:
        system, path = locate(self.folder)
        return bool(system.get_file_info(path).type == fs.FileType.Directory)


@contextmanager
def data_set(out: str) -> Iterator[Draft]:
    """A local folder is written under a hidden name. An object store cannot rename one."""
    system, path = locate(out)
    final = PurePosixPath(path)
    table_suffix(final.name)  # Refuses the suffixes of formats that cannot be written.
    suffix = final.suffix.lower() if final.suffix.lower() in _SUFFIXES else ".arrow"
    is_local = local_path(out) is not None
    with _writing(out, InputError):
        _check_free(out, system, final, is_local)
        work = f"{final.parent}/{temporary_name(final.name)}" if is_local else path
        system.create_dir(work)
    try:
        yield Draft(out, work if is_local else out, suffix)
        with _writing(out, StreamvolError):
            for entry in system.get_file_info(fs.FileSelector(work)):
                if entry.base_name.startswith("."):  # Left by a worker that was lost.
                    system.delete_file(entry.path)
            system.open_output_stream(f"{work}/{FINISHED}").close()
            if is_local:
                system.move(work, path)
    except BaseException:
        for _ in range(3):  # A worker may add a file while the folder is being emptied.
            with suppress(OSError):
                system.delete_dir(work)
        raise


def _check_free(out: str, system: fs.FileSystem, path: PurePosixPath, is_local: bool) -> None:
    kind = system.get_file_info(str(path)).type
    is_folder = kind == fs.FileType.Directory
    if system.get_file_info(fs.FileSelector(str(path))) if is_folder else kind == fs.FileType.File:
        raise InputError(f"{shown(out)}: exists; with --scheduler, --out is a new or empty folder")
    if is_local and system.get_file_info(str(path.parent)).type != fs.FileType.Directory:
        raise InputError(f"{shown(out)}: there is no folder {shown(str(path.parent))}")


@contextmanager
def _writing(out: str, kind: type[StreamvolError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"{shown(out)}: cannot write: {reason_of(error)}") from None
