"""A source's `history` table."""

from streamvol.bus.settings.base import LinkTable


class HistorySettings(LinkTable, frozen=True, kw_only=True):
    """How to ask a vendor for past bars."""

    url: str | None = None
