"""Failures that are reported as one line, with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class StreamvolError(Exception):
    """Work could not be done. The message names the cause and the place. Exit status 1.

    Example:
        >>> import streamvol
        >>> issubclass(streamvol.InputError, streamvol.StreamvolError)
        True
    """


class InputError(StreamvolError, ValueError):
    """Usage, settings or input are wrong, and the user can mend them. Exit status 2.

    Example:
        >>> import streamvol
        >>> try:
        ...     streamvol.Estimator(windw=5)
        ... except streamvol.InputError as error:
        ...     print(error)
        unknown option 'windw'; did you mean 'window'?
    """


class RejectedError(InputError):
    """One bar or message cannot be used. `reason` is a short label, fit for a metric.

    `detail` is the message.

    Example:
        >>> import streamvol
        >>> try:
        ...     streamvol.Estimator().update("2024-03-08", -1)
        ... except streamvol.RejectedError as error:
        ...     print(error.reason)
        bad_price
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the name of a file or a setting before any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
