"""What every table of a link's settings has."""

import msgspec

from streamvol.common.errors import InputError


class LinkTable(
    msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True
):
    def __repr__(self) -> str:
        # The usual one would put passwords in a traceback.
        return f"{type(self).__name__}(...)"

    def _check_range(self, key: str, lowest: float, highest: float) -> None:
        value = getattr(self, key)
        if value is not None and not lowest <= value <= highest:
            raise InputError(f"{key}: {value} is not between {lowest:,} and {highest:,}")
