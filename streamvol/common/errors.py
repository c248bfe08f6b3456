"""Failures that are reported as one line, with no traceback."""


class StreamvolError(Exception):
    """Work could not be done. The message names the cause and the place. Exit status 1."""


class InputError(StreamvolError, ValueError):
    """Usage, settings or input are wrong, and the user can mend them. Exit status 2."""


class RejectedError(InputError):
    """One bar or message cannot be used. `reason` is a short label, fit for a metric."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
