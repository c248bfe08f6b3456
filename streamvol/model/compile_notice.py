"""Telling the user, once, that a wait is a compilation. Nothing here loads numba."""

from collections.abc import Callable

_NOTICE = (
    "streamvol is compiling its kernels, which can take up to a minute. "
    "`streamvol compile` does this ahead of time and keeps them."
)

_tell: Callable[[str], object] | None = None


def tell_by(tell: Callable[[str], object] | None) -> None:
    global _tell
    _tell = tell


def note_compilation() -> None:
    if tell := _tell:
        tell_by(None)
        tell(_NOTICE)
