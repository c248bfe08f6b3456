"""Where files are: local paths, or URLs that Arrow's file systems open."""

import fnmatch
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from streamvol.common.errors import InputError
from streamvol.common.text import printable
from streamvol.files.archive_names import FILE_NAME, missing_files

_TEXT_SUFFIXES = ("csv", "tsv", "tab", "txt", "dat", "prn", "json", "jsonl", "ndjson")
_ARROW_SUFFIXES = ("arrow", "arrows", "feather", "ipc", "parquet", "pq")
_WORKBOOK_SUFFIXES = ("xlsx", "xlsm", "xlsb", "xls", "ods")
_PACKED_SUFFIXES = ("gz", "bz2", "xz", "zst", "zip")
SUFFIXES = frozenset(_TEXT_SUFFIXES + _ARROW_SUFFIXES + _WORKBOOK_SUFFIXES + _PACKED_SUFFIXES)
STANDARD_INPUT = "-"

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+]+://")
_WILDCARD = re.compile(r"[*?[]")
_NOTES = re.compile(r"(readme|licen[cs]e|notes?|changelog|citation)(\.|$)", re.IGNORECASE)


def locate(location: str) -> tuple[fs.FileSystem, str]:
    """The file system that holds a location, and the path within it."""
    if not _URL.match(location):
        return fs.LocalFileSystem(), str(Path(_expanded(location)).absolute())
    if location.lower().startswith(("http://", "https://")):
        raise InputError(f"{shown(location)}: web addresses are not read; download the file first")
    try:
        system, path = fs.FileSystem.from_uri(location.replace(" ", "%20"))
    except (pa.ArrowException, OSError, ValueError) as error:
        reason = str(error).replace(location, shown(location))
        raise InputError(f"{shown(location)}: {printable(reason)}") from None
    return system, path


def local_path(location: str) -> Path | None:
    system, path = locate(location)
    return Path(path) if isinstance(system, fs.LocalFileSystem) else None


def shown(location: str) -> str:
    """A location fit for a message: with no credentials and no control characters."""
    if location == STANDARD_INPUT:
        return "standard input"
    return printable(re.sub(r"://[^/]*@", "://", location))


def find_inputs(inputs: Sequence[str]) -> list[str]:
    """Each input's files, sorted. Inputs keep their order, which says whose rows win."""
    if not inputs:
        raise InputError("no input files were given")
    found: dict[str, str] = {}
    for location in map(os.fspath, inputs):
        if not location or "\0" in location:
            raise InputError(f"{location!r} is not a file's name")
        try:
            files = _remote_files(location) if _URL.match(location) else _local_files(location)
        except OSError as error:
            raise InputError(f"{shown(location)}: {reason_of(error)}") from None
        for file in files:
            found.setdefault(file if _URL.match(file) else os.path.realpath(file), file)
    _check_archives_are_whole(found.values())
    return list(found.values())


def is_data_file(relative: str) -> bool:
    """Whether a file met in a folder or an archive is meant to be read."""
    *_, name = parts = relative.split("/")
    suffix = name.rpartition(".")[2].lower() if "." in name else ""
    return suffix in SUFFIXES and not any(map(_is_hidden, parts)) and not _NOTES.match(name)


def natural_order(name: str) -> tuple[str, str]:
    """A sort key that puts part-2 before part-10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name), name


def reason_of(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else printable(str(error))


def _check_archives_are_whole(files: Iterable[str]) -> None:
    """Refuse files from both sides of one that a daemon's archive has lost."""
    by_folder = defaultdict[str, list[str]](list)
    for file in files:
        address, mark, query = file.partition("?") if _URL.match(file) else (file, "", "")
        folder, slash, name = address.rpartition("/")
        if FILE_NAME.fullmatch(name):
            by_folder[(folder + slash or "./") + mark + query].append(name)
    for folder, names in by_folder.items():
        if not missing_files(names):
            continue
        system, path = locate(folder)  # Some may have been passed over on purpose.
        try:
            present = [entry.base_name for entry in system.get_file_info(fs.FileSelector(path))]
        except OSError as error:
            raise InputError(f"{shown(folder)}: {reason_of(error)}") from None
        for name in missing_files(n for n in present if min(names) <= n <= max(names)):
            raise InputError(
                f"{shown(folder)}: the archive file {name} is missing; restore it from a backup, "
                "or give only the files after it"
            )


def _expanded(location: str) -> str:
    # Path.expanduser would raise for a file that is merely named ~something.
    return os.path.expanduser(location)  # noqa: PTH111


def _is_hidden(name: str) -> bool:
    """Hidden files, editors' locks and backups, unfinished downloads, and data sets' markers."""
    return (
        name.startswith((".", "~$", "__MACOSX", "_temporary", "_delta_log"))
        or name.endswith(("~", ".tmp", ".part", ".crdownload"))
        or name in ("_SUCCESS", "_metadata", "_common_metadata")
    )


def _local_files(location: str) -> list[str]:
    path = Path(_expanded(location))
    if path.is_dir():
        return _some(location, _walk(path))
    if location == STANDARD_INPUT or path.exists():
        return [_expanded(location)]
    if not _WILDCARD.search(location):
        raise InputError(f"{shown(location)}: no such file or folder")
    files: list[str] = []
    for match in map(Path, glob.glob(str(path), recursive=True)):  # noqa: PTH207
        if not _is_hidden(match.name):
            files += _walk(match) if match.is_dir() else [str(match)]
    return _some(location, set(files))


def _walk(folder: Path) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise InputError(f"{shown(error.filename)}: {reason_of(error)}")

    for root, folders, names in os.walk(folder, onerror=fail):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        yield from (str(Path(root, name)) for name in names if is_data_file(name))


def _remote_files(location: str) -> list[str]:
    # A question mark starts a URL's options here, so it is no wildcard.
    address, mark, query = location.partition("?")
    wildcard = _WILDCARD.search(address)
    base = address[: address.rfind("/", 0, wildcard.start())] if wildcard else address.rstrip("/")
    system, root = locate(base + mark + query)
    kind = system.get_file_info(root).type
    if kind == fs.FileType.NotFound:
        raise InputError(f"{shown(location)}: no such file or folder")
    if kind != fs.FileType.Directory:
        return [location]
    entries = system.get_file_info(fs.FileSelector(root, recursive=True))
    names = [entry.path[len(root) :].lstrip("/") for entry in entries if entry.is_file]
    pattern = address[len(base) + 1 :] if wildcard else "*"
    names = [name for name in names if is_data_file(name) and fnmatch.fnmatchcase(name, pattern)]
    return _some(location, [f"{base}/{name.replace('%', '%25')}{mark}{query}" for name in names])


def _some(location: str, files: Iterable[str]) -> list[str]:
    if not (listed := sorted(files, key=natural_order)):
        raise InputError(f"{shown(location)}: no price files were found there")
    return listed
