"""Why history could not be had."""

from typing import Literal

from streamvol.common.errors import StreamvolError

# `down` and `rate` pass by themselves. The last three concern only the symbol that was asked for.
Cause = Literal["down", "rate", "refused", "symbol", "too_old", "too_recent"]


class HistoryError(StreamvolError):
    """`detail` is one line, free of secrets. `retry_after` is in seconds, or 0 if unknown."""

    def __init__(self, detail: str, cause: Cause, retry_after: float = 0.0) -> None:
        super().__init__(detail)
        self.detail = detail
        self.cause = cause
        self.retry_after = retry_after

    @property
    def symbol_only(self) -> bool:
        """Whether other symbols may still be asked for."""
        return self.cause in ("symbol", "too_old", "too_recent")
